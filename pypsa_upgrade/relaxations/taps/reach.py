"""A discrete tap leaves a position only if the voltage there lies outside its band.

On the way to rest no limit need hold, so those voltages have boxes of their own.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Ints
from pypsa_upgrade.physics.control.taps import DiscreteTap
from pypsa_upgrade.relaxations.branch_flow.boxes import Boxes
from pypsa_upgrade.relaxations.branch_flow.tap_layouts import Tapping, Walk, walks_of
from pypsa_upgrade.relaxations.radial.model import CUT, Radial
from pypsa_upgrade.relaxations.radial.slopes import Slopes
from pypsa_upgrade.solvers.terms import Terms

SCALE = 1e3  # of a cut in squared voltage


def _passed(walk: Walk, boxes: Boxes) -> int:
    """How many positions it may leave."""
    w = (boxes.high if walk.side > 0 else boxes.low)[walk.layouts[:-1], 0, 0]
    onward = boxes.alive[walk.layouts[:-1]] & (walk.side * w > walk.edge)
    return int(np.logical_and.accumulate(onward).sum())


def walks(boxes: Boxes) -> Iterator[Walk]:
    """Of the discrete taps that watch their corridor's child."""
    corridors, families = boxes.corridors, dict[int, dict[int, Tapping]]()
    for at, tap in corridors.tappings.items():
        law, child = tap.law, corridors.ends[corridors.corridor[at], 1]
        plain = isinstance(law, DiscreteTap) and law not in corridors.tap_layouts.steering
        if plain and tap.running and law.sensor == child and not boxes.nodes.optional[child]:
            families.setdefault(corridors.family[at], {})[at] = tap
    for own in families.values():
        yield from walks_of(own)


def passing_boxes(boxes: Boxes) -> Boxes | None:
    """For one snapshot. Positions are added until no tap can leave the set."""
    if boxes.nodes.problem.dispatch is not None:  # on the way, a slack may exceed its limits too
        return None
    family, nodes = boxes.corridors.family, boxes.nodes.on_the_way()
    reached = np.isin(family, family[boxes.alive])
    if not (possible := [walk for walk in walks(boxes) if reached[walk.layouts[0]]]):
        return None
    for walk in possible:
        reached[walk.layouts[1:]] = False
    for round_ in itertools.count():
        passing, known = Boxes(nodes, boxes.corridors, boxes.rows, reached, {}), reached.sum()
        passing.sweep(2)  # the inverters' ranges narrow with the voltages
        if not passing.possible:
            return None
        ends = [(walk.layouts, _passed(walk, passing)) for walk in possible]
        for layouts, last in ends:
            if not reached[layouts[last]]:
                reached[layouts[: last + max(1, 2**round_ // 2)]] = True
        if reached.sum() == known:
            break
    for layouts, last in ends:
        passing.alive[layouts[last + 1 :]] = False
    return passing


def cut(
    model: Radial, walk: Walk, step: int, built: Bools, layouts: Ints, voltage: Complexes
) -> None:
    """What a plan must change for the tap to move past this step of its walk.

    The voltages are those of a plan with the tap there, before any controller has acted.
    """
    passing, corridors = model.boxes.passing, model.corridors
    assert passing
    own, form = corridors.corridor[walk.layouts[0]], np.array([-walk.side, 0, 0, 0.0])
    slopes = Slopes(passing, 0, built, layouts, voltage)
    [effect] = slopes.effects(np.array([own]), form[None])
    # Another tap may stand anywhere on its own way.
    least = np.full(corridors.family.max() + 1, np.inf)
    np.minimum.at(least, corridors.family[passing.alive], effect.of_layouts[passing.alive])
    least = np.where(model.boxes.alive & (corridors.corridor != own), least[corridors.family], 0)
    short = form @ slopes.state[own] + effect.constant + walk.edge
    most = np.maximum.reduceat(least, corridors.first[:-1]).sum() + short
    most += effect.of_candidates.value.clip(0).sum()
    if np.isfinite(least).all() and most > 0:
        least[walk.layouts[step + 1 :]] = most
        terms = Terms.of(model.columns[None], least) + effect.of_candidates
        model.program.add(CUT, terms * SCALE, upper=(most - short) * SCALE)
