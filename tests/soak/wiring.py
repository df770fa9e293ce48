"""What is connected to what in a sketch with some changes: supply, loops, outages and ties."""

import itertools

import networkx as nx

BRANCHES = ("line", "trafo", "trafo3w")
SLACKS = "slacks"  # a node that joins them all


def _graph(sketch, changes):
    switches = sketch.rows("switch", changes)
    opened = {(row["et"], row["element"]) for row in switches if not row["closed"]}
    graph = nx.Graph()
    graph.add_node(SLACKS)
    graph.add_edges_from(
        (s["bus"], s["element"]) for s in switches if s["et"] == "b" and s["closed"]
    )
    for table, kind in zip(BRANCHES, ("l", "t", "t3"), strict=True):
        for at, row in enumerate(sketch.rows(table, changes)):
            if row["in_service"] and (kind, at) not in opened:
                ends = (bus for column, bus in row.items() if column.endswith("_bus"))
                graph.add_edges_from(itertools.pairwise(ends))
    sources = sketch.rows("ext_grid", changes)
    graph.add_edges_from((SLACKS, row["bus"]) for row in sources if row["in_service"])
    return graph


def supplied(sketch, changes):
    """In PyPSA, a generator that has an island of its own today is its slack, as in `n.pf()`."""
    graph = _graph(sketch, changes)
    if sketch.kind == "pypsa":
        today = nx.node_connected_component(_graph(sketch, {}), SLACKS)
        units = {row["bus"] for row in sketch.tables["gen"] + sketch.tables["sgen"]}
        graph.add_edges_from((SLACKS, bus) for bus in units - today)
    return nx.node_connected_component(graph, SLACKS)


def is_allowed(sketch, changes):
    """Every load has supply, no bus loses it, and under `radial` nothing closes a loop."""
    if not supplied(sketch, changes) >= {*supplied(sketch, {}), *sketch.loaded}:
        return False
    if not sketch.scope.get("radial"):
        return True
    old, new = _graph(sketch, {}), _graph(sketch, changes)
    closed = {frozenset(ends) for ends in new.edges if not old.has_edge(*ends)}
    return not closed or closed <= set(map(frozenset, nx.bridges(new)))


def is_tree(sketch, changes):
    return nx.is_forest(_graph(sketch, changes))


def _with(changes, element, **values):
    return changes | {element: changes.get(element, {}) | values}


def _ties(sketch, changes):
    for at, row in enumerate(sketch.rows("switch", changes)):
        if not row["closed"]:
            yield ("switch", at), {"closed": True}
    for at, row in enumerate(sketch.rows("line", changes)):
        if row["normally_open"] and not row["in_service"]:
            yield ("line", at), {"in_service": True}


def ways_to_meet(sketch, changes, outage):
    """The states that keep up supply during an outage, or in the intact grid if that is None."""
    if outage is None:
        return [changes]
    left = sketch.rows(outage[0], changes)[outage[1]].get("parallel", 1) - 1
    struck = _with(changes, outage, **{"parallel": left} if left else {"in_service": False})
    resupply = sketch.scope.get("resupply")
    needed = supplied(sketch, changes) if resupply else set(sketch.loaded)
    if supplied(sketch, struck) >= needed:
        return [struck]
    ties = _ties(sketch, changes) if resupply else []
    states = (_with(struck, tie, **closed) for tie, closed in ties if tie != outage)
    return [state for state in states if supplied(sketch, state) >= needed]


def outages(sketch):
    """Those of the scope. With resupply, "n-1" leaves out the stubs of today's grid."""
    if (named := sketch.scope.get("outages", [])) != "n-1":
        return named
    every = [(table, at) for table in BRANCHES for at in range(len(sketch.tables[table]))]
    return [
        own for own in every if not sketch.scope.get("resupply") or ways_to_meet(sketch, {}, own)
    ]
