"""A PyPSA dispatch study in which a CO2 cap decides which line is worth upgrading."""

import pandas as pd
import pypsa

import pypsa_upgrade  # noqa: F401

n = pypsa.Network()
n.set_snapshots(["windy", "calm"])
n.snapshot_weightings.loc[:, :] = 4380.0  # hours a year, so operating cost is per year
n.add("Carrier", ["coal", "gas", "wind"], co2_emissions=[1.0, 0.4, 0.0])
n.add("Bus", ["mine", "town", "coast"], v_nom=110, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
n.add("Line", ["west", "east"], bus0=["mine", "coast"], bus1="town", r=3, x=10, s_nom=60)
n.add("Load", "town", bus="town", p_set=100, q_set=15)
limits = {"p_nom": 150, "q_min": -40.0, "q_max": 40.0}
n.add("Generator", "coal", bus="mine", carrier="coal", marginal_cost=25, control="Slack", **limits)
n.add("Generator", "gas", bus="town", carrier="gas", marginal_cost=80, **limits)
n.add(
    "Generator", "wind", bus="coast", carrier="wind", marginal_cost=45, p_max_pu=[1, 0.6], **limits
)

annuity = 0.05 / (1 - 1.05**-40)  # puts an investment on the same yearly scale
candidates = {"component": "Line", "name": ["west", "east"], "option": "second circuit"}
n.upgrade.add_candidates(pd.DataFrame(candidates | {"cost": annuity * 30e6, "num_parallel": 2}))

for tonnes in (1_000_000, 100_000):
    n.add("GlobalConstraint", "co2", sense="<=", constant=tonnes, overwrite=True)
    plan = n.upgrade.optimize(dispatch="free", mip_gap=1e-3)
    print(
        f"With at most {tonnes:,} t of CO2 a year:\n{plan}\n{plan.dispatch['Generator', 'p_set']}\n"
    )
