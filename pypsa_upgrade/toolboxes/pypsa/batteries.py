"""The energy of PyPSA's storage, which `n.pf()` knows nothing of."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.toolboxes.batteries import warn_of_overdrawn
from pypsa_upgrade.toolboxes.editing import edited


def warn_of_set_points(n: pypsa.Network, candidates: pd.DataFrame, snapshots: pd.Index) -> None:
    """Today's, and those with each option. Standing losses are left out."""
    units, stores = n.c.storage_units.static, n.c.stores.static
    names = [*(f"StorageUnit {name}" for name in units.index)]
    if len(own := candidates[candidates.component == "StorageUnit"]):
        rows = edited(units.loc[own["name"]].set_axis(own.index), own, {})
        units = pd.concat([units, rows.set_axis(own["name"].tolist())])
        names += [f"StorageUnit {name} with {label!r}" for label, name in own["name"].items()]
    if not (names := names + [f"Store {name}" for name in stores.index]):
        return

    def values(component: str, table: pd.DataFrame, attribute: str) -> Floats:
        varying = n.c[component].dynamic[attribute].reindex(snapshots, columns=table.index)
        given = varying.to_numpy(float)
        return np.nan_to_num(np.where(np.isnan(given), table[attribute].to_numpy(float), given))

    p, inflow, into, out = (
        values("StorageUnit", units, attribute)
        for attribute in ("p_set", "inflow", "efficiency_store", "efficiency_dispatch")
    )
    gained = inflow - np.where(p > 0, p / np.where(out > 0, out, 1), p * into)
    gained = np.hstack([gained, -values("Store", stores, "p_set")])
    gained *= n.snapshot_weightings.stores[snapshots].to_numpy()[:, None]
    room = np.append(_size(units, "p_nom") * units.max_hours, _size(stores, "e_nom")).astype(float)
    start = np.append(
        units.state_of_charge_initial.mask(units.cyclic_state_of_charge.astype(bool)),
        stores.e_initial.mask(stores.e_cyclic.astype(bool)),
    ).astype(float)
    if snapshots[0] != n.snapshots[0]:
        start[:] = np.nan
    # Inflow that finds no room is spilled.
    for at in np.flatnonzero(inflow.any(axis=0)):
        charge = np.nan_to_num(start[at], nan=room[at]) + np.cumsum(gained[:, at])
        spilled = np.diff(np.maximum.accumulate(charge - room[at]).clip(min=0), prepend=0)
        gained[:, at] -= np.minimum(
            spilled, inflow[:, at] * n.snapshot_weightings.stores[snapshots]
        )
    active = np.append(units.active, stores.active).astype(bool)
    warn_of_overdrawn(names, gained * active, room, start * active, "as they are weighted")


def _size(table: pd.DataFrame, size: str) -> pd.Series:
    """An extendable one has that of its last optimisation, if that is more."""
    built = table[f"{size}_opt"].where(table[f"{size}_extendable"].astype(bool), 0)
    return np.fmax(table[size], built)
