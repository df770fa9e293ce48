"""From `n.optimize()` to a plan that holds under AC physics, and what the linear model missed."""

import pandas as pd
import pypsa

import pypsa_upgrade  # noqa: F401

n = pypsa.Network()
n.set_snapshots(["windy", "calm"])
n.snapshot_weightings.loc[:, :] = 4380.0  # hours a year, so operating cost is per year
n.add("Bus", ["coast", "hub", "city", "works"], v_nom=220, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
km = pd.Series({"coast-hub": 120, "hub-city": 90, "hub-works": 60, "works-city": 70})
bus0, bus1 = zip(*km.index.str.split("-"), strict=True)
n.add("Line", km.index, bus0=bus0, bus1=bus1, r=0.06 * km, x=0.3 * km, s_nom=[400, 250, 250, 250])
n.add("Load", ["city", "works"], bus=["city", "works"], p_set=[260, 130], q_set=[70, 45])
wind = {"p_nom": 450, "p_max_pu": [1, 0.4], "q_min": -150.0, "q_max": 150.0}
n.add("Generator", "wind", bus="coast", marginal_cost=1, control="Slack", **wind)
gas = {"p_nom": 300, "q_min": -60.0, "q_max": 90.0}
n.add("Generator", "gas", bus="city", marginal_cost=90, control="PV", **gas)

annuity = 0.05 / (1 - 1.05**-40)  # puts an investment on the same yearly scale
circuits = {"component": "Line", "name": km.index, "option": "second circuit", "num_parallel": 2}
n.upgrade.add_candidates(pd.DataFrame(circuits | {"cost": annuity * 0.7e6 * km}))
market = n.copy()

market.optimize(log_to_console=False, include_objective_constant=False)
print(f"The linear model sees no congestion, and operates for {market.objective:,.0f} a year.")

market.optimize.fix_optimal_dispatch()
missed = market.upgrade.check()
print("Under AC physics its dispatch breaks these limits:", missed, sep="\n")

plan = n.upgrade.optimize(dispatch="free", mip_gap=0.01, time_limit=60)
print(plan, plan.dispatch["Generator", "p_set"], sep="\n")
print(f"Losses, voltage and reactive power cost {plan.objective - market.objective:,.0f} a year.")

n.upgrade.apply(plan)
n.pf(use_seed=True)
print("Voltages in n.pf():", n.buses_t.v_mag_pu.round(3), sep="\n")
