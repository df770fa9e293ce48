"""`network.upgrade`: the public methods."""

import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import linopy
import pandas as pd

from pypsa_upgrade.candidates import following, offers, store
from pypsa_upgrade.candidates.catalogue import catalogue
from pypsa_upgrade.candidates.price_list import read_candidates
from pypsa_upgrade.candidates.rules import Rule, as_list, rule_on
from pypsa_upgrade.candidates.table import column_types
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning import results, solving, writing
from pypsa_upgrade.planning.arguments import Effort, Hook, Outages, Scope
from pypsa_upgrade.planning.declaration import one_of
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.reading import read_study
from pypsa_upgrade.qcqp.model import Qcqp
from pypsa_upgrade.qcqp.standard_form import StandardForm
from pypsa_upgrade.toolboxes import toolbox_for

# What `create_model` made, by network. Kept here so that it is never copied or saved with one.
_created: dict[int, Planning] = {}


class UpgradeAccessor:
    """Plans line and transformer upgrades. docs/reference.md describes every argument."""

    def __init__(self, network: Any) -> None:
        self._network = network
        self._toolbox = toolbox_for(network)

    def __repr__(self) -> str:
        stored = store.load(self._toolbox)
        return f"<upgrade accessor: {len(stored.candidates)} candidates, {len(stored.rules)} rules>"

    @property
    def candidates(self) -> pd.DataFrame:
        """A copy of the stored candidates. `name` is None where the element is gone."""
        table = following.followed(store.load(self._toolbox), self._toolbox)
        following.warn_of_lost_candidates(table, self._toolbox)
        return table

    @property
    def rules(self) -> pd.DataFrame:
        """A copy of the stored rules."""
        return pd.DataFrame(store.load(self._toolbox).rules, columns=list(Rule._fields))

    def add_candidates(
        self,
        table: pd.DataFrame | str | PathLike[str],
        *,
        replace: bool = False,
        encoding: str | None = None,
    ) -> None:
        """Store options on the network, from a DataFrame or a CSV or xlsx file.

        With `replace`, the stored candidates and their rules are dropped first. `encoding` is
        the code page of a CSV file, such as "cp1250".
        """
        toolbox, file_rows = self._toolbox, None
        if isinstance(table, str | PathLike):
            table, file_rows = read_candidates(Path(table), column_types(toolbox), encoding)
        stored = store.NOTHING if replace else store.load(toolbox)
        writing.write_candidates(
            toolbox, offers.extended(stored, table, toolbox, file_rows), replace
        )

    def catalogue(
        self,
        *,
        lines: Mapping[str, float] | None = None,
        transformers: Mapping[str, float] | None = None,
        circuits: Iterable[int] = (1, 2),
    ) -> pd.DataFrame:
        """A candidate table from prices by standard type: per km and circuit, or per unit.

        Each branch in service gets every type made for its voltage, with each number of
        `circuits`. The type `"same"` adds circuits like those the branch has.
        """
        toolbox = self._toolbox
        return catalogue(
            toolbox, {toolbox.line: lines, toolbox.transformer: transformers}, circuits
        )

    def add_budget(self, amount: float, labels: Iterable[Hashable] | None = None) -> None:
        """Spend at most `amount` on these candidates, or on all."""
        self._add_rule("budget", labels, amount)

    def add_at_most(self, count: int, labels: Iterable[Hashable] | None = None) -> None:
        """Build at most `count` of these candidates, or of all."""
        self._add_rule("at_most", labels, count)

    def add_together(self, labels: Iterable[Hashable]) -> None:
        """Build all of these candidates or none."""
        self._add_rule("together", labels)

    def add_requires(self, label: Hashable, required: Hashable | Iterable[Hashable]) -> None:
        """Build `label` only along with every candidate in `required`."""
        self._add_rule("requires", [label, *as_list(required)])

    def clear_rules(self) -> None:
        """Drop every stored rule."""
        writing.write_rules(self._toolbox, store.load(self._toolbox), [])

    def _add_rule(self, kind: str, labels: Any, limit: float | None = None) -> None:
        stored = store.load(self._toolbox)
        rule = rule_on(stored.candidates, kind, labels, limit)
        writing.write_rules(self._toolbox, stored, [*stored.rules, rule])

    def check(
        self,
        snapshots: Any = None,
        *,
        flow_limit: Literal["current", "apparent"] = "current",
        outages: Outages = None,
        outage_loading_percent: float | None = None,
    ) -> pd.DataFrame:
        """Every limit that the grid breaks today, the worst first; empty if it holds."""
        study = read_study(self._toolbox, store.NOTHING.candidates, Scope.among(locals()))
        return results.violations(study, study.nothing)

    def optimize(
        self,
        snapshots: Any = None,
        *,
        method: Literal["auto", "miqcqp"] = "auto",
        dispatch: Literal["fixed", "free"] = "fixed",
        flow_limit: Literal["current", "apparent"] = "current",
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        snapshot_weightings: Any = None,
        extra_functionality: Hook | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 1e-4,
        cuts: bool = True,
    ) -> Plan:
        """The cheapest upgrades with which every case holds. Changes no network data.

        At `time_limit` seconds, or on Ctrl-C, returns the best sound plan so far with its bound.
        """
        effort, scope = Effort.among(locals()), Scope.among(locals())
        with effort.clock.catching_interrupts():
            planning = Planning(self._toolbox, scope)
            if method == "miqcqp":
                try:
                    planning.add_qcqp(extra_functionality is not None, effort.clock)
                except OutOfTime:
                    return solving.unsolved(planning, self._toolbox, effort)
            with self._showing(planning.model):
                return self._solve(planning, effort)

    def create_model(
        self,
        snapshots: Any = None,
        *,
        dispatch: Literal["fixed", "free"] = "fixed",
        flow_limit: Literal["current", "apparent"] = "current",
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        snapshot_weightings: Any = None,
    ) -> linopy.Model:
        """Build the QCQP as `network.model`, to be extended and then given to `solve_model`."""
        planning, key = Planning(self._toolbox, Scope.among(locals())), id(self._network)
        planning.add_qcqp(every_snapshot=True)
        if key not in _created:
            weakref.finalize(self._network, _created.pop, key, None)
        _created[key] = planning
        self._toolbox.model = planning.model
        return planning.model

    def solve_model(
        self,
        *,
        extra_functionality: Hook | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 1e-4,
        cuts: bool = True,
    ) -> Plan:
        """Solve the model of `create_model`, with whatever was added to it."""
        effort = Effort.among(locals() | {"method": "miqcqp"})
        planning, _ = self._created()
        writing.require_unchanged(
            self._toolbox, planning.before, "The network changed after create_model"
        )
        with effort.clock.catching_interrupts():
            return self._solve(planning, effort)

    def standard_form(self) -> StandardForm:
        """The network rows of the model of `create_model`, as sparse matrices."""
        return self._created()[1].standard_form()

    def write_model(self, path: str | PathLike[str]) -> None:
        """Write the whole model of `create_model` as an .lp or .mps file."""
        one_of("The model file's suffix", Path(path).suffix, ".lp", ".mps")
        _, qcqp = self._created()
        with replacing(path) as draft:
            qcqp.write(draft)

    def apply(self, plan: Plan, *, dispatch: bool = True) -> None:
        """Write the plan's upgrades and, if it has one, its dispatch: all or nothing."""
        writing.apply(self._toolbox, plan, dispatch)

    def _created(self) -> tuple[Planning, Qcqp]:
        planning = _created.get(id(self._network))
        if planning is None or planning.qcqp is None or planning.model is not self._toolbox.model:
            raise UpgradeError(
                "There is no upgrade model on this network: call upgrade.create_model()"
            )
        return planning, planning.qcqp

    @contextmanager
    def _showing(self, model: linopy.Model) -> Iterator[None]:
        previous, self._toolbox.model = self._toolbox.model, model
        try:
            yield
        except BaseException:
            self._toolbox.model = previous
            raise

    def _solve(self, planning: Planning, effort: Effort) -> Plan:
        if effort.extra_functionality is not None:
            effort.extra_functionality(self._network, planning.study.snapshots)
        return solving.solve(planning, self._toolbox, effort)
