"""Open rings, and the offers that move their open points. PyPSA's lines are their own switches."""

import itertools

import networkx as nx


def _tree(sketch):
    lines = enumerate(sketch.tables["line"][: sketch.size - 1])
    return nx.Graph((row["from_bus"], row["to_bus"], {"line": at}) for at, row in lines)


def _path(sketch, start, end):
    tree = _tree(sketch)
    buses = nx.shortest_path(tree, start, end)
    return [tree.edges[ends]["line"] for ends in itertools.pairwise(buses)]


def _buses_apart(sketch):
    return sketch.pick(*sorted(nx.non_edges(_tree(sketch))))


def _switch(sketch, line, closed):
    for at, row in enumerate(sketch.tables["switch"]):
        if (row["et"], row["element"]) == ("l", line):
            return at
    bus = sketch.tables["line"][line][sketch.pick("from_bus", "to_bus")]
    return sketch.add("switch", bus=bus, element=line, et="l", closed=closed)


def _tie(sketch, start, end):
    if sketch.kind == "pypsa" or sketch.chance(0.2):
        return "line", sketch.line(start, end, in_service=False, normally_open=True)
    return "switch", _switch(sketch, sketch.line(start, end), closed=False)


def _offer_state(sketch, table, row, closed):
    changes = {"closed" if table == "switch" else "in_service": closed}
    for label, option in enumerate(sketch.options):
        if (option.table, option.row, option.changes) == (table, row, changes):
            return label
    return sketch.offer(table, row, **changes)


def _offer_opening(sketch, line):
    if sketch.kind == "pypsa":
        return _offer_state(sketch, "line", line, closed=False)
    return _offer_state(sketch, "switch", _switch(sketch, line, closed=True), closed=False)


def second_substation(sketch):
    root, busbar, bus = sketch.bus(5), sketch.bus(), sketch.integer(1, sketch.size)
    sketch.transformer(root, busbar, 1.5, sketch.tables["trafo"][0]["shift_degree"])
    source = sketch.tables["ext_grid"][0] | {"bus": root, "vm_pu": sketch.uniform(0.99, 1.03)}
    sketch.add("ext_grid", **source)
    sketch.loaded.append(busbar)
    sketch.rings.append((_tie(sketch, busbar, bus), _path(sketch, 0, bus)))


def open_rings(sketch):
    count = sketch.pick(2, 3, 4) if sketch.kind == "large" else sketch.pick(1, 1, 2)
    for _ in range(count - len(sketch.rings)):
        ends = _buses_apart(sketch)
        sketch.rings.append((_tie(sketch, *ends), _path(sketch, *ends)))


def movable_open_points(sketch):
    sketch.scope["radial"] = sketch.chance(0.9)
    for tie, loop in sketch.rings:
        lines = sketch.some(loop, 6 if sketch.kind == "large" else 2)
        openings = [_offer_opening(sketch, line) for line in lines]
        sketch.moves.append((_offer_state(sketch, *tie, closed=True), openings))


def feeder_split(sketch):
    """A new line takes over part of a feeder. `radial` or a rule opens the old one."""
    ends = _buses_apart(sketch)
    new = sketch.offer_branch("line", sketch.line(*ends))
    opening = _offer_opening(sketch, sketch.pick(*_path(sketch, *ends)))
    sketch.moves.append((new, [opening]))
    if sketch.chance(0.6):
        sketch.scope.setdefault("radial", True)
    else:
        together, requires = {"labels": [new, opening]}, {"label": new, "required": opening}
        sketch.rules.append(sketch.pick(("together", together), ("requires", requires)))
