"""Dives alone, with no bound to correct them, against enumeration and the toolboxes."""

import numpy as np
import pytest
from grids import KV, Study, add_line, pandapower_chain, pypsa_chain, table
from judges import assert_holds, cheapest

from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.effects import Effects
from pypsa_upgrade.search.heuristics.dives import continuous_dive, neighbourhood_dives
from pypsa_upgrade.search.heuristics.dives.dive import Dive
from pypsa_upgrade.toolboxes import toolbox_for

pytestmark = pytest.mark.once


def planned_by(network, *steps, **arguments):
    with strategy.only(*steps):
        return network.upgrade.optimize(**arguments)


def braess():
    """A little more of l1 relieves the direct line. Twice l1 makes l2 the tighter bottleneck."""
    n = pypsa_chain((0.0, 12.0), r=0.02, x=1.0, s_nom=20)
    n.lines.loc["l2", "s_nom"] = 3.5
    n.add("Line", "direct", bus0="b0", bus1="b2", r=0.02, x=1.0, s_nom=6.6)
    n.generators["marginal_cost"] = 10.0
    n.add("Generator", "diesel", bus="b2", p_nom=10, marginal_cost=60)
    return n


def test_dive_rounds_down_where_a_circuit_hurts():
    n = braess()
    today = n.copy().upgrade.optimize(dispatch="free", mip_gap=0.5)
    n.upgrade.add_candidates(table(("Line", "l1", 1.0, {"num_parallel": 2})))
    plan = planned_by(n, continuous_dive.run, dispatch="free")
    assert plan.upgrades.empty
    assert plan.objective == pytest.approx(today.objective, rel=1e-5)
    assert_holds(n, plan)


def test_idle_upgrades_are_left_out_under_free_dispatch():
    def build_everything(search):
        dive, built = Dive(search), ~search.study.nothing
        assert dive.offer(built, dive.solve(dive.start, dive.settled(built, dive.site)))

    n = pypsa_chain((6.0, 3.0, 3.0), r=0.2, x=0.2)  # 12 MW overload l1 alone
    n.generators["marginal_cost"] = 10.0
    doubled = [("Line", name, 5.0, {"num_parallel": 2}) for name in n.lines.index]
    n.upgrade.add_candidates(table(*doubled))
    plan = planned_by(n, build_everything, neighbourhood_dives.run, dispatch="free")
    assert plan.upgrades["name"].tolist() == ["l1"]
    assert_holds(n, plan)


def sagging():
    """The far bus is at 0.947 p.u."""
    net = pandapower_chain((3.3, 3.3), band=(0.96, 1.05))
    return net, [("line", line, 30.0 + line, {"parallel": 2}) for line in net.line.index]


def shunts(pp):
    """The reactor is cheap, and the largest bank is the cheapest for each Mvar."""
    net, copper = sagging()
    at = pp.create_shunt(net, 2, 0.0)
    sizes = {-0.3: 2.0, -2.0: 5.0, -6.0: 6.0, 2.0: 3.0}
    return net, copper + [("shunt", at, cost, {"q_mvar": q}) for q, cost in sizes.items()]


def set_points(pp):
    net, copper = sagging()
    levels = {0.98: 1.0, 1.005: 1.0, 1.02: 2.0, 1.04: 3.0}
    return net, copper + [("ext_grid", 0, cost, {"vm_pu": v}) for v, cost in levels.items()]


def switch_to_close(pp):
    net, copper = sagging()
    at = pp.create_switch(net, 2, add_line(net, 0, 2), "l", closed=False)
    return net, [*copper, ("switch", at, 1.0, {"closed": True})]


def switch_to_open(pp):
    net = pandapower_chain((2.0, 2.0))
    weak = add_line(net, 0, 2, mva=1.2)
    at = pp.create_switch(net, 2, weak, "l")
    return net, [("line", weak, 9.0, {"parallel": 3}), ("switch", at, 1.0, {"closed": False})]


def three_windings(pp):
    net = pandapower_chain((0.5, 0.5))
    buses = pp.create_buses(net, 2, [10.0, 0.4], min_vm_pu=0.9, max_vm_pu=1.1)
    data = KV, 10.0, 0.4, 3, 2, 1, 6, 5, 7, 0.3, 0.3, 0.3, 4, 0.2, 30, 150
    at = pp.create_transformer3w_from_parameters(net, 2, *buses, *data)
    pp.create_loads(net, buses, [2.3, 0.9], 0.1)
    options = {
        2.0: {"sn_lv_mva": 2.0},
        3.0: {"sn_hv_mva": 5.0},
        5.0: {"sn_hv_mva": 4.0, "sn_mv_mva": 3.0},
        6.0: {"sn_hv_mva": 8.0, "sn_mv_mva": 6.0},
    }
    return net, [("trafo3w", at, cost, changes) for cost, changes in options.items()]


@pytest.mark.parametrize(
    "make", [shunts, set_points, switch_to_close, switch_to_open, three_windings]
)
def test_candidates_that_change_no_branch_or_several(pp, make):
    net, rows = make(pp)
    net.upgrade.add_candidates(candidates := table(*rows))
    plan = planned_by(net, continuous_dive.run, neighbourhood_dives.run)
    assert plan.cost == cheapest(Study(net, candidates)) > 0
    assert_holds(net, plan)


def test_effects_of_a_shunt(pp):
    net, rows = shunts(pp)
    net.upgrade.add_candidates(table(*rows))
    effects = Effects(Planning(toolbox_for(net), Scope()).study)
    quarter_of_the_largest = np.array([0, 0, 0, 0, 0.25, 0])
    assert effects.reaching(quarter_of_the_largest, 1e-3)[2:].tolist() == [False, True, True, False]
    assert effects.reinforcing.tolist() == [True, True, False, False, False, False]
    assert effects.distances(0).tolist() == [0, 1, 2]


def test_a_dive_ends_at_its_first_plan_if_that_is_within_the_gap(pp, monkeypatch):
    monkeypatch.setattr(Dive, "rounded", lambda *_: pytest.fail("it dived on"))

    def on_every_case(search):
        search.check.watch_also(search.study.cases())
        continuous_dive.run(search)

    net = pandapower_chain()
    pp.runpp(net, numba=False)
    net.line["max_i_ka"] = 0.8 * net.res_line.i_ka
    net.upgrade.add_candidates(table(*(("line", at, 1, {"parallel": 2}) for at in net.line.index)))
    plan = planned_by(net, on_every_case, mip_gap=1)
    assert plan.cost == len(net.line)
