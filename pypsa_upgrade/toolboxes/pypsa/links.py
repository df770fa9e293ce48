"""The links that candidates add or change."""

import pandas as pd
import pypsa

from pypsa_upgrade.toolboxes.editing import KEYS, appended
from pypsa_upgrade.toolboxes.pypsa.components import copy_of
from pypsa_upgrade.toolboxes.pypsa.options import idle_rows


def with_new(n: pypsa.Network, candidates: pd.DataFrame) -> tuple[pypsa.Network, pd.DataFrame]:
    """A network that has them inactive, and candidates that make them active."""
    new = (candidates.component == "Link") & ~candidates["name"].isin(n.c.links.static.index)
    if not new.any():
        return n, candidates
    sites = candidates[new].reindex(columns=["name", "bus0", "bus1"]).groupby("name").first()
    n, rows = copy_of(n), idle_rows(n, "Link", sites.index.tolist())
    n.c.links.static = appended(n.c.links.static, rows.assign(**sites.astype(object).fillna("")))
    active = candidates.reindex(columns=["active"]).active.astype(object)
    return n, candidates.assign(active=active.mask(new & active.isna(), True))


def as_offered(n: pypsa.Network, candidates: pd.DataFrame) -> pypsa.Network:
    """With all of them active. An island that one may reach has somewhere to send its power."""
    own = candidates[candidates.component == "Link"]
    if own.empty:
        return n
    n = copy_of(with_new(n, own)[0])
    offered = own["name"][own.drop(columns=KEYS).notna().any(axis=1)]  # not while it is out
    n.c.links.static.loc[offered.unique(), "active"] = True
    return n
