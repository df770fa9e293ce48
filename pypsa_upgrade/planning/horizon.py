"""The years of a study. The search knows nothing of them.

Over several periods, a candidate is offered once for each year in which it may be built. These
offers are options of one site, priced at their present value. In the grids of earlier periods an
offer sets no attribute, and so changes nothing.
"""

import logging
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.candidates.rules import as_list
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.reading import read_grids, read_study, study_of
from pypsa_upgrade.problem.dispatch import Dispatch
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS, KEYS

PERIOD = "period"
PROFILES = [
    "voltages_before",
    "voltages_after",
    "angles_after",
    "loadings_before",
    "loadings_after",
    "losses_before",
    "losses_after",
]


class Dated(NamedTuple):
    """The label of a snapshot in a study of several periods."""

    period: int
    snapshot: Hashable

    def __str__(self) -> str:
        return f"{self.snapshot} of {self.period}"


class Stage(NamedTuple):
    """One period, as the toolbox's own power flow needs it."""

    year: int | None
    due: Bools  # per offer
    scope: Scope  # with its own snapshots
    rows: Ints  # of the study's snapshots


class Horizon:
    """One year, which has no name. It keeps no hold on the network."""

    discount: pd.Series | None = None  # by year
    year: Ints | None = None  # per offer

    def __init__(self, toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> None:
        self.scope, self.offers = scope, candidates
        self.study = read_study(toolbox, candidates, scope)
        self.snapshots = self.study.snapshots  # as users see them

    @staticmethod
    def of(toolbox: Toolbox, candidates: pd.DataFrame, scope: Scope) -> "Horizon":
        if scope.periods is None and not toolbox.has_periods:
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
        if PERIOD in candidates:
            raise UpgradeError(f"No candidate may set a column {PERIOD!r}: the plan has its own")
        self.scope, self.periods = scope, toolbox.periods(scope.periods, scope.snapshots)
        years = pd.Index(list(self.periods), name=PERIOD)
        self.discount = pd.Series((1.0 + scope.discount_rate) ** (years[0] - years), years)
        self.year = np.tile(years[::-1], len(candidates))
        repeated = candidates.iloc[np.arange(len(candidates)).repeat(len(years))]
        self.offers = toolbox.built_in(self.year, repeated)
        labels: list[Dated] = []
        self._grids: dict[int, list[Grid]] = {}
        with each_warning_once():
            readings = {year: self._read(toolbox, year) for year in self.periods}
        for year, (grids, own) in readings.items():
            self._grids[year] = [self._placed(grid, year, len(labels)) for grid in grids]
            labels += [Dated(year, label) for label in own.tolist()]
        self.snapshots = pd.MultiIndex.from_tuples(labels, names=Dated._fields)
        priced = self.offers.assign(cost=self.offers.cost * self.discount[self.year].to_numpy())
        grids = [grid for own in reversed(self._grids.values()) for grid in own]
        scope = replace(scope, outage_snapshots=_dated(scope.outage_snapshots, labels))
        self.study = study_of(toolbox, priced, scope, grids, pd.Index(labels, tupleize_cols=False))

    def _scope_in(self, year: int) -> Scope:
        return replace(self.scope, snapshots=self.periods[year], periods=None)

    def _read(self, toolbox: Toolbox, year: int) -> tuple[list[Grid], pd.Index]:
        view, offers = toolbox.in_period(
            year, _idle_unless(self.year <= year, self.offers, toolbox)
        )
        try:
            grids, labels = read_grids(view, offers, self._scope_in(year))
        except UpgradeError as error:
            raise UpgradeError(f"Period {year}: {error}") from error
        return grids, labels.droplevel(0) if toolbox.has_periods else labels

    def _placed(self, grid: Grid, year: int, first_snapshot: int) -> Grid:
        """A candidate's offers that are due are copies of one variant, and the rest of today's."""
        variants = grid.variants
        due = variants.options[self.year[variants.candidate[variants.options]] <= year]
        if len(variants.options) and len(self.periods) > 1:
            candidate = variants.candidate[due] // len(self.periods)
            # An early offer may have reached the end of its lifetime.
            keys = np.stack([variants.branch[due], candidate, variants.active[due]])
            _, first, same = np.unique(keys, True, True, axis=1)
            original = variants.branch.copy()
            original[due] = due[first][same.ravel()]
            variants = replace(variants, original=original)
        return replace(grid, snapshots=grid.snapshots + first_snapshot, variants=variants)

    def dispatch(self, toolbox: Toolbox, candidates: pd.DataFrame) -> Dispatch:
        grids = {year: self._loosest(own[0]) for year, own in self._grids.items()}
        weightings = self.scope.snapshot_weightings
        return toolbox.dispatch_over(
            self.periods, grids, weightings, self.discount, candidates, self.scope.chronological
        )

    def _hours(self, toolbox: Toolbox) -> Floats:
        return toolbox.hours_over(self.periods, self.scope.snapshot_weightings, self.discount)

    def stages(self) -> Iterator[Stage]:
        for year in self.periods:
            rows = np.flatnonzero(self.snapshots.get_level_values(PERIOD) == year)
            yield Stage(year, self.year <= year, self._scope_in(year), rows)

    def beside(self, notes: pd.DataFrame) -> pd.DataFrame:
        return notes.rename(columns={PERIOD: f"{PERIOD} (note)"})

    def dated_breaches(self, table: pd.DataFrame) -> pd.DataFrame:
        pairs = [at if isinstance(at, Dated) else (None, at) for at in table.snapshot]
        table = table.assign(snapshot=pd.Series([at for _, at in pairs], table.index, object))
        years = pd.Series([year for year, _ in pairs], table.index)
        table.insert(table.columns.get_loc("snapshot"), PERIOD, years)
        return table

    def dated(self, plan: Plan, shown: Bools) -> Plan:
        def with_years(table: pd.DataFrame) -> pd.DataFrame:
            table, after_cost = table.copy(), table.columns.get_loc("cost") + 1
            table.insert(after_cost, PERIOD, self.year[shown & bool(len(table))])
            return table

        changes: dict[str, Any] = {p: getattr(plan, p).set_axis(self.snapshots) for p in PROFILES}
        for name in ("dispatch", "controls"):
            changes[name] = {k: f.set_axis(self.snapshots) for k, f in getattr(plan, name).items()}
        return replace(
            plan,
            upgrades=with_years(plan.upgrades),
            closest=with_years(plan.closest),
            reasons=self.dated_breaches(plan.reasons),
            violations=self.dated_breaches(plan.violations),
            **changes,
        )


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


def _dated(given: Any, snapshots: list[Dated]) -> Any:
    """A snapshot's own label stands for it in every period. Others are left as they are."""
    if given is None:
        return None
    spelled: dict[Hashable, list[Dated]] = {}
    for at in snapshots:
        for spelling in {at, at.snapshot, str(at.snapshot)}:
            spelled.setdefault(spelling, []).append(at)
    timed = any(isinstance(at.snapshot, datetime) for at in snapshots)

    def meant(label: Any) -> list[Any]:
        is_time = timed and isinstance(label, str) and label not in spelled
        return spelled.get(pd.to_datetime(label, errors="coerce") if is_time else label, [label])

    labels = [given] if isinstance(given, tuple) and given in spelled else as_list(given)
    return [at for label in labels for at in meant(label)]


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Most of what a reading says about the network is the same in every period."""
    thread, said, package = threading.get_ident(), set(), __name__.partition(".")[0]
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(package)]

    def is_news(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        known = record.getMessage() in said
        said.add(record.getMessage())
        return not known

    for name in names:
        logging.getLogger(name).addFilter(is_news)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(is_news)
