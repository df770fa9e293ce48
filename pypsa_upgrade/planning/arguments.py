"""The arguments of a planning call, each declared once.

To add one, declare it here. tests/planning/test_arguments.py then gives the line that the
accessor's signatures and docs/reference.md need. The rest follows by itself.
"""

import inspect
from argparse import BooleanOptionalAction
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

import pandas as pd

from pypsa_upgrade.candidates.rules import as_list, is_year
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.planning import outage_list
from pypsa_upgrade.planning.declaration import Arguments, amount, argument, entry_of
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.solvers import INSTALL, solver_named
from pypsa_upgrade.solvers.program import Program

FINEST_GAP = 1e-6  # the solvers' own tolerance
UPGRADES = "a .plan file, a CSV or xlsx file of labels, or words LABEL and LABEL@YEAR"

Hook = Callable[[Any, Any], object]
Named = tuple[str, Hashable]
Outages = Literal["n-1"] | Iterable[Literal["n-1"] | Named | Iterable[Named]] | None
Functions = Iterable[Callable[[Any], pd.DataFrame]]
Band = tuple[float, float] | None
Periods = Mapping[int, Any] | None
Scenarios = Mapping[str, Any] | None
Method = TypeVar("Method", bound=Callable[..., Any])


def _percent(name: str, value: Any) -> None:
    amount(name, value)
    if value < 10:
        raise UpgradeError(f"{name} is in percent of the rating, such as 120")


def _band(name: str, value: Any) -> None:
    sides = list(value) if pd.api.types.is_list_like(value) else []
    if len(sides) != 2:
        raise UpgradeError(f"{name} must be a pair (low, high) in p.u., not {value!r}")
    for side in sides:
        amount(f"Each side of {name}", side)
    if not sides[0] < sides[1] <= 2:
        raise UpgradeError(f"{name} must rise from low to high in p.u., such as (0.9, 1.1)")


def _switch(name: str, value: Any) -> None:
    if not pd.api.types.is_bool(value):
        raise UpgradeError(f"{name} must be True or False, not {value!r}")


def _years(name: str, value: Any) -> None:
    if not (isinstance(value, Mapping) and value):
        raise UpgradeError(f"{name} must be a dict {{year: snapshots}} with one year or more")
    refuse(f"Bad {name}", (f"{year!r} is no year" for year in value if not is_year(year)))


def _forecasts(name: str, value: Any) -> None:
    if not (isinstance(value, Mapping) and value):
        raise UpgradeError(f"{name} must be a dict {{name: periods}} with one scenario or more")
    if len(set(map(str, value)) - {""}) < len(value):
        raise UpgradeError(f"Each of the {name} needs a name of its own, unlike in {[*value]!r}")
    empty = (own for own, cases in value.items() if isinstance(cases, Mapping) and not cases)
    refuse(f"Bad {name}", (f"{own!r} has no periods" for own in empty))


def _year(name: str, value: Any) -> None:
    if not is_year(value):
        raise UpgradeError(f"{name} must be a year, not {value!r}")


def _unit(name: str, value: Any) -> None:
    if not (isinstance(value, str) and value.isprintable() and len(value) <= 20):
        raise UpgradeError(f"{name} must be a short text, such as 'kEUR', not {value!r:.40}")


def _price(name: str, value: Any) -> None:
    amount(name, value)
    if isinstance(value, bool) or value == float("inf"):
        raise UpgradeError(f"{name} must be a finite price, not {value!r}")


def _rate(name: str, value: Any) -> None:
    amount(name, value)
    if value > 1:
        raise UpgradeError(f"{name} is a share a year, such as 0.05 for 5%, not {value!r}")


