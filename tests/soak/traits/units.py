"""What draws and feeds power, and how `runpp` is to treat it."""

import numpy as np

ZIP_SHARES = {
    "const_z_p_percent": 30,
    "const_i_p_percent": 30,
    "const_z_q_percent": 50,
    "const_i_q_percent": 20,
}


def unheld_buses(sketch):
    held = {row["bus"] for row in sketch.tables["ext_grid"] + sketch.tables["gen"]}
    return [bus for bus in range(1, sketch.size) if bus not in held]


def second_slack(sketch):
    shift = sum(row["shift_degree"] for row in sketch.tables["trafo"][:1])
    angle = sketch.tables["ext_grid"][0]["va_degree"] - shift + sketch.uniform(-1, 1)
    bus, vm = sketch.integer(1, sketch.size), sketch.uniform(0.99, 1.02)
    sketch.add("ext_grid", bus=bus, vm_pu=vm, va_degree=angle, in_service=True)


def voltage_control(sketch):
    for bus in sketch.some(unheld_buses(sketch), 2):
        sketch.generator(bus)


def shunt(sketch):
    p, q = sketch.mva * sketch.uniform(0, 0.2), sketch.mva * sketch.uniform(-2, 2)
    sketch.add("shunt", bus=sketch.integer(1, sketch.size), p_mw=p, q_mvar=q)


def ward(sketch):
    powers = dict.fromkeys(["qs_mvar", "pz_mw", "qz_mvar"], sketch.mva / 10)
    source = {"r_ohm": sketch.ohm, "x_ohm": 4 * sketch.ohm, "vm_pu": 1.0}
    bus = sketch.integer(1, sketch.size)
    sketch.add("xward", bus=bus, ps_mw=0.3 * sketch.mva, **powers, **source)


def loads(sketch):
    for bus in sketch.loaded:
        p = sketch.mva * sketch.uniform(0.3, 1.7)
        shares = ZIP_SHARES if "zip loads" in sketch.traits and sketch.chance(0.6) else {}
        sketch.add("load", bus=bus, p_mw=p, q_mvar=p * sketch.uniform(-0.2, 0.5), **shares)


def plants(sketch):
    for _ in range(sketch.integer(1, 7 if sketch.kind == "large" else 4)):
        bus, p = sketch.integer(1, sketch.size), sketch.mva * sketch.uniform(1, 3)
        scaling = sketch.pick(1.0, 1.0, 0.8)
        sketch.add("sgen", bus=bus, p_mw=p, q_mvar=0.0, sn_mva=1.1 * p, scaling=scaling)


def plants_of(sketch):
    return [at for at, row in enumerate(sketch.tables["sgen"]) if "sn_mva" in row]


def reactive_limits(sketch):
    sketch.flow_options["enforce_q_lims"] = True
    for row in sketch.tables["gen"]:
        for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
            row[column] = sign * sketch.mva * sketch.uniform(0.2, 2.5)
            if sketch.chance(0.2):
                row[column] = np.nan


def distributed_slack(sketch):
    sketch.flow_options["distributed_slack"] = True
    may_stand_alone = {"outages", "resupply", "removals"} & sketch.traits  # runpp then needs one
    for row in sketch.tables["ext_grid"]:
        row["slack_weight"] = sketch.pick(0, 1, 1, 0.5) or float(bool(may_stand_alone))
    for row in sketch.tables["gen"]:
        row["slack_weight"] = sketch.uniform(0.2, 2)


def free_the_units(sketch):
    """Limits and costs for every source, and two more units that can relieve the grid."""
    mva, uniform = sketch.mva, sketch.uniform

    def free(table, row, p, q, price, curvature=0.0):
        names = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
        sketch.tables[table][row] |= zip(names, mva * np.array([*p, *q]), strict=True)
        if table != "ext_grid":
            sketch.tables[table][row]["controllable"] = True
        costs = {"cp1_eur_per_mw": price / mva, "cp2_eur_per_mw2": curvature / mva**2}
        sketch.add("poly_cost", element=row, et=table, **costs)

    if "on-load tap" in sketch.traits:
        for at, row in enumerate(sketch.tables["trafo"]):
            row["controllable"] = at == 0
    if "outages" not in sketch.scope:
        sketch.scope.pop("corrective", None)
    ample = -20.0 * sketch.size, 20.0 * sketch.size
    for row in range(len(sketch.tables["ext_grid"])):
        free("ext_grid", row, ample, ample, uniform(20, 40))
    for row in range(len(sketch.tables["gen"])):
        q = -uniform(1, 3), uniform(1, 3)
        free("gen", row, (0, 2), q, uniform(10, 200), uniform(0, 10))
    for _ in range(2):
        row = sketch.add("sgen", bus=sketch.integer(1, sketch.size), p_mw=0.0)
        p, q = (0, uniform(0.3, 3)), (-uniform(0, 0.4), uniform(0, 0.4))
        free("sgen", row, p, q, uniform(60, 400) if sketch.chance(0.6) else uniform(-50, 10))
