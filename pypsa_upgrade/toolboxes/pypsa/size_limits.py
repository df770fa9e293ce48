"""PyPSA's limits on extendable branches, as rows on the candidates' binaries."""

import re

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.solvers.program import Rows
from pypsa_upgrade.solvers.terms import Terms
from pypsa_upgrade.toolboxes.pypsa.components import BRANCHES, stands
from pypsa_upgrade.toolboxes.pypsa.options import Resolver

VOLUME, COST = "transmission_volume_expansion_limit", "transmission_expansion_cost_limit"
ROUNDING = 1e-6  # of a size


def mva_of(resolver: Resolver, component: str, options: pd.DataFrame) -> pd.Series:
    rows = resolver.rebuilt(component, options)
    return (rows.s_nom * rows.active).astype(float)


def on_lines(n: pypsa.Network) -> pd.DataFrame:
    """The global constraints that count extendable lines. PyPSA's own model has all others."""
    limits = n.c.global_constraints.static
    limits = limits[limits.type.isin([VOLUME, COST])]
    return limits.loc[[name for name, own in limits.iterrows() if len(_counted(n, "Line", own))]]


def define(
    resolver: Resolver,
    model: linopy.Model,
    build: Ints,
    candidates: pd.DataFrame,
    years: pd.Index,
    least: bool,
) -> None:
    """Global constraints belong to the dispatch, so they hold only where the model has one."""
    n, added = resolver.n, np.zeros(len(candidates))
    limits = on_lines(n) if "Bus-p" in model.variables else pd.DataFrame()
    for component in BRANCHES if least or len(limits) else ():
        table = resolver.resolved(component, n.c[component].static)
        extendable = table.index[table.s_nom_extendable.astype(bool)]
        at = np.flatnonzero(
            (candidates.component == component) & candidates["name"].isin(extendable)
        )
        own = table.loc[candidates["name"].iloc[at]]
        mva, today = mva_of(resolver, component, candidates.iloc[at]), own.s_nom * own.active
        added[at] = mva.to_numpy() - today.to_numpy(float)
        needed = own.s_nom_min.to_numpy(float) * (1 - ROUNDING)
        enough = least & (today.to_numpy(float) < needed) & (mva.to_numpy() >= needed)
        if enough.any():
            site, names = pd.factorize(own.index[enough])
            one = np.ones(len(names))
            for fork in range(build.shape[1]):
                terms = Terms.of(build[at[enough], fork]).into(site, len(names))
                name = f"{component}-s_nom_min" + f"-{fork}" * (fork > 0)
                _add(model, Rows(name, terms, one, one * np.inf, names.tolist()))
    for name, limit in limits.iterrows():
        lines, links = (_weights(n, component, limit) for component in ("Line", "Link"))
        weight = candidates["name"].map(lines).where(candidates.component == "Line").fillna(0)
        due = np.ones(build.shape[2], bool) if years.empty else ~(years > limit.investment_period)
        terms = Terms.of(build[:, 0][None, :, due], (weight.to_numpy(float) * added)[None, :, None])
        if len(links) and "Link-p_nom" in model.variables:
            sizes = model["Link-p_nom"].labels.to_series().reindex(links.index, fill_value=-1)
            terms += Terms.of(sizes.to_numpy(int)[None], links.to_numpy()[None])
        table = n.c.lines.static.loc[lines.index]
        room = float(limit.constant - lines @ (table.s_nom * table.active))
        # A limit that today's grid just meets must not fail by rounding.
        slack = 1e-12 * abs(limit.constant) * (limit.sense != "==")
        lower = np.array([-np.inf if limit.sense == "<=" else room - slack])
        upper = np.array([np.inf if limit.sense == ">=" else room + slack])
        if len(terms.row):
            _add(model, Rows(f"GlobalConstraint-{name}", terms, lower, upper))
        elif not lower - slack <= 0 <= upper + slack:
            raise UpgradeError(
                f"GlobalConstraint {name} is broken today, and no candidate changes that"
            )


def _add(model: linopy.Model, rows: Rows) -> None:
    linopy_bridge.add_rows(model, rows, linopy_bridge.width_of(model))


def _counted(n: pypsa.Network, component: str, limit: pd.Series) -> pd.DataFrame:
    table, size = n.c[component].static, "s_nom" if component == "Line" else "p_nom"
    carrier = table.carrier
    if component == "Line":  # PyPSA fills it in from the bus
        carrier = carrier.mask(carrier == "", table.bus0.map(n.c.buses.static.carrier))
    carriers = [word.strip() for word in re.sub(r"[][()]", "", limit.carrier_attribute).split(",")]
    return table[table[f"{size}_extendable"].astype(bool) & carrier.isin(carriers)]


def _weights(n: pypsa.Network, component: str, limit: pd.Series) -> pd.Series:
    """Of each MVA, as `n.optimize()` has them."""
    table = _counted(n, component, limit)
    if limit.type == VOLUME or table.empty:
        weight = table.length
    else:
        weight = getattr(n.c[component], "capital_cost", table.capital_cost)[table.index]
    if not n.has_periods:
        return weight.astype(float)
    is_dated = not np.isnan(limit.investment_period)
    years = [limit.investment_period] if is_dated else n.periods.tolist()
    standing: Floats = np.array([stands(table, year) for year in years], float)
    if limit.type == COST and not is_dated:
        return weight * (n.investment_period_weightings.objective[years].to_numpy() @ standing)
    return weight * standing.max(axis=0)
