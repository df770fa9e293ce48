"""Garver's 6-bus system: new corridors, an unconnected generator and free dispatch at once."""

import numpy as np
import pytest
from garver import garver
from judges import assert_holds, solved_pypsa


def assert_reproduced_within_the_generators_limits(n, plan):
    solved = solved_pypsa(assert_holds(n, plan, flow_limit="apparent"))
    output, limits = solved.generators_t, n.generators
    volts, dispatch = plan.voltages_after, plan.dispatch["Generator", "p_set"]
    np.testing.assert_allclose(solved.buses_t.v_mag_pu[volts.columns], volts, atol=1e-6)
    np.testing.assert_allclose(output.p[dispatch.columns], dispatch, atol=1e-3)
    assert output.p.iloc[0].between(-1e-3, limits.p_nom + 1e-3).all()
    assert output.q.iloc[0].between(limits.q_min - 1e-3, limits.q_max + 1e-3).all()


def test_auto_proves_the_optimum():
    n = garver()
    plan = n.upgrade.optimize(dispatch="free", flow_limit="apparent")
    assert (plan.status, plan.cost) == ("optimal", 160)
    assert_reproduced_within_the_generators_limits(n, plan)


@pytest.mark.soak
def test_qcqp_encloses_the_optimum():
    n, gap = garver(), 0.3
    plan = n.upgrade.optimize(dispatch="free", flow_limit="apparent", method="miqcqp", mip_gap=gap)
    assert plan.status == "optimal"
    assert plan.bound <= 160 <= plan.cost <= 160 / (1 - gap)
    assert_reproduced_within_the_generators_limits(n, plan)
