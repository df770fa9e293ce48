"""Garver's 6-bus system: new corridors, an unconnected generator and free dispatch at once."""

from garver import garver
from judges import assert_holds, solved_pypsa


def test_plan_holds_within_the_generators_limits():
    n = garver()
    plan = n.upgrade.optimize(dispatch="free", flow_limit="apparent")
    assert (plan.status, plan.cost) == ("optimal", 160)
    output = solved_pypsa(assert_holds(n, plan, flow_limit="apparent")).generators_t
    limits = n.generators
    assert output.p.iloc[0].between(-1e-3, limits.p_nom + 1e-3).all()
    assert output.q.iloc[0].between(limits.q_min - 1e-3, limits.q_max + 1e-3).all()
