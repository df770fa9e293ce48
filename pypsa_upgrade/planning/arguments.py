"""The arguments of a planning call, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.base import Solver

FINEST_GAP = 1e-6  # the solvers' own tolerance


def one_of(argument: str, value: object, *allowed: str) -> None:
    if value not in allowed:
        raise UpgradeError(f"{argument} must be {' or '.join(map(repr, allowed))}, not {value!r}")


def _amount(argument: str, value: object, optional: bool = True) -> None:
    if not ((optional and value is None) or (isinstance(value, Real) and float(value) >= 0)):
        raise UpgradeError(f"{argument} must be a number of zero or more, not {value!r}")


@dataclass(frozen=True, eq=False)
class Scope:
    """What a plan must hold against."""

    snapshots: Any = None
    dispatch: str = "fixed"
    flow_limit: str = "current"
    outages: Any = None
    outage_loading_percent: float | None = None
    snapshot_weightings: Any = None

    def __post_init__(self) -> None:
        one_of("dispatch", self.dispatch, "fixed", "free")
        one_of("flow_limit", self.flow_limit, "current", "apparent")
        _amount("outage_loading_percent", self.outage_loading_percent)
        if self.outage_loading_percent is not None and self.outage_loading_percent < 10:
            raise UpgradeError("outage_loading_percent is in percent of the rating, such as 120")
        if self.snapshot_weightings is not None and not self.free:
            raise UpgradeError("snapshot_weightings price operation, so they need dispatch='free'")

    @property
    def free(self) -> bool:
        return self.dispatch == "free"


class Effort:
    """How to solve, and for how long. The clock starts here."""

    def __init__(
        self,
        method: str,
        solver_name: str | None,
        solver_options: dict[str, Any] | None,
        time_limit: float | None,
        mip_gap: float,
        cuts: bool,
    ) -> None:
        one_of("method", method, "auto", "miqcqp")
        _amount("time_limit", time_limit)
        _amount("mip_gap", mip_gap, optional=False)
        if not cuts and method != "miqcqp":
            raise UpgradeError("cuts=False is the bare model of method='miqcqp'")
        self.clock, self.gap, self.cuts = Clock(time_limit), max(mip_gap, FINEST_GAP), cuts
        name = str(solver_name or ("highs" if method == "auto" else "scip")).lower()
        self.solver: Solver = solver_named(name, dict(solver_options or {}), self.clock)
        if method == "miqcqp" and not self.solver.quadratic:
            raise UpgradeError("HiGHS takes no quadratic rows: use solver_name='scip' or 'gurobi'")
        self.exact_solver = (
            self.solver if self.solver.quadratic else solver_named("scip", {}, self.clock)
        )
        # Left to choose, meshes go to SCIP, whose branching raises their bound much faster.
        self.mesh_solver = self.solver if solver_name or solver_options else self.exact_solver
