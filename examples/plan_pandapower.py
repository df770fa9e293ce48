"""Plan the CIGRE medium-voltage grid with pandapower, and write report.html."""

import pandapower
import pandapower.networks
import pandas as pd

import pypsa_upgrade  # noqa: F401

net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
cases = ["winter evening", "summer noon"]
snapshots = {
    ("load", "scaling"): pd.DataFrame({load: [1.0, 0.3] for load in net.load.index}, cases),
    ("sgen", "scaling"): pd.DataFrame({sgen: [0.0, 1.0] for sgen in net.sgen.index}, cases),
}
print(net.upgrade.check(snapshots).head())

# Prices in thousands of euros, per km and circuit, and per transformer.
candidates = net.upgrade.catalogue(
    lines={"same": 80, "NA2XS2Y 1x240 RM/25 12/20 kV": 95}, transformers={"same": 900}
)
net.upgrade.add_candidates(candidates)
plan = net.upgrade.optimize(snapshots)
print(plan)
plan.to_html("report.html")

net.upgrade.apply(plan)
pandapower.runpp(net, numba=False)
print(f"Lowest voltage in runpp: {net.res_bus.vm_pu.min():.4f} p.u.")
