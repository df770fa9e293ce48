"""pandapower's controllers, as rows that `controllers` makes objects of. Half are on offer."""

from traits.units import plants_of


def _add(sketch, law, *arguments, offered=0.5, **settings):
    bought = sketch.chance(offered)
    row = sketch.add(
        "controller", law=law, arguments=arguments, settings=settings, in_service=not bought
    )
    sketch.scope["run_control"] = True
    if bought or sketch.chance(0.3 * offered):
        sketch.offer("controller", row, in_service=bought)
    return row


def _tap_law(sketch):
    low = sketch.uniform(0.98, 1.03)
    if sketch.chance(0.6):
        return "DiscreteTapControl", (low, low + sketch.uniform(0.015, 0.035))
    return "ContinuousTapControl", (low + 0.01, sketch.pick(1e-3, 1e-3, 5e-3))


def _compounding(sketch):
    """The set point of the first unit rises with its load."""
    law = sketch.pick("ContinuousTapControl", "tap_control_from_step")
    tap = _add(sketch, law, 0, 1.0, offered=0, tol=3e-3)
    mw = sketch.size * sketch.mva
    curve = [-mw, 0, mw], [0.98, 1.0, 1.03]
    _add(sketch, "compounding", tap, *curve, order=sketch.pick(-1, 1))


def tap_control(sketch):
    law, band = _tap_law(sketch)
    if sketch.tables["trafo3w"]:
        _add(sketch, law, 0, *band, side="mv", element="trafo3w")
        return
    rows = sketch.tables["trafo"]
    units = [  # all but phase shifters, and those that the network lacks
        at
        for at, row in enumerate(rows)
        if sketch.kv_at(row["hv_bus"]) > sketch.kv_at(row["lv_bus"])
        and ("trafo", at) not in sketch.unbuilt
    ]
    if sketch.chance(0.2):
        rows[units[-1]]["tap_step_percent"] = sketch.pick(-1.25, 1.0)
    if sketch.chance(0.3):
        rows[units[-1]] |= {"tap_min": -2, "tap_max": 2}
        sketch.options = [_within_end_stops(option, units[-1]) for option in sketch.options]
    if sketch.chance(0.12):
        _compounding(sketch)
    elif len(units) > 1 and sketch.chance(0.3):
        _add(sketch, law, units, *band)
    else:
        for unit in units[: sketch.pick(1, 3, 3, 3)]:
            _add(sketch, law, unit, *band)
            if sketch.chance(0.3):
                law, band = _tap_law(sketch)


def _within_end_stops(option, unit):
    if option[:2] != ("trafo", unit) or "tap_pos" not in option.changes:
        return option
    return option._replace(changes={"tap_pos": min(max(option.changes["tap_pos"], -2), 2)})


def shunt_control(sketch):
    bus, q = sketch.integer(1, sketch.size), sketch.mva * sketch.uniform(0.1, 0.4)
    steps = {"step": sketch.pick(0, 0, 2), "max_step": sketch.pick(2, 5)}
    row = sketch.add("shunt", bus=bus, p_mw=0.0, q_mvar=q * sketch.pick(-1, -1, 1), **steps)
    watched = sketch.pick(None, None, sketch.integer(1, sketch.size))
    level, tolerance = sketch.uniform(0.97, 1.03), sketch.pick(0.006, 0.012)
    _add(sketch, "DiscreteShuntController", row, level, watched, tol=tolerance)


def inverter_control(sketch):
    plants = plants_of(sketch)
    for group in filter(None, [plants] if sketch.chance(0.5) else [plants[:1], plants[1:]]):
        knee, q = sketch.uniform(0.98, 1.03), sketch.uniform(0.2, 0.45)
        volts = [knee - 0.07, knee - 0.03, knee, knee + 0.04]
        model = sketch.pick(
            *[("QModelQVCurve", {"vm_points_pu": volts, "q_points_pu": [q, 0, 0, -q]})] * 4,
            ("QModelCosphiPCurve", {"p_points_pu": [0, 0.5, 1], "cosphi_points": [1, 1, -0.9]}),
            (sketch.pick("QModelCosphiP", "QModelCosphiPQ"), -0.95),
        )
        # A coarse tolerance rests off the curve, and in fewer power flows.
        tolerance = sketch.pick(1e-6, 1e-3 * sketch.mva, 1e-2 * sketch.mva, 1e-2 * sketch.mva)
        damping = sketch.pick(2, 1.25)
        _add(sketch, "inverter", group, *model, max_q_error=tolerance, damping_coef=damping)


def own_controller(sketch):
    plant = plants_of(sketch)[0]
    _add(sketch, "curtailment", plant, sketch.uniform(0.98, 1.03), 0.5 * sketch.mva)
