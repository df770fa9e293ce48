"""Every trait that a random study may have, and how a study is drawn from them.

To add one, write a function that adds to a `Sketch`, and give it a row in `TRAITS`.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from sketch import Sketch

from traits import cases, controls, grids, offers, switching, units

EVERY = ("small", "pypsa", "large", "free")
FIXED = ("small", "pypsa", "large")
PANDAPOWER = ("small", "large")
ENUMERATED = ("small", "pypsa")
RADIAL_SHARE = 0.45  # these get no trait that meshes; some of the others draw none


class Trait(NamedTuple):
    step: Callable | str  # or only a name, which other steps look for
    share: float
    kinds: Collection[str] = EVERY
    needs: Collection[str] = ()
    unless: Collection[str] = ()  # what the planner refuses beside it, or the toolbox cannot do
    meshes: bool = False  # or holds a voltage, which also ends a plain tree

    @property
    def name(self):
        return self.step if isinstance(self.step, str) else self.step.__name__.replace("_", " ")


# In the order in which they add to the sketch.
TRAITS = [
    Trait("heavy", 0.1, ENUMERATED),
    Trait("charging", 0.2),
    Trait("idle buses", 0.15),
    Trait("feeders", 0.4),
    Trait("unbuilt branches", 0.6),
    Trait(grids.tree, 1),
    Trait(grids.transformer, 0.3),
    Trait(grids.three_windings, 0.07, PANDAPOWER, unless=["transformer"]),
    Trait(grids.slack, 1),
    Trait(grids.parallel_transformers, 0.18, needs=["transformer"]),
    Trait(grids.second_level, 0.08, FIXED),
    Trait(units.second_slack, 0.15, [*PANDAPOWER, "free"], meshes=True),
    Trait(units.voltage_control, 0.25, meshes=True),
    Trait(grids.mesh, 0.65, meshes=True),
    Trait(grids.phase_shifter, 0.15, meshes=True),
    Trait(grids.new_loop, 0.3, meshes=True),
    Trait(units.shunt, 0.2),
    Trait(units.ward, 0.06, PANDAPOWER, meshes=True),
    Trait(grids.negative_x, 0.12),
    Trait(grids.short_line, 0.12, FIXED),
    Trait(grids.self_loop, 0.06, PANDAPOWER, meshes=True),
    Trait(grids.open_end, 0.08, [*PANDAPOWER, "free"]),
    Trait(grids.island, 0.13),
    Trait(grids.generator_island, 0.13, FIXED, meshes=True),
    Trait(grids.parallel_lines, 0.22),
    Trait(switching.second_substation, 0.12, PANDAPOWER, needs=["transformer"]),
    Trait(switching.open_rings, 0.1),
    Trait(switching.movable_open_points, 0.25, FIXED, needs=["open rings"]),
    Trait(switching.feeder_split, 0.1, FIXED),
    Trait("zip loads", 0.1, PANDAPOWER),
    Trait(units.loads, 1),
    Trait(units.plants, 0.15, FIXED),
    Trait(units.reactive_limits, 0.12, PANDAPOWER, ["voltage control"], ["zip loads"], True),
    Trait(
        units.distributed_slack,
        0.1,
        PANDAPOWER,
        needs=["voltage control"],
        unless=["ward", "second substation"],
        meshes=True,
    ),
    Trait(offers.devices, 0.25, FIXED),
    Trait(offers.set_points, 0.12, PANDAPOWER),
    Trait(controls.tap_control, 0.22, PANDAPOWER, unless=["heavy"]),
    Trait(controls.shunt_control, 0.07, PANDAPOWER, unless=["heavy"]),
    Trait(controls.inverter_control, 0.11, PANDAPOWER, ["plants"], ["heavy"]),
    Trait(controls.own_controller, 0.015, ["small"], ["plants"], ["heavy", "inverter control"]),
    Trait(offers.idle_generator, 0.35, ["free"], meshes=True),
    Trait("worse options", 0.25),
    Trait("removals", 0.15, [*ENUMERATED, "free"], meshes=True),
    Trait(offers.copper, 1),
    Trait(offers.extreme_prices, 0.2, ENUMERATED),
    Trait(offers.zero_prices, 0.15),
    Trait(cases.load_cases, 1, FIXED),
    Trait(cases.periods, 0.17, FIXED),
    Trait(cases.apparent, 0.15, FIXED),
    Trait(cases.free_dispatch, 1, ["free"]),
    Trait("on-load tap", 0.3, ["free"], needs=["transformer"]),
    Trait(cases.corrective, 0.35, ["free"], needs=["outages", "mesh"], meshes=True),
    # Fitted to the target plan, in `criteria` and `limits`.
    Trait("outages", 0.17, FIXED),
    Trait("unit outages", 0.07, FIXED, needs=["plants"]),
    Trait("resupply", 0.15, FIXED, needs=["open rings"], unless=["generator island"]),
    Trait("rules", 0.25, [*ENUMERATED, "free"]),
    Trait("drop and rise", 0.18, FIXED),
    Trait("angle limits", 0.1, FIXED),
    Trait("wide bands", 0.1, FIXED),
    Trait("losses", 0.25, FIXED),
    Trait("site cost", 0.08, ENUMERATED),
    Trait("scenarios", 0.09, ENUMERATED, needs=["periods"]),
    Trait("own check", 0.06, ["small"]),
    # What the network has been through, in `history`.
    Trait("profiles", 0.12, PANDAPOWER),
    Trait("run", 0.25, FIXED),
    Trait("edited", 0.15, PANDAPOWER),
    Trait("saved", 0.07, FIXED, unless=["own controller"]),
]


def draw_traits(random, kind):
    radial = random.random() < RADIAL_SHARE
    able = [t for t in TRAITS if kind in t.kinds and not (radial and t.meshes)]
    drawn = [trait for trait in able if random.random() < trait.share]
    names = {name for trait in drawn for name in (trait.name, *trait.needs)}
    if "tap control" in names and "three windings" not in names:
        names.add("transformer")
    for trait in drawn:
        if names.intersection(trait.unless):
            names.remove(trait.name)
    return names


def draw_sketch(random, kind, names):
    """A grid, its load cases and its options. The limits are still generous."""
    sketch = Sketch(random, kind, names)
    for trait in TRAITS:
        if trait.name in names and callable(trait.step):
            trait.step(sketch)
    return sketch
