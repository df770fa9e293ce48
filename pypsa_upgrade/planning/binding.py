"""The cases in which a plan is confirmed: those that bind it, and a few more."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.physics.limits import CONTROL, readings, worst_offset
from pypsa_upgrade.physics.resupply import NO_TIE
from pypsa_upgrade.physics.study import INTACT, Cases, Situation, Study
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.search.progress import Incumbent

NEAR = 0.005  # of a limit, in p.u. or as a share of it
FEW_SNAPSHOTS = 4  # so few are all confirmed


class Pick(NamedTuple):
    situation: Situation  # with the plan's tie
    row: int


def binding_cases(
    best: Incumbent, plan: PlanData, period_of: Ints, has_time: Callable[[], bool]
) -> tuple[list[Pick], bool]:
    """The tightest first, and whether they are surely all. `period_of` is per snapshot.

    They are the tightest case of each kind of limit, that of each limit that is nearly reached,
    and those that call for an upgrade. Outages that never stood in the search's way are looked at
    only while there is time.
    """
    study, built = best.check.study, best.built
    cases = study.decided(built, study.cases())
    decided = {situation._replace(tie=None): situation for situation in cases}
    watched = {situation._replace(tie=None) for situation in best.check.watched}
    tightest: dict[Hashable, tuple[Floats, np.ndarray]] = {}
    complete = True
    for situation in sorted(cases, key=lambda own: own._replace(tie=None) not in watched):
        if situation.outage == INTACT:
            rows = _extreme_rows(study, situation, built, plan)
        elif situation._replace(tie=None) in watched or has_time():
            rows = cases[situation]
        else:
            complete = False
            continue
        period = period_of[study.grids[situation.grid].snapshots[0]]
        for kind, excess, picks in _worst_rows(study, built, {situation: rows}):
            known, at = tightest.setdefault((period, kind, len(excess)), (excess, picks))
            at[excess > known] = picks[excess > known]
            np.maximum(known, excess, out=known)
    found = [
        (-excess[at], picks[at])
        for excess, picks in tightest.values()
        for at in {int(np.argmax(excess)), *np.flatnonzero(excess > -NEAR).tolist()}
        if excess[at] > -np.inf
    ]
    reasons = (
        Pick(decided[breach.situation], breach.row)
        for breach in best.reasons.values()
        if breach and breach.situation in decided
    )
    near = (pick for _, pick in sorted(found, key=lambda pair: pair[0]))
    return list(dict.fromkeys([*near, *reasons])), complete


def _worst_rows(
    study: Study, built: Bools, cases: Cases
) -> Iterator[tuple[Hashable, Floats, np.ndarray]]:
    """For each side of each kind of limit, every element's largest excess and its case."""
    for situation, circuit, rows, voltage in study.flows(built, cases):
        picks = np.fromiter((Pick(situation, row) for row in rows.tolist()), object)
        for kind, value, low, high, scale in readings(circuit, rows, voltage):
            if kind == CONTROL or not value.size:
                continue
            for side, beyond in enumerate((low - value, value - high)):
                # Rounded, or noise would give each limit that never moves a case of its own.
                excess = np.where(np.isfinite(beyond), beyond / scale, -np.inf).round(7)
                yield (kind, side), excess.max(axis=0), picks[excess.argmax(axis=0)]


def _extreme_rows(study: Study, situation: Situation, built: Bools, plan: PlanData) -> list[int]:
    """The snapshots in which some limit is at its nearest, as far as the plan's tables show it."""
    grid = study.grids[situation.grid]
    rows = np.arange(len(grid.snapshots))
    if grid.has_angle_limits or grid.reactive_range is not None:
        return rows.tolist()
    voltages, loadings = plan.voltages_after.to_numpy(), plan.loadings_after
    own, count = voltages[grid.snapshots], voltages.shape[1]
    column = {branch: at for at, branch in enumerate(loadings.columns)}
    rated = [at for at, branch in enumerate(grid.branches) if branch in column]
    percent = loadings.to_numpy()[grid.snapshots][:, [column[grid.branches[at]] for at in rated]]
    nearness = (
        grid.v_min[:, :count] - own,
        own - grid.v_max[:, :count],
        percent / grid.limits(rows, grid.chosen(built)[rated]),
        worst_offset([grid], voltages)[grid.snapshots, None],
    )
    worst = [np.where(np.isnan(near), -np.inf, near).argmax(axis=0) for near in nearness]
    return np.unique(np.concatenate(worst)).tolist()


def samples(study: Study, built: Bools, period_of: Ints, binding: list[Pick]) -> list[Pick]:
    """Cases that would bind if the network were misread, and so are chosen by the input alone.

    They are each period's snapshots of most and least demand, and for a sound plan, which has
    binding cases, an outage of each kind.
    """
    intact: dict[int, list[tuple[float, Situation, int]]] = {}
    for situation in study.cases(outages=False):
        grid = study.grids[situation.grid]
        demand = grid.power.real.sum(axis=1).tolist()
        own = intact.setdefault(period_of[grid.snapshots[0]], [])
        own += [(total, situation, row) for row, total in enumerate(demand)]
    found = [
        Pick(situation, row)
        for own in intact.values()
        for _, situation, row in (own if len(own) <= FEW_SNAPSHOTS else (max(own), min(own)))
    ]

    def kind_of(situation: Situation) -> tuple[str, str]:
        return study.outages[situation.outage].component, (situation.tie or NO_TIE).component

    kinds = {kind_of(own) for own, _ in binding if own.outage != INTACT}
    for situation, rows in study.decided(built, study.cases(outages=bool(binding))).items():
        if situation.outage != INTACT and kind_of(situation) not in kinds:
            kinds.add(kind_of(situation))
            busiest = np.argmax(abs(study.grids[situation.grid].power[rows]).sum(axis=1))
            found.append(Pick(situation, rows[busiest]))
    return [pick for pick in found if pick not in binding]
