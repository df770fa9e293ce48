"""Options of devices, set points and lines, and their prices."""

import math

import numpy as np

from traits.units import plants_of, unheld_buses

# Copper is offered until there are about so many plans, but twice at least.

MOST_PLANS = {"small": (16, 64, 200), "pypsa": (12, 48), "large": (math.inf,), "free": (9,)}


def devices(sketch):
    mva, uniform = sketch.mva, sketch.uniform
    tables = ["shunt", "shunt", "load", "storage", *["sgen"] * bool(plants_of(sketch))]
    for table in sketch.some(tables, 4 if sketch.kind == "large" else 2):
        bus = sketch.integer(1, sketch.size)
        if table == "shunt":
            row = sketch.add(table, bus=bus, p_mw=0.0, q_mvar=0.0)
            for _ in range(sketch.pick(1, 1, 2)):
                sketch.offer(table, row, q_mvar=mva * uniform(0.3, 2) * sketch.pick(-1, -1, 1))
        elif table == "storage":
            row = sketch.add(table, bus=bus, p_mw=0.0, q_mvar=0.0, max_e_mwh=mva)
            sketch.offer(table, row, p_mw=mva * uniform(-1, 1), q_mvar=-0.2 * mva)
        else:
            rows = plants_of(sketch) if table == "sgen" else range(len(sketch.loaded))
            sketch.offer(table, sketch.pick(*rows), scaling=uniform(0.2, 0.7))


def set_points(sketch):
    """Of the slack or a generator, or a compensator that is not yet in service."""
    gens = sketch.tables["gen"]
    if not gens or sketch.chance(0.2):
        sketch.offer("ext_grid", 0, vm_pu=sketch.uniform(0.98, 1.05))
    elif sketch.chance(0.5) or not (buses := unheld_buses(sketch)):
        sketch.offer("gen", 0, vm_pu=sketch.uniform(0.98, 1.03))
    else:
        unit = sketch.generator(sketch.pick(*buses))
        limits = {"min_q_mvar": -sketch.mva, "max_q_mvar": 2 * sketch.mva}
        gens[unit] |= {"p_mw": 0.0, "in_service": False, **limits}
        sketch.offer("gen", unit, in_service=True)


def copper(sketch):
    least = len(sketch.options) + 2 * (sketch.kind != "free")
    for line in sketch.random.permutation(len(sketch.tables["line"])).tolist():
        row = sketch.tables["line"][line]
        if not row["in_service"]:
            continue
        for _ in range(sketch.integer(1, 3)):
            r = row["r_ohm_per_km"] * sketch.uniform(0.3, 0.7)
            thicker = {"r_ohm_per_km": r, "uprating": sketch.uniform(1.2, 2)}
            better = sketch.pick({"parallel": 2}, {"parallel": 3}, thicker, {"uprating": 1.5})
            sketch.offer("line", line, **better)
        if "worse options" in sketch.traits and sketch.chance(0.5):
            worse = sketch.pick(
                {"x_ohm_per_km": row["x_ohm_per_km"] * sketch.uniform(1.5, 4)},
                {"length_km": row["length_km"] * 2},
                {"c_nf_per_km": sketch.nanofarad(row["from_bus"], 0.5, 2)},
            )
            sketch.offer("line", line, **worse)
        if "removals" in sketch.traits and sketch.chance(0.4):
            sketch.offer("line", line, in_service=False)
    most = sketch.pick(*MOST_PLANS[sketch.kind])
    while len(sketch.options) > least and math.prod(len(s) + 1 for s in sketch.sites()) > most:
        sketch.options.pop()


def reprice(sketch, factors):
    sketch.options = [
        option._replace(cost=float(option.cost * factor))
        for option, factor in zip(sketch.options, factors, strict=True)
    ]


def extreme_prices(sketch):
    """From about 1e-6 to 1e12."""
    mixed = 10.0 ** sketch.random.integers(-7, 10, len(sketch.options))
    factors = sketch.pick(1e-7, 1e-4, 1e6, 1e12 / 150, mixed, mixed)
    reprice(sketch, np.broadcast_to(factors, mixed.shape))


def zero_prices(sketch):
    reprice(sketch, sketch.random.random(len(sketch.options)) >= 0.3)


def idle_generator(sketch):
    """It holds a voltage only once it is built, as a STATCOM does."""
    for bus in sketch.some(unheld_buses(sketch), 1):
        row = sketch.generator(bus)
        sketch.tables["gen"][row] |= {"in_service": False, "p_mw": 0.0}
        sketch.offer("gen", row, in_service=True)
