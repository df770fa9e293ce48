"""mv_semiurb with limits on fault currents that its cheapest plan breaks, in 60 s each."""

import copy
import logging
import sys
import warnings

import pandapower as pp
import pandas as pd
import studies
from pandapower.shortcircuit import calc_sc

from pypsa_upgrade import Plan


def currents(net: pp.pandapowerNet, plan: Plan | None, case: str) -> pd.Series:
    net = copy.deepcopy(net)
    if plan:
        net.upgrade.apply(plan)
    calc_sc(net, case=case)
    return net.res_bus_sc.ikss_ka


def switchgear(net: pp.pandapowerNet, plan: Plan) -> None:
    """The busbars forbid a further transformer, so larger ones of high impedance are on offer."""
    larger = 1.6 * net.trafo[["sn_mva", "vk_percent"]]
    offers = larger.assign(component="trafo", name=net.trafo.index, cost=1200)
    net.upgrade.add_candidates(offers.set_axis([f"large unit {at}" for at in offers.index]))
    net.bus["max_ikss_ka"] = 1.1 * currents(net, None, "max")[net.trafo.lv_bus.unique()]


def converters(net: pp.pandapowerNet, plan: Plan) -> None:
    """The same, with the static generators feeding the fault."""
    net.sgen["current_source"] = True
    switchgear(net, plan)


def fuses(net: pp.pandapowerNet, plan: Plan) -> None:
    """Every bus needs 15% more than the least that the plan leaves."""
    net.bus["min_ikss_ka"] = 1.15 * currents(net, plan, "min").min()


LIMITS = {f.__name__: f for f in (switchgear, converters, fuses)}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    grid, candidates, snapshots = studies.load("mv_semiurb")
    grid.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 4000, 2500, 0.1, 0.1
    grid.line["endtemp_degree"], grid.sgen["k"], grid.sgen["current_source"] = 80.0, 1.2, False
    grid.upgrade.add_candidates(candidates)
    cheapest = grid.upgrade.optimize(snapshots, time_limit=60)
    print(f"no limit: {cheapest.cost:,.1f}, gap {cheapest.gap:.2%}, {cheapest.seconds:.1f} s")
    for name in sys.argv[1:] or LIMITS:
        LIMITS[name](net := copy.deepcopy(grid), cheapest)
        plan = net.upgrade.optimize(snapshots, time_limit=60)
        print(f"{name}: {plan.status}, {plan.cost:,.1f}, gap {plan.gap:.2%}, {plan.seconds:.1f} s")
        if plan.holds:
            limits = net.bus.reindex(columns=["max_ikss_ka", "min_ikss_ka"])
            assert not (currents(net, plan, "max") > limits.max_ikss_ka * (1 + 1e-6)).any()
            assert not (currents(net, plan, "min") < limits.min_ikss_ka * (1 - 1e-6)).any()
