"""The years and scenarios of a study. The search knows nothing of them.

Over several periods, a candidate is offered once for each year in which it may be built. These
offers are options of one site, priced at their present value. In the grids of earlier periods an
offer sets no attribute, and so changes nothing.

Each scenario has grids of its own. If they may build differently in later years, each also has its
own copy of the offers, at its share of their price, and rows tie the copies of the earlier years.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.candidates.rules import Forks, is_year
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.reading import each_warning_once, read_grids, read_study, study_of
from pypsa_upgrade.planning.scenarios import scenarios_of
from pypsa_upgrade.planning.stages import (
    PERIOD,
    SCENARIO,
    UNDATED,
    Dated,
    Foreseen,
    Stage,
    spelled_out,
)
from pypsa_upgrade.problem.dispatch import Dispatch
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS, KEYS

ONE_STAGE: dict[str, Any] = dict.fromkeys(["periods", "scenarios", "probabilities", "shared_until"])
PROFILES = [
    "voltages_before",
    "voltages_after",
    "angles_after",
    "loadings_before",
    "loadings_after",
    "losses_before",
    "losses_after",
]


class Horizon:
    """One year, which has no name. It keeps no hold on the network."""

    discount: pd.Series | None = None  # by year
    year: Ints | None = None  # per offer
    forks: Forks | None = None
    is_dated = False

    def __init__(self, toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> None:
        self.scope, self.offers, self.candidate = scope, candidates, np.arange(len(candidates))
        self.study = read_study(toolbox, candidates, scope)
        self.snapshots = self.study.snapshots  # as users see them

    @staticmethod
    def of(toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> "Horizon":
        if scope.periods is None and not (toolbox.has_periods or scenarios_of(toolbox, scope)):
            return Horizon(toolbox, candidates, scope)
        return Periods(toolbox, candidates, scope)

    def dispatch(self, toolbox: Toolbox, candidates: pd.DataFrame) -> Dispatch:
        grid, scope = self._loosest(self.study.grids[0]), self.scope
        weightings, chronological = scope.snapshot_weightings, scope.chronological
        return toolbox.dispatch(grid, scope.snapshots, weightings, candidates, chronological)

    def loss_prices(self, toolbox: Toolbox) -> Floats:
        """Of a MW that is lost in each snapshot."""
        if not self.scope.loss_price and self.scope.snapshot_weightings is None:
            return np.zeros(len(self.snapshots))
        return self.scope.loss_price * self._hours(toolbox)

    def _hours(self, toolbox: Toolbox) -> Floats:
        return toolbox.hours(self.scope.snapshots, self.scope.snapshot_weightings)

    def _loosest(self, grid: Grid) -> Grid:
        """A bound that the dispatch takes from the grid must hold during outages too."""
        return grid.eased(self.study.outage_limit, self.study.outage_band)

    def stages(self) -> Iterator[Stage]:
        yield Stage(None, ~self.study.nothing, self.scope, np.arange(len(self.snapshots)))

    @property
    def shared(self) -> Bools:
        """The offers that stand for what every scenario builds."""
        return ~self.study.nothing

    @property
    def listed(self) -> Bools:
        """Those that a plan lists: all but the further copies of the shared ones."""
        return ~self.study.nothing

    def copies(self, offer: int) -> Ints:
        """The offers that are built together with a listed one."""
        return np.array([offer])

    def beside(self, notes: pd.DataFrame) -> pd.DataFrame:
        """The candidates' notes, under headings that the plan does not need itself."""
        return notes

    def dated_breaches(self, table: pd.DataFrame) -> pd.DataFrame:
        return table

    def dated(self, plan: Plan, shown: Bools) -> Plan:
        """The plan with the years of the shown offers and of its snapshots."""
        return plan


