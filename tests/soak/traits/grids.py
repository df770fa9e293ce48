"""Buses and branches: a tree, its substation, loops, and awkward corners."""


def tree(sketch):
    reach = 6 if sketch.kind == "large" else 3
    feeders = sketch.integer(2, 4) if "feeders" in sketch.traits else 0
    for bus in [sketch.bus() for _ in range(sketch.size)][1:]:
        ends = 0 if bus <= feeders else sketch.integer(max(0, bus - reach), bus), bus
        sketch.line(*(ends if sketch.chance(0.7) else reversed(ends)))
    idle = 0.4 if "idle buses" in sketch.traits else 0
    loaded = [bus for bus in range(1, sketch.size) if not sketch.chance(idle)]
    sketch.loaded += loaded or [sketch.size - 1]


def transformer(sketch):
    # n.pf() starts flat, and so fails across a large shift.
    shift = sketch.pick(0, 30, 150) * (sketch.kind != "pypsa")
    row = sketch.tables["trafo"][sketch.transformer(sketch.bus(5), 0, 1.5, shift)]
    if sketch.chance(0.7):
        sketch.offer("trafo", 0, **sketch.pick({"parallel": 2}, {"sn_mva": 1.6 * row["sn_mva"]}))
    if sketch.chance(0.5):
        sketch.offer("trafo", 0, tap_pos=row["tap_pos"] + sketch.pick(-2, -1, 1, 2))


def three_windings(sketch):
    root, low = sketch.bus(5), sketch.bus(0.5)
    row = {"pfe_kw": 0, "i0_percent": 0, "max_loading_percent": 100.0, "in_service": True}
    for side, bus, share in (("hv", root, 3), ("mv", 0, 2), ("lv", low, 1)):
        row |= {
            f"{side}_bus": bus,
            f"vn_{side}_kv": sketch.kv_at(bus),
            f"sn_{side}_mva": share * sketch.size * sketch.mva,
            f"vk_{side}_percent": 10,
            f"vkr_{side}_percent": 0.3,
        }
    sketch.add("trafo3w", **row, **sketch.tap_changer("hv", "mv"))
    sketch.loaded.append(low)


def slack(sketch):
    stations = sketch.tables["trafo"] + sketch.tables["trafo3w"]
    root = stations[0]["hv_bus"] if stations else 0
    vm, angle = sketch.uniform(0.99, 1.03), sketch.pick(0, 0, 20)
    sketch.add("ext_grid", bus=root, vm_pu=vm, va_degree=angle, in_service=True)


def parallel_transformers(sketch):
    """A second unit, alike or not: running, to be built, on standby, or behind a coupler."""
    units, first = sketch.tables["trafo"], sketch.tables["trafo"][0]
    switched = ["standby", "coupler"] * (sketch.kind in ("small", "large"))
    way = sketch.pick("running", "new", *switched)
    busbar = sketch.bus() if way == "coupler" else 0
    second = sketch.transformer(first["hv_bus"], busbar, 1, first["shift_degree"])
    if sketch.chance(0.6):
        units[second] = first | {"lv_bus": busbar}
    if way == "new":
        sketch.offer_branch("trafo", second, parallel=sketch.pick(1, 1, 2))
    elif way == "standby":
        bus = sketch.pick(first["hv_bus"], 0)
        switch = sketch.add("switch", bus=bus, element=second, et="t", closed=False)
        sketch.offer("switch", switch, closed=True)
    elif way == "coupler":
        sketch.loaded.append(busbar)
        closed = sketch.chance(0.5)
        switch = sketch.add("switch", bus=0, element=busbar, et="b", closed=closed)
        if sketch.chance(0.6):
            sketch.offer("switch", switch, closed=not closed)
    elif sketch.chance(0.5):
        sketch.offer("trafo", second, parallel=2)


def second_level(sketch):
    """A local transformer, with a feeder of its own."""
    busbar, end = sketch.bus(0.5), sketch.bus(0.5)
    unit = sketch.transformer(sketch.integer(1, sketch.size), busbar, 3 / sketch.size)
    sketch.line(busbar, end)
    sketch.loaded.append(end)
    if sketch.chance(0.5):
        sketch.offer("trafo", unit, parallel=2)


def mesh(sketch):
    for _ in range(sketch.integer(1, 5 if sketch.kind == "large" else 3)):
        sketch.line(*sketch.distinct(sketch.size, 2))


def phase_shifter(sketch):
    unit = sketch.transformer(*sketch.distinct(sketch.size, 2), 0.5, sketch.uniform(-3, 3))
    sketch.offer("trafo", unit, shift_degree=sketch.uniform(-4, 4))


def new_loop(sketch):
    for _ in range(sketch.integer(1, 3)):
        sketch.offer_branch("line", sketch.line(*sketch.distinct(sketch.size, 2)))


def negative_x(sketch):
    sketch.pick(*sketch.tables["line"])["x_ohm_per_km"] *= -sketch.uniform(0.2, 1)


def short_line(sketch):
    sketch.pick(*sketch.tables["line"])["length_km"] = 10 ** sketch.uniform(-4, -2)


def self_loop(sketch):
    bus, fused = sketch.integer(sketch.size), sketch.bus()
    sketch.add("switch", bus=bus, element=fused, et="b", closed=True)
    sketch.line(bus, fused)


def open_end(sketch):
    start, end = sketch.distinct(sketch.size, 2)
    sketch.add("switch", bus=end, element=sketch.line(start, end), et="l", closed=False)


def _bus_that_only_a_new_line_reaches(sketch):
    near = far = sketch.bus()
    if sketch.chance(0.4):
        sketch.line(near, far := sketch.bus())
    for end in (near, far)[: sketch.integer(1, 3)]:
        sketch.offer_branch("line", sketch.line(sketch.integer(sketch.size), end))
    return far


def island(sketch):
    sketch.loaded.append(_bus_that_only_a_new_line_reaches(sketch))


def generator_island(sketch):
    bus = _bus_that_only_a_new_line_reaches(sketch)
    if sketch.chance(0.5):
        p, q = sketch.mva * sketch.uniform(0.5, 2), sketch.mva * sketch.uniform(-0.5, 0.5)
        sketch.add("sgen", bus=bus, p_mw=p, q_mvar=q)
    else:
        sketch.generator(bus)


def parallel_lines(sketch):
    lines, first = sketch.tables["line"], sketch.integer(sketch.size - 1)
    ends = lines[first]["from_bus"], lines[first]["to_bus"]
    second = sketch.line(*sketch.pick(ends, ends[::-1]))
    if sketch.chance(0.6):
        lines[second] |= {key: value for key, value in lines[first].items() if "km" in key}
        sketch.twins = [first, second]
    if sketch.chance(0.25):
        sketch.offer_branch("line", second)
        return
    for line, circuits in ((first, 2), (second, 2), (second, 3)):
        sketch.offer("line", line, parallel=circuits)
