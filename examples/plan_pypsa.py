"""Plan a rural ring with PyPSA, for a wind farm and for the outage of any one branch."""

import pandas as pd
import pypsa

import pypsa_upgrade  # noqa: F401

n = pypsa.Network(name="Rural ring")
n.set_snapshots(["evening", "storm"])
places = ["station", "mill", "village", "farm", "ridge"]
n.add("Bus", places, v_nom=20, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
n.add("Generator", "grid", bus="station", control="Slack")
n.add("Generator", "wind", bus="ridge", p_set=[0.0, 11.0])
for place, mw in {"mill": 2.0, "village": 3.5, "farm": 1.0}.items():
    n.add("Load", place, bus=place, p_set=[mw, 0.3 * mw], q_set=[0.3 * mw, 0.1 * mw])
for start, end, km in zip(places, [*places[1:], places[0]], [3, 4, 2, 3, 6], strict=True):
    kind = "NA2XS2Y 1x95 RM/25 12/20 kV"
    n.add("Line", f"{start}-{end}", bus0=start, bus1=end, type=kind, length=km, s_nom=8.7)

n.upgrade.add_candidates(
    n.upgrade.catalogue(lines={"same": 70, "NA2XS2Y 1x240 RM/25 12/20 kV": 90})
)
plan = n.upgrade.optimize(outages="n-1")
print(plan)
with pd.option_context("display.max_colwidth", None):
    print(plan.reasons.reason)

n.upgrade.apply(plan)
n.pf()
print(n.buses_t.v_mag_pu)
