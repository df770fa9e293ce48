"""PyPSA's kinds of component, and their attributes over time."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats

BRANCHES = ["Line", "Transformer"]
UNITS = ["Generator", "StorageUnit", "Store"]
PORTED = ["Link", "Process"]


def series(n: pypsa.Network, component: str, attribute: str, snapshots: pd.Index) -> Floats:
    """A static or varying attribute as [snapshot, asset]."""
    static, varying = n.c[component].static, n.c[component].dynamic.get(attribute)
    values = np.repeat(static[attribute].to_numpy(float)[None], len(snapshots), axis=0)
    if varying is not None:
        names = varying.columns.intersection(static.index)
        values[:, static.index.get_indexer(names)] = varying.loc[snapshots, names]
    return values