@dataclass(eq=False)
class Requirements(Arguments):
    """What a grid must hold against: the arguments of `check`."""

    snapshots: Any = argument(
        None,
        "PyPSA: labels; all by default. pandapower: `{(element, column): DataFrame}` with a row a "
        "snapshot and a column an element, or a range or list of the time steps of its "
        "`ConstControl` profiles; by default all of those, or else the tables as they stand.",
    )
    flow_limit: Literal["current", "apparent"] = argument(
        "current", "Whether current or apparent power is limited, at both ends.", flag={}
    )
    run_control: bool | None = argument(
        None,
        "pandapower: run the controllers in every case, from the stored taps and steps. By default "
        "they run only if `user_pf_options` sets `run_control`, and then with a warning.",
        _switch,
        flag={"action": BooleanOptionalAction},
    )
    outages: Outages = argument(
        None,
        '`[(component, name), ...]`, or `"n-1"` for every line and transformer, new ones '
        'included. The list may hold `"n-1"` too, and an entry that is itself a list fails as one. '
        "The intact grid must hold too.",
        flag={"nargs": "+", "metavar": "OUTAGE", "help": "n-1, line:3, or line:3+line:4 as one"},
    )
    outage_loading_percent: float | None = argument(
        None,
        "During an outage no loading limit is below this percentage of the rating.",
        _percent,
        flag={"type": float, "metavar": "PERCENT"},
    )
    outage_voltage_band: Band = argument(
        None,
        "During an outage no bus's band is narrower than this pair, low and high in p.u.",
        _band,
        flag={"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")},
    )
    outage_snapshots: Any = argument(
        None,
        "The labels of the snapshots in which outages must be met; all by default.",
        flag={"nargs": "+", "metavar": "LABEL"},
    )
    resupply: bool = argument(
        False,
        "After an outage that cuts off buses, one open switch may be closed.",
        _switch,
        flag={"action": "store_true"},
    )
    periods: Periods = argument(
        None,
        "`{year: snapshots}`, in place of `snapshots`. A PyPSA network with investment periods "
        "brings its own.",
        _years,
    )
    scenarios: Scenarios = argument(
        None,
        "`{name: periods}`, in place of `periods`: forecasts that must all be met. A stochastic "
        "PyPSA network brings its own.",
        _forecasts,
    )
    checks: Functions = argument(
        (),
        "Functions of the upgraded network that return a table of broken limits. A plan holds only "
        "if all are empty.",
        flag={"nargs": "+", "metavar": "FILE:FUNCTION", "help": "Your own checks, in Python files"},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.outages = outage_list.kept(self.outages)
        self.checks = as_list(self.checks if self.checks is not None else ())
        refuse("Bad checks", (f"{f!r:.40} is no function" for f in self.checks if not callable(f)))
        if self.periods is not None and self.snapshots is not None:
            raise UpgradeError("periods holds the snapshots of each year: leave out snapshots")
        if self.scenarios is not None and not (self.periods is None and self.snapshots is None):
            raise UpgradeError("scenarios holds all load cases: leave out periods and snapshots")


@dataclass(eq=False)
class Scope(Requirements):
    """With what may move to meet them: the arguments of `create_model`."""

    dispatch: Literal["fixed", "free"] = argument(
        "fixed", "Whether units keep their set points, or get a free dispatch.", flag={}
    )
    corrective: bool = argument(
        False,
        "Under free dispatch: after an outage, units, links, phase shifters and taps may move.",
        _switch,
        flag={"action": "store_true"},
    )
    lost_load_price: float | None = argument(
        None,
        "Under free dispatch: load may be shed at this price a MWh, at its own power factor.",
        _price,
        flag={"type": float, "metavar": "PRICE"},
    )
    radial: bool = argument(
        False,
        "No switch or branch that the plan closes may lie on a loop.",
        _switch,
        flag={"action": "store_true"},
    )
    discount_rate: float = argument(
        0,
        "The yearly rate, such as 0.05, at which later costs are discounted to the first period.",
        _rate,
        flag={"type": float, "metavar": "RATE"},
    )
    probabilities: Any = argument(
        None,
        "Of the scenarios, as `{name: share}` or in their order; equal by default.",
        flag={"nargs": "+", "metavar": "NAME=SHARE", "help": "Of the scenarios; equal by default"},
    )
    shared_until: int | None = argument(
        None,
        "Up to this year, by default the last, all scenarios build the same. Later each builds "
        "its own.",
        _year,
        flag={"type": int, "metavar": "YEAR"},
    )
    loss_price: float = argument(
        0,
        "The price of each MWh that is lost in the branches of the intact grid.",
        _price,
        flag={"type": float, "metavar": "PRICE"},
    )
    snapshot_weightings: Any = argument(
        None,
        "pandapower: the hours that each snapshot stands for, 1 by default. PyPSA has its own.",
        flag={"type": float, "nargs": "+", "metavar": "HOURS"},
    )
    chronological: bool = argument(
        False,
        "pandapower under free dispatch: the snapshots follow each other, and storage keeps within "
        "`min_e_mwh` and `max_e_mwh`, ending where it began.",
        _switch,
        flag={"action": "store_true"},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.free = self.dispatch == "free"
        if self.corrective and not self.free:
            raise UpgradeError("corrective actions move the dispatch, so they need dispatch='free'")
        if self.lost_load_price is not None and not self.free:
            raise UpgradeError(
                "lost_load_price lets a dispatch shed load, so it needs dispatch='free'"
            )
        if self.checks and self.free:
            raise UpgradeError(
                "checks cannot be combined with dispatch='free': a check that fails with one "
                "dispatch does not say whether the upgrades pass with another"
            )


@dataclass(eq=False)
class Effort(Arguments):
    """How to solve, and for how long. The clock starts here."""

    method: Literal["auto", "miqcqp"] = argument(
        "auto", "A search on relaxations, or the Big-M QCQP given to one solver.", flag={}
    )
    extra_functionality: Hook | None = argument(
        None, "A hook `f(network, snapshots)` that adds to `network.model` before it is solved."
    )
    solver_name: str | None = argument(
        None,
        '`"highs"`, `"scip"` or `"gurobi"`. By default `auto` uses HiGHS on radial grids and SCIP '
        "on meshes, and `miqcqp` uses SCIP.",
        flag={"choices": list(INSTALL), "help": "By default HiGHS or SCIP, as suits the grid"},
    )
    solver_options: dict[str, Any] | None = argument(
        None, "Without `solver_name` they go to HiGHS under `auto`, which then solves meshes too."
    )
    time_limit: float | None = argument(
        None,
        "Seconds for the whole call. A large mesh may never finish without a limit.",
        amount,
        flag={"type": float, "metavar": "SECONDS"},
    )
    mip_gap: float = argument(
        1e-4,
        "The relative gap that counts as optimal. It is never below `1e-6`.",
        amount,
        flag={"type": float, "metavar": "GAP"},
    )
    absolute_gap: float = argument(
        0,
        "A gap in money that also counts as optimal.",
        _price,
        flag={"type": float, "metavar": "MONEY"},
    )
    cuts: bool = argument(True, "`False` gives the bare model of `miqcqp`.")
    currency: str = argument(
        "",
        'The unit of all prices, such as `"k€"`, for reports and messages.',
        _unit,
        flag={"metavar": "UNIT", "help": "The unit of all prices, such as kEUR, for the reports"},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.cuts and self.method != "miqcqp":
            raise UpgradeError("cuts=False is the bare model of method='miqcqp'")
        self.clock, self.gap = Clock(self.time_limit), max(self.mip_gap, FINEST_GAP)
        name = str(self.solver_name or ("highs" if self.method == "auto" else "scip")).lower()
        self.solver = solver = solver_named(name, dict(self.solver_options or {}), self.clock)
        if self.method == "miqcqp" and not solver.quadratic:
            raise UpgradeError("HiGHS takes no quadratic rows: use solver_name='scip' or 'gurobi'")
        self.exact_solver = solver if solver.quadratic else solver_named("scip", {}, self.clock)
        # Left to choose, meshes go to SCIP, whose branching raises their bound much faster.
        self.mesh_solver = solver if self.solver_name or self.solver_options else self.exact_solver

    def progress(self, program: Program) -> Progress:
        return Progress(program, self.clock, self.gap, self.absolute_gap)


@dataclass(eq=False)
class Earlier(Arguments):
    """Plans that `optimize` goes on from, or keeps away from."""

    start: Any = argument(
        None,
        "A plan, labels or `{label: year}` to start from. If it holds, the result is no dearer.",
        flag={"nargs": "+", "metavar": "UPGRADE", "help": f"Start from {UPGRADES}"},
    )
    unlike: Any = argument(
        (),
        "Earlier plans: the result works on another set of elements than each of them.",
        flag={"nargs": "+", "type": Path, "metavar": "FILE", "help": "Plans to differ from"},
    )


DECLARED = {own.name: own for group in (Scope, Effort, Earlier) for own in fields(group)}


def documented(method: Method) -> Method:
    """Put the entries of its declared arguments in the place of `{arguments}` in its docstring."""
    names = [name for name in inspect.signature(method).parameters if name in DECLARED]
    entries = "\n".join(entry_of(DECLARED[name]) for name in names)
    method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("{arguments}", entries)
    return method
