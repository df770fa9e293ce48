"""Where the toolbox itself runs the cases, the losses are its own too."""

import pytest
from grids import chain
from pages import village

from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.confirmation import Case


def test_losses_under_a_controller_that_is_not_modelled(pp):
    class Booster(pp.control.basic_controller.Controller):
        def control_step(self, net):
            net.trafo["tap_pos"] = -3

        def is_converged(self, net):
            return (net.trafo.tap_pos == -3).all()

    net = village()
    Booster(net)
    plan = net.upgrade.optimize(run_control=True)
    net.upgrade.apply(plan)
    pp.runpp(net, run_control=True, numba=False)
    lost = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert plan.losses_after.item() == pytest.approx(lost, abs=1e-7)


def test_losses_of_the_flow_that_confirms(toolbox):
    network = chain(toolbox)
    plan = network.upgrade.optimize()
    own = toolbox_for(network).own_power_flow(network, None, {}, False, False)
    [flow] = own.run([Case(0, None, None, plan.voltages_before.iloc[0] + 0j)])
    assert flow.losses == pytest.approx(plan.losses_before.item(), abs=1e-5)
