"""Where a tap can come to rest in one case: within its band or at a stop, and within reach."""

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.problem.states import gate_terms
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes, span
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import DOUBT, Tapping
from pypsa_upgrade.relaxations.taps import reach
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

ROUNDS = 2  # one corridor's taps narrow those of the next


def resting_bands(boxes: Boxes) -> tuple[Ints, Ints, Floats]:
    """The living layouts whose controller runs, its sensor, and the squared voltages there."""
    corridors, optional = boxes.corridors, boxes.nodes.optional
    layouts = [
        at
        for at, tap in corridors.tappings.items()
        if boxes.alive[at] and tap.running and not optional[tap.law.sensor]
    ]
    bands = np.zeros((len(layouts), 2))
    for band, at in zip(bands, layouts, strict=True):
        tap = corridors.tappings[at]
        (low, high), (at_top, at_bottom) = _band(boxes, tap), tap.changer.stops(tap.middle)
        band[:] = 0 if at_top else max(low - DOUBT, 0), np.inf if at_bottom else high + DOUBT
    sensors = [corridors.tappings[at].law.sensor for at in layouts]
    return np.array(layouts, int), np.array(sensors, int), bands**2


def _band(boxes: Boxes, tap: Tapping) -> tuple[float, float]:
    corridors = boxes.corridors
    if (steering := corridors.tap_layouts.steering.get(tap.law)) is None:
        return tap.law.band
    own = corridors.grid.variants.branch[corridors.variant] == steering.branch
    members = np.flatnonzero(own & boxes.alive[corridors.layout])
    forms = getattr(corridors.power[members, steering.end], steering.part)
    at = corridors.layout[members]
    least, most = span(forms[:, None], boxes.low[at], boxes.high[at])
    power = (least.min(), most.max()) if len(members) else (0, 0)
    low, high = tap.law.band_around(steering.set_points(*power), tap.changer)
    stored = tap.law.band if steering.gate.opposite.possible else (np.inf, -np.inf)
    return min(low[0], stored[0]), max(high[1], stored[1])


def narrow(boxes: Boxes) -> None:
    """In place, for the boxes of one snapshot."""
    corridors = boxes.corridors
    for round_ in range(ROUNDS + 1):
        if not boxes.possible:
            return
        if round_ == 1 and (passing := reach.passing_boxes(boxes)):
            boxes.passing, boxes.alive = passing, boxes.alive & passing.alive
        at, sensors, bands = resting_bands(boxes)
        low, high = bands.T
        boxes.alive[at] &= (low <= boxes.w_high[sensors, 0]) & (high >= boxes.w_low[sensors, 0])
        own = sensors == corridors.ends[corridors.corridor[at], 1]
        at, (least, most) = at[own], (bands[own] / corridors.ratio_range[at[own], 1, ::-1]).T
        boxes.low[at, 0, 0] = np.maximum(boxes.low[at, 0, 0], least)
        boxes.high[at, 0, 0] = np.minimum(boxes.high[at, 0, 0], most)
        boxes.sweep(1 + (round_ == ROUNDS))


def define_positions(program: Program, boxes: Boxes, columns: Ints) -> Ints:
    """The layouts' columns in this case: a tapped one's own, of which one is the plan's."""
    corridors, columns, base = boxes.corridors, columns.copy(), columns
    tapped = np.array(list(corridors.tappings), int)
    families, first, family = np.unique(corridors.family[tapped], True, True)
    columns[tapped] = program.add_columns(0.0, 1.0 * boxes.alive[tapped], integer=True)
    shares = Terms.of(columns[tapped])
    program.add(
        "Tap-position", shares.into(family, len(families)) - Terms.of(base[tapped[first]]), 0, 0
    )
    program.forbid(base[tapped[first]][np.bincount(family, boxes.alive[tapped]) == 0])
    taps = [corridors.tappings[at] for at in tapped.tolist()]
    needs = [
        (corridors.corridor[at], tap.law.gate if tap.running else tap.law.gate.opposite)
        for at, tap in zip(tapped.tolist(), taps, strict=True)
    ]
    distinct = list(dict.fromkeys(needs))
    holds, today = gate_terms([gate for _, gate in distinct], boxes.nodes.problem.build)
    used = shares.into(np.array([distinct.index(need) for need in needs]), len(distinct))
    program.add("Tap-controller", used - holds, upper=today)
    return columns


def define_bands(
    program: Program, boxes: Boxes, columns: Ints, square: Terms, widening: float
) -> None:
    """Each sensor's squared voltage lies in the band of its tap's layout."""
    at, sensors, bands = resting_bands(boxes)
    corridors, first, corridor = np.unique(boxes.corridors.corridor[at], True, True)
    ends = boxes.w_low[sensors, 0], boxes.w_high[sensors, 0]
    for sign, band, end in zip((-1, 1), bands.T, ends, strict=True):
        inward = Terms.of(columns[at], (sign * (end - band)).clip(0)).into(corridor, len(corridors))
        rows = square[sensors[first]] * sign + inward
        program.add("Tap-band", rows, upper=sign * end[first] + widening)
