"""A building site is paid for once for each connected stretch of lines, against enumeration."""

import itertools
from contextlib import nullcontext
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import add_line, chain, pandapower_chain, pypsa_chain, soaked, table
from judges import TOLERANCE, all_plans, assert_holds, excess, written

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search import strategy

pytestmark = pytest.mark.once


def stretches(ends):
    return nx.number_connected_components(nx.Graph(list(map(tuple, ends))))


def feeder(meshed, seed):
    """Five lines in a row, of which two are too weak; and one that closes a loop."""
    random = np.random.default_rng(seed)
    net = pandapower_chain(random.uniform(1, 2, 5), r=1.0, x=1.0, mva=20.0)
    for start, end in [(1, 3)] * meshed:
        add_line(net, start, end, 3.0, 3.0, mva=20.0)
    pytest.importorskip("pandapower").runpp(net, numba=False)
    weak = [0, 4] if meshed else [0, 2]
    net.line.loc[weak, "max_i_ka"] = 0.9 * net.res_line.i_ka[weak]
    net.bus["min_vm_pu"] = net.res_bus.vm_pu.min() + random.uniform(0, 0.005)
    return net, table(
        *(("line", at, random.uniform(3, 9), {"parallel": 2}) for at in net.line.index)
    )


@pytest.mark.parametrize(
    ("meshed", "seed"), [(False, 0), (True, 0), *soaked(*itertools.product([0, 1], range(1, 5)))]
)
def test_site_cost_equals_enumeration(pp, meshed, seed):
    net, offers = feeder(meshed, seed)

    def total(labels):
        ends = net.line.loc[offers["name"][labels], ["from_bus", "to_bus"]].to_numpy()
        return offers.cost[labels].sum() + 20 * stretches(ends)

    plans = sorted(all_plans(offers), key=total)
    best = next(p for p in plans if excess(written(net, offers.loc[p])) <= TOLERANCE)
    net.upgrade.add_candidates(offers)
    net.upgrade.add_site_cost(20)
    for seam, method in (
        (nullcontext(), "auto"),
        (strategy.bounds_only(), "auto"),
        (nullcontext(), "miqcqp"),
    ):
        with seam:
            plan = net.upgrade.optimize(method=method)
        assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", best)
        assert plan.objective == pytest.approx(total(best))
        assert plan.cost == pytest.approx(offers.cost[best].sum())
    assert_holds(net, plan)


def test_stretches_are_counted_on_a_mesh_with_twin_lines():
    """The model alone, for any set of lines."""
    n, random = pypsa.Network(), np.random.default_rng(0)
    ends = np.array([*nx.petersen_graph().edges, (0, 1), (9, 10), (10, 11), (11, 9)]).astype(str)
    n.add("Bus", np.unique(ends), v_nom=20, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    n.add("Generator", "grid", bus="0", control="Slack")
    n.add("Line", list(map(str, range(len(ends)))), bus0=ends[:, 0], bus1=ends[:, 1], x=1, s_nom=1)
    n.upgrade.add_candidates(table(*(("Line", at, 0.0, {"s_nom": 2}) for at in n.lines.index)))
    n.upgrade.add_site_cost(1)
    n.upgrade.optimize()
    chosen = n.model.add_constraints(n.model["Upgrade-build"] == 0, name="chosen")
    for share in np.linspace(0.1, 1, 12):
        worked = random.random(len(ends)) < share
        chosen.rhs = chosen.rhs.copy(data=1.0 * worked)
        n.model.solve("highs", io_api="direct", output_flag=False)
        assert n.model.objective.value == pytest.approx(stretches(ends[worked]))


def test_each_period_pays_for_its_own_sites():
    n = pypsa_chain((1.0, 1.0), r=0.1, x=0.1)
    n.set_snapshots(["early", "late"])
    n.loads_t.p_set = pd.DataFrame({"d1": [6.0, 1.0], "d2": [6.0, 12.0]}, n.snapshots)
    n.upgrade.add_candidates(table(*(("Line", at, 10, {"s_nom": 20}) for at in ("l1", "l2"))))
    scope = {"periods": {2030: ["early"], 2031: ["late"]}, "discount_rate": 0.25}
    for price, years, objective in ((1, [2030, 2031], 11 + 11 * 0.8), (5, [2030, 2030], 25)):
        n.upgrade.add_site_cost(price)
        plan = n.upgrade.optimize(**scope)
        assert (plan.status, plan.upgrades.period.tolist()) == ("optimal", years)
        assert plan.objective == pytest.approx(objective)
    assert n.upgrade.rules.limit.tolist() == [5]


def test_new_lines_are_work_but_switching_and_what_is_built_are_not():
    n = pypsa_chain((1.0, 1.0, 1.0, 1.0))
    n.add("Line", "tie", bus0="b3", bus1="b4", x=1, s_nom=9, active=False)
    n.lines["normally_open"] = ~n.lines.active
    new = {"bus0": "b0", "bus1": "b1", "x": 1.0, "s_nom": 9.0}
    n.upgrade.add_candidates(table(("Line", "tie", 1, {"active": True}), ("Line", "new", 2, new)))
    n.upgrade.add_at_least(2, [0, 1])
    n.upgrade.add_site_cost(10)
    n.upgrade.apply(plan := n.upgrade.optimize())
    assert plan.objective == pytest.approx(13)
    assert n.upgrade.optimize().objective == 0


@pytest.mark.soak
def test_site_cost_under_free_dispatch():
    n = chain("pypsa")
    n.generators["marginal_cost"] = 1.0
    without = n.upgrade.optimize(dispatch="free")
    n.upgrade.add_site_cost(3)
    plan = n.upgrade.optimize(dispatch="free")
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x2"])
    assert plan.objective == pytest.approx(without.objective + 3, rel=1e-4)


@pytest.mark.parametrize("price", [-1, np.nan, np.inf, "7", None, True])
def test_bad_prices(price):
    n = chain("pypsa")
    with pytest.raises(UpgradeError, match=f"site cost: the price .* not {price!r}"):
        n.upgrade.add_site_cost(price)
    assert n.upgrade.rules.empty


def test_stored_format_4_opens():
    n = pypsa.Network(Path(__file__).parents[1] / "data" / "version-4-rules.nc")
    assert n.upgrade.rules.kind.tolist() == ["at_least", "site_cost"]
    assert n.upgrade.optimize().objective == pytest.approx(10 + 11 + 5)
