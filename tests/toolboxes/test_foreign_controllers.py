"""Studies in which pandapower itself runs the controllers."""

from controlled_grids import control
from grids import table

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def feeder(pp, km, load):
    """With a controller that does nothing, but is of no kind that is modelled."""

    class Idle(control().basic_controller.Controller):
        def is_converged(self, net):
            return True

    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.06)
    pp.create_line(net, 0, 1, km, CABLE)
    pp.create_load(net, 1, load)
    Idle(net)
    return net


def test_flow_that_does_not_converge_rules_out_no_plan(pp):
    net = feeder(pp, km=60, load=14)
    net.upgrade.add_candidates(table(("line", 0, 1.0, {"max_i_ka": 1.0})))
    assert net.upgrade.check(run_control=True).limit.tolist() == ["convergence"]
    assert net.upgrade.optimize(run_control=True).status == "unknown"
    net.upgrade.add_candidates(table(("line", 0, 9.0, {"parallel": 4})), replace=True)
    plan = net.upgrade.optimize(run_control=True)
    assert (plan.status, plan.cost, plan.bound) == ("feasible", 9, 0)
