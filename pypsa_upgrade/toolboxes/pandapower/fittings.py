"""What new pandapower branches get when they are built: switches, and a route."""

import json
from typing import Any

import pandas as pd
import shapely

from pypsa_upgrade.toolboxes.editing import appended
from pypsa_upgrade.toolboxes.marks import MARKS
from pypsa_upgrade.toolboxes.pandapower.options import BUSES
from pypsa_upgrade.toolboxes.pandapower.switches import HOSTS
from pypsa_upgrade.toolboxes.routes import COLUMNS, routes


def with_switches(net: Any, new: dict[str, pd.Index]) -> pd.DataFrame:
    """A closed one at each end, if the network models switches at that kind of branch."""
    switches, kv, rows = net.switch, net.bus.vn_kv, []
    for et, host in HOSTS.items():
        peers = switches[switches.et.isin(["l"] if et == "l" else ["t", "t3"])]
        for label in new.get(host, []) if len(peers) else []:
            name = net[host].name[label] or f"{host} {label}"
            for bus in net[host].loc[label, BUSES[host]]:
                # A busbar has circuit breakers, and the rest of its level load switches.
                near = (peers.bus == bus, peers.bus.map(kv) == kv[bus], peers.bus.notna())
                usual = next(peers["type"][own] for own in near if own.any()).mode()
                own = {"bus": bus, "element": label, "et": et, "type": next(iter(usual), None)}
                rows.append(own | {"closed": True, "z_ohm": 0.0, "name": f"{name} at bus {bus}"})
    if not rows:
        return switches
    labels = switches.index.max() + 1 + pd.RangeIndex(len(rows))
    return appended(switches, pd.DataFrame(rows, labels).assign(**MARKS))


def with_routes(lines: pd.DataFrame, new: pd.Index, places: pd.DataFrame) -> pd.DataFrame:
    own = lines.reindex(columns=[*BUSES["line"], "length_km", "geo"]).set_axis(COLUMNS, axis=1)
    found = routes(own.drop(new), own.loc[new], places).dropna()
    if found.empty:
        return lines
    lines = lines.assign(geo=own.geometry.astype(object).where(own.geometry.notna(), None))
    lines.loc[found.index, "geo"] = [json.dumps(shapely.geometry.mapping(way)) for way in found]
    return lines