class Periods(Horizon):
    """The latest year comes first, among the offers of a candidate and among the grids.

    So the search meets it first in a tie, and sees what every offer does in the first grid.
    """

    discount: pd.Series
    year: Ints

    def __init__(self, toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> None:
        self.scope, self.scenarios = scope, scenarios_of(toolbox, scope)
        if PERIOD in candidates:
            raise UpgradeError(f"No candidate may set a column {PERIOD!r}: the plan has its own")
        cases: dict[str | None, Any] = {name: own.cases for name, own in self.scenarios.items()}
        self.periods = {  # the snapshots, by scenario and year
            name: _periods(toolbox.in_scenario(name), own, scope)
            for name, own in (cases or {None: None}).items()
        }
        years = _common_years(self.periods, scope.shared_until)
        self.discount = pd.Series((1.0 + scope.discount_rate) ** (years[0] - years), years)
        self._define_offers(toolbox, candidates, years)
        labels: list[Dated | Foreseen] = []
        self._stages, self._grids = list[Stage](), list[list[Grid]]()
        with each_warning_once():
            for year, name in itertools.product(years.tolist(), self.periods):
                stage, grids, own = self._read(toolbox.in_scenario(name), year, name)
                self._stages.append(stage._replace(rows=len(labels) + np.arange(len(own))))
                self._grids.append([self._placed(grid, year, len(labels)) for grid in grids])
                labels += map(stage.label, own.tolist())
        self.snapshots = pd.MultiIndex.from_tuples(labels, names=labels[0]._fields)
        self.snapshots = self.snapshots if self.is_dated else self.snapshots.droplevel(PERIOD)
        price = self.offers.cost * self.discount[self.year].to_numpy() * self.probability
        grids = [grid for own in reversed(self._grids) for grid in own]
        scope = replace(scope, outage_snapshots=spelled_out(scope.outage_snapshots, labels))
        index = pd.Index(labels, tupleize_cols=False)
        study = study_of(toolbox, self.offers.assign(cost=price), scope, grids, index)
        self.study = replace(study, site=study.site * (self.copy.max(initial=0) + 1) + self.copy)

    def _define_offers(self, toolbox: Toolbox, candidates: pd.DataFrame, years: pd.Index) -> None:
        """By candidate, then by copy, and then by year."""
        last = years[-1] if self.scope.shared_until is None else self.scope.shared_until
        shares = pd.Series({name: own.probability for name, own in self.scenarios.items()})
        if last < years[-1]:
            self.forks = Forks(shares.rename_axis(SCENARIO), last)
        shares = shares.to_numpy() if self.forks else np.ones(1)
        grid = np.indices((len(candidates), len(shares), len(years)))
        self.candidate, self.copy, late = grid.reshape(3, -1)
        self.year, self.probability = years.to_numpy()[::-1][late], shares[self.copy]
        self.is_dated = not self.scenarios or years.tolist() != [UNDATED]
        self._is_early = self.year <= last
        self.offers = candidates.iloc[self.candidate]
        self.offers = toolbox.built_in(self.year, self.offers) if self.is_dated else self.offers

    def open_to(self, scenario: str | None) -> Bools:
        """The offers that this scenario builds from."""
        return self.copy == (list(self.scenarios).index(str(scenario)) if self.forks else 0)

    @property
    def shared(self) -> Bools:
        return self._is_early & (self.copy == 0)

    @property
    def listed(self) -> Bools:
        return self.shared | ~self._is_early

    def copies(self, offer: int) -> Ints:
        alike = (self.candidate == self.candidate[offer]) & (self.year == self.year[offer])
        return np.flatnonzero(alike) if self._is_early[offer] else np.array([offer])

    def _read(
        self, toolbox: Toolbox, year: int, scenario: str | None
    ) -> tuple[Stage, list[Grid], pd.Index]:
        """Another scenario's offers are of no component at all."""
        own, snapshots = self.open_to(scenario), self.periods[scenario][year]
        scope = replace(self.scope, snapshots=snapshots, **ONE_STAGE)
        due = own & (self.year <= year)
        stage = Stage(year if self.is_dated else None, due, scope, np.zeros(0, int), scenario)
        offers = self.offers.assign(component=self.offers.component.where(own, ""))
        view, offers = toolbox, _idle_unless(due, offers, toolbox)
        try:
            view, offers = toolbox.in_period(year, offers) if self.is_dated else (view, offers)
            grids, labels = read_grids(view, offers, scope)
        except UpgradeError as error:
            names = [f"scenario {scenario}"] * bool(scenario) + [f"period {year}"] * self.is_dated
            where = ", ".join(names)
            raise UpgradeError(f"{where[0].upper()}{where[1:]}: {error}") from error
        return stage, grids, labels.droplevel(0) if toolbox.has_periods else labels

    def _placed(self, grid: Grid, year: int, first_snapshot: int) -> Grid:
        """A candidate's offers that are due are copies of one variant, and the rest of today's."""
        variants = grid.variants
        due = variants.options[self.year[variants.candidate[variants.options]] <= year]
        if len(variants.options) and len(self.discount) > 1:
            candidate = self.candidate[variants.candidate[due]]
            # An early offer may have reached the end of its lifetime.
            keys = np.stack([variants.branch[due], candidate, variants.active[due]])
            _, first, same = np.unique(keys, True, True, axis=1)
            original = variants.branch.copy()
            original[due] = due[first][same.ravel()]
            variants = replace(variants, original=original)
        return replace(grid, snapshots=grid.snapshots + first_snapshot, variants=variants)

    def dispatch(self, toolbox: Toolbox, candidates: pd.DataFrame) -> Dispatch:
        periods, scope = self.periods[None], self.scope
        grids = {
            year: self._loosest(own[0]) for year, own in zip(periods, self._grids, strict=True)
        }
        return toolbox.dispatch_over(
            periods,
            grids,
            scope.snapshot_weightings,
            self.discount,
            candidates,
            scope.chronological,
        )

    def _hours(self, toolbox: Toolbox) -> Floats:
        hours, weightings = np.zeros(len(self.snapshots)), self.scope.snapshot_weightings
        for name, periods in self.periods.items():
            rows = np.concatenate([own.rows for own in self._stages if own.scenario == name])
            hours[rows] = toolbox.in_scenario(name).hours_over(periods, weightings, self.discount)
            hours[rows] *= 1 if name is None else self.scenarios[name].probability
        return hours

    def stages(self) -> Iterator[Stage]:
        return iter(self._stages)

    def beside(self, notes: pd.DataFrame) -> pd.DataFrame:
        return notes.rename(columns={own: f"{own} (note)" for own in self.snapshots.names[:-1]})

    def dated_breaches(self, table: pd.DataFrame) -> pd.DataFrame:
        labels = [at if isinstance(at, Dated | Foreseen) else None for at in table.snapshot]
        own = [getattr(at, "snapshot", at) for at in table.snapshot]
        table = table.assign(snapshot=pd.Series(own, table.index, object))
        for level in self.snapshots.names[:-1]:
            values = pd.Series([getattr(at, level, None) for at in labels], table.index)
            table.insert(table.columns.get_loc("snapshot"), level, values)
        return table

    def dated(self, plan: Plan, shown: Bools) -> Plan:
        kept = self.listed[shown]
        names = np.array([*self.scenarios, None], object)[np.where(self._is_early, -1, self.copy)]
        columns = {PERIOD: self.year[shown], SCENARIO: names[shown]}

        def with_years(table: pd.DataFrame) -> pd.DataFrame:
            table, after_cost = table.copy(), table.columns.get_loc("cost") + 1
            for level in reversed(self.snapshots.names[:-1]):
                values = columns[level][: len(table)]
                table.insert(after_cost, level, pd.Series(values, table.index, values.dtype))
            return table[kept[: len(table)]]

        changes: dict[str, Any] = {p: getattr(plan, p).set_axis(self.snapshots) for p in PROFILES}
        for name in ("dispatch", "controls"):
            changes[name] = {k: f.set_axis(self.snapshots) for k, f in getattr(plan, name).items()}
        if self.forks and plan.holds:
            changes["cost"] = float((self.offers.cost * self.probability)[shown].sum())
        return replace(
            plan,
            upgrades=with_years(plan.upgrades),
            closest=with_years(plan.closest),
            reasons=self.dated_breaches(plan.reasons[kept[: len(plan.reasons)]]),
            violations=self.dated_breaches(plan.violations),
            **changes,
        )


def _periods(toolbox: Toolbox, cases: Any, scope: Scope) -> dict[int, Any]:
    """The snapshots of each year. `cases` are a scenario's own: periods, or just snapshots."""
    periods, snapshots = scope.periods, scope.snapshots
    if cases is not None:
        is_dated = isinstance(cases, Mapping) and all(map(is_year, cases))
        periods, snapshots = (cases, None) if is_dated else (None, cases)
    if periods is None and not toolbox.has_periods:
        return {UNDATED: snapshots}
    return toolbox.periods(periods, snapshots)


def _common_years(periods: dict[str | None, dict[int, Any]], shared_until: int | None) -> pd.Index:
    (first, years), *others = ((name, list(own)) for name, own in periods.items())

    def said(years: list[int]) -> str:
        return "no periods" if years == [UNDATED] else f"the periods {listed(years)}"

    unlike = (
        f"{n} has {said(own)}, and {first} {said(years)}" for n, own in others if own != years
    )
    refuse("Bad scenarios", unlike)
    if shared_until is not None and years == [UNDATED]:
        raise UpgradeError("shared_until is a year, and these scenarios have no periods")
    return pd.Index(years, name=PERIOD)


@dataclass(frozen=True, order=True)
class _Offer:
    """A distinct label, which reads in messages as that of its candidate."""

    position: int
    label: Hashable = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.label)

    def __str__(self) -> str:
        return str(self.label)


def _idle_unless(due: Bools, offers: pd.DataFrame, toolbox: Toolbox) -> pd.DataFrame:
    """An offer that is not due sets nothing; a new branch keeps its data, out of service."""
    offers = offers.set_axis([_Offer(*pair) for pair in enumerate(offers.index.tolist())])
    keys, new = offers.columns.intersection([*KEYS, *ENDS]), toolbox.is_new(offers).to_numpy()
    offers = offers[keys].join(offers.drop(columns=keys)[due | new])
    if (waiting := new & ~due).any():
        for column in (toolbox.active_column, "normally_open"):
            given = offers.reindex(columns=[column])[column]
            offers[column] = given.astype(object).mask(waiting, False)
    return offers
