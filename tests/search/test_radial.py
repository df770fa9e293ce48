"""What `radial=True` forbids. Graphs of the toolboxes' own tables give the right answer."""

import numpy as np
import pytest
from grids import KV, add_line, pandapower_chain, pypsa_chain, table
from judges import all_plans, assert_optimum, written
from switched_rings import Rings, graph_of, is_legal, random_rings

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.problem.radiality import define_radiality
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.solvers import solver_named
from pypsa_upgrade.solvers.linear import LinearRelaxation
from pypsa_upgrade.toolboxes import toolbox_for

METHODS = ["auto", "miqcqp"]


def weak_chain(toolbox, start):
    """Bus 2 sags. A line to it from `start` costs 1, and doubling the first line costs 10."""
    if toolbox == "pypsa":
        n = pypsa_chain((4.0, 4.0), band=(0.945, 1.1))
        n.add("Bus", "b3", v_nom=KV)
        n.add("Generator", "other", bus="b3", control="Slack")
        n.add("Line", "tie", bus0=f"b{start}", bus1="b2", r=0.2, x=0.2, s_nom=10, active=False)
        rows = ("Line", "tie", 1.0, {"active": True}), ("Line", "l1", 10.0, {"r": 1.0, "x": 1.0})
        return Rings(n, table(*rows))
    pp, net = pytest.importorskip("pandapower"), pandapower_chain((4.0, 4.0), band=(0.945, 1.1))
    pp.create_ext_grid(net, pp.create_bus(net, KV))
    tie = pp.create_switch(net, 2, add_line(net, start, 2, 0.2, 0.2), "l", closed=False)
    rows = ("switch", tie, 1.0, {"closed": True}), ("line", 0, 10.0, {"parallel": 2})
    return Rings(net, table(*rows))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "cost"), [(0, 10), (1, 1), (3, 10)])
def test_ring_and_path_between_slacks_are_loops_but_parallel_lines_are_not(
    toolbox, method, start, cost
):
    rings = weak_chain(toolbox, start)
    assert_optimum(rings.planned(radial=True, method=method), cost)
    if method == "auto" and start == 0:
        assert_optimum(rings.planned(), 1)


def test_check_and_rows_forbid_the_same_plans_as_the_judge(toolbox):
    """One tie is closed today, and that loop may stay."""
    network, candidates, snapshots, _ = random_rings(toolbox, 3, ties=3, switches=4, upgrades=0)
    network, candidates = written(network, candidates[-1:]), candidates[:-1]
    network.upgrade.add_candidates(candidates)
    problem = Planning(toolbox_for(network), Scope(snapshots, radial=True)).problem()
    rules, program = Rules(problem, solver_named("highs", {}, Clock())), problem.program.copy()
    define_radiality(problem, program)
    verdicts, buses = set(), len(graph_of(network))
    for labels in all_plans(candidates):
        built, after = candidates.index.isin(labels), written(network, candidates.loc[labels])
        if len(graph_of(after)) == buses and is_legal(network, after, radial=False):
            verdicts.add(legal := is_legal(network, after))
            program.fix(problem.build, built)
            assert rules.allow(built) == legal
            assert (LinearRelaxation(program, Clock()).minimise() is not None) == legal
            if not legal:
                rules.cut_off(built, cut := problem.program.copy())
                assert np.all(cut.blocks[-1].terms.at(1.0 * built) > cut.blocks[-1].upper)
    assert verdicts == {True, False}


def test_island_whose_generator_only_stands_in_for_a_slack_may_be_connected():
    rings = weak_chain("pypsa", 3)
    rings.network.generators.loc["other", ["control", "p_set"]] = "PV", 3.0
    assert_optimum(rings.planned(radial=True), 1)
