"""Write the CIGRE medium-voltage grid to grid.json, to try the command line on."""

import pandapower
import pandapower.networks

net = pandapower.networks.create_cigre_network_mv()
net.name = "CIGRE MV"
net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.05
pandapower.to_json(net, "grid.json")
