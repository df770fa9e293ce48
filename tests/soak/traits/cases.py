"""The snapshots and years in which a plan must hold."""

import numpy as np

from traits.units import plants_of

GROWTH = [{2030: 0.75, 2038: 1.05}, {2030: 0.7, 2035: 0.9, 2045: 1.1}, {2030: 1.05, 2034: 0.8}]


def load_cases(sketch):
    """Heavy load, then perhaps heavy generation, and seldom a mix."""
    count, plants = sketch.pick(1, 1, 2, 2, 2, 3), plants_of(sketch)
    spans = [(0.1, 0.4) if plants else (-1.8, 0.4), (-0.8, 1.7)][: count - 1]
    p = [sketch.mva * sketch.random.uniform(*span, len(sketch.loaded)) for span in spans]
    q = [abs(own) * sketch.random.uniform(-0.2, 0.5, len(own)) for own in p]
    for column, others in (("p_mw", p), ("q_mvar", q)):
        sketch.series["load", column] = np.array([sketch.column("load", column), *others])
    if plants:
        sun = [0.05 if count > 1 else 1, 1, 0.5][:count]
        sketch.series["sgen", "p_mw"] = np.outer(sun, sketch.column("sgen", "p_mw"))
    if sketch.kind != "pypsa" and "set points" not in sketch.traits and sketch.chance(0.15):
        swing = sketch.random.uniform(-0.02, 0.02, (count, 1))
        sketch.series["ext_grid", "vm_pu"] = sketch.column("ext_grid", "vm_pu") + swing
    sketch.periods = {0: list(range(count))}


def periods(sketch):
    growth, count = sketch.pick(*GROWTH), min(len(sketch.periods[0]), 2)
    for (table, column), values in sketch.series.items():
        factors = [1 if table == "ext_grid" else factor for factor in growth.values()]
        sketch.series[table, column] = np.vstack([values[:count] * f for f in factors])
    sketch.periods = {y: [at * count + own for own in range(count)] for at, y in enumerate(growth)}
    sketch.scope["discount_rate"] = sketch.pick(0, 0.03, 0.08)


def apparent(sketch):
    sketch.scope["flow_limit"] = "apparent"


def free_dispatch(sketch):
    sketch.scope["dispatch"] = "free"


def corrective(sketch):
    sketch.scope["corrective"] = True
