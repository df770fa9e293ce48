"""What a plan holds: all that its file and its reports need."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar, get_args

import pandas as pd

from pypsa_upgrade.toolboxes.inventory import WGS84

Status = Literal["optimal", "feasible", "infeasible", "unknown"]
Topic = Literal[
    "Warnings", "Load cases", "Limits", "Arguments", "Defaults", "Candidates and rules", "Versions"
]
Assumption = tuple[Topic, str, str]  # with an item and its value
RESTORATION_COLUMNS = ["component", "name", "close_component", "close_name", "lost_mw"]
COST_KINDS = ["investment", "losses", "operation"]  # every plan has these
Grade = Literal["confirmed", "confirmed with a reservation", "confirmed in part", "not confirmed"]
AnyPlan = TypeVar("AnyPlan", bound="PlanData")


class Confirmation(NamedTuple):
    """What the toolbox's own power flow says of a plan. It is kept among the assumptions."""

    grade: Grade
    text: str

    @property
    def caution(self) -> str:
        return "" if self.grade == "confirmed" else f"{self.grade.capitalize()}: {self.text}"


def _no_restoration() -> pd.DataFrame:
    return pd.DataFrame(columns=RESTORATION_COLUMNS).astype({"lost_mw": float})


def _no_series() -> pd.Series:
    return pd.Series(dtype=float)


def cost_series(investment: float, losses: float, operation: float, **more: float) -> pd.Series:
    """Further kinds are listed where they cost something."""
    usual = dict(zip(COST_KINDS, (investment, losses, operation), strict=True))
    return pd.Series(usual | {kind: cost for kind, cost in more.items() if cost}, dtype=float)


@dataclass(frozen=True, eq=False)
class Subject:
    """The network that a plan was made for."""

    toolbox: str
    name: str
    before: dict[str, pd.DataFrame]  # by component, the electrical data of every row
    after: dict[str, pd.DataFrame]  # the same, of the upgraded rows
    buses: pd.DataFrame  # x, y, node, whether a slack, and the tightest v_min and v_max
    branches: pd.DataFrame  # start and end node, whether closed, and the tightest limit
    notes: list[str] = field(default_factory=list)  # the candidates' columns that set nothing
    elements: dict[str, pd.DataFrame] | None = None  # see toolboxes.inventory
    crs: str = WGS84
    assumptions: Sequence[Assumption] = ()
    after_period: dict[int, dict[str, pd.DataFrame]] | None = None  # `after`, by the end of each
    unrestored: Sequence[tuple[str, int]] = ()  # outages that no tie meets: key, and period or 0
    # Where scenarios build differently, `after` has the shared upgrades, and this has each one's.
    after_scenario: dict[str, dict[int, dict[str, pd.DataFrame]]] | None = None
    flows: dict[tuple[str, str], pd.DataFrame] | None = None  # that `apply` writes with a dispatch
    expansion: pd.DataFrame | None = None  # see `Toolbox.expansion`
    is_linear_study: bool = False  # then `apply` writes the defaults that AC physics needs


@dataclass(frozen=True, eq=False, repr=False)
class PlanData:
    """The fields of `Plan`, which describes them."""

    status: Status
    upgrades: pd.DataFrame
    cost: float
    objective: float
    bound: float
    gap: float
    seconds: float
    reasons: pd.DataFrame
    violations: pd.DataFrame
    closest: pd.DataFrame
    voltages_before: pd.DataFrame
    voltages_after: pd.DataFrame
    angles_after: pd.DataFrame
    loadings_before: pd.DataFrame
    loadings_after: pd.DataFrame
    dispatch: dict[tuple[str, str], pd.DataFrame]
    capacities: pd.DataFrame
    controls: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    corrective: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    restoration: pd.DataFrame = field(default_factory=_no_restoration)
    prices: pd.DataFrame = field(default_factory=pd.DataFrame)
    losses_before: pd.Series = field(default_factory=_no_series)
    losses_after: pd.Series = field(default_factory=_no_series)
    costs: pd.Series = field(default_factory=_no_series)
    currency: str = field(default_factory=str)
    _subject: Subject = field(kw_only=True)

    @property
    def holds(self) -> bool:
        """Whether there is a plan to apply.

        Examples
        --------
        >>> plan.holds
        True
        """
        return self.status in ("optimal", "feasible")


def with_confirmation(plan: AnyPlan, word: Confirmation | None) -> AnyPlan:
    if word is None:
        return plan
    rows: list[Assumption] = [("Limits", *word), *plan._subject.assumptions]
    return replace(plan, _subject=replace(plan._subject, assumptions=rows))


def caution_of(plan: PlanData) -> str:
    """Empty for a plan that is fully confirmed, or that an earlier release has made."""
    rows = (row[1:] for row in plan._subject.assumptions if row[0] == "Limits")
    grades = {grade: grade for grade in get_args(Grade)}
    return next((Confirmation(grades[a], b).caution for a, b in rows if a in grades), "")
