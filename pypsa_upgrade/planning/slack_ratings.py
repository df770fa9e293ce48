"""A power flow lets the slack give whatever an outage takes. This says where no unit could."""

import logging

import numpy as np

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import TOLERANCE, slack_reading
from pypsa_upgrade.physics.study import INTACT, Cases, Study

logger = logging.getLogger(__name__)

MOST_ROWS = 24  # of one outage: half with the most demand, and half with the least


def warn_of_slacks(study: Study, built: Bools, clock: Clock) -> None:
    """Each by its worst case. Under corrective security their ratings are limits."""
    if study.corrective or not study.modelled or study.grids[0].slack_share is not None:
        return
    worst: dict[Element, tuple[float, str]] = {}
    for number, (situation, rows) in enumerate(_cases(study).items()):
        if number and clock.overdue:
            break
        for _, circuit, own, voltage in study.flows(built, {situation: rows}):
            grid, reading = circuit.grid, slack_reading(circuit, own, voltage)
            # To fall below a least output is no matter of the rating.
            reading = reading._replace(low=np.minimum(reading.low, -reading.high))
            row, node = np.nonzero(reading.excess > TOLERANCE)
            units = {slack.node: slack.unit for slack in grid.slack_units}
            for at, place, limit in zip(row, node, reading.broken_bound(row, node), strict=True):
                power, snapshot = reading.value[at, place], study.snapshots[grid.snapshots[own[at]]]
                text = f"{power:.6g} MW (limit {limit:g}) in snapshot {snapshot} with {grid.outage}"
                found = abs(power - limit), text
                unit = units[int(place)]
                worst[unit] = max(worst.get(unit, found), found)
    for unit, (_, text) in worst.items():
        logger.warning(
            "The slack %s exceeds its rating: it gives %s out. Only corrective=True keeps it "
            "within its limits.",
            unit,
            text,
        )


def _cases(study: Study) -> Cases:
    """Outages of units come first."""
    rated = [u for grid in study.grids for u in grid.slack_units if np.isfinite(u.high).any()]
    if not (rated or study.operation):
        return {}
    cases = {s: np.array(rows) for s, rows in study.cases().items() if s.outage != INTACT}
    found: Cases = {}
    for situation in sorted(cases, key=lambda own: bool(study.struck_branches(own))):
        rows, grid = cases[situation], study.grids[situation.grid]
        if len(rows) > MOST_ROWS:
            struck = grid if study.struck_branches(situation) else study.grid(situation)
            demand = struck.power[rows].real.sum(axis=1)
            demand += sum(unit.given[rows] for unit in grid.slack_units)
            rows = rows[np.roll(np.argsort(demand), MOST_ROWS // 2)[:MOST_ROWS]]
        found[situation] = rows.tolist()
    return found
