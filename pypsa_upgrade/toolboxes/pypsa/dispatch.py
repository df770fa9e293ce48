"""PyPSA's own optimisation model, with its linear network physics taken out."""

import copy
import logging

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Grid
from pypsa_upgrade.problem.dispatch import Dispatch, Series, values_of, warn_of_stranded
from pypsa_upgrade.toolboxes.pypsa.components import (
    BRANCHES,
    PORTED,
    UNITS,
    piecewise_ports,
    series,
)
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses
from pypsa_upgrade.toolboxes.pypsa.slacks import stranded_buses

logger = logging.getLogger(__name__)

HUB = "upgrade hub"
CAPACITIES = {"Store": "e_nom"} | dict.fromkeys(["Generator", "StorageUnit", *PORTED], "p_nom")


class PyPSADispatch(Dispatch):
    def __init__(self, n: pypsa.Network, grid: Grid, snapshots: pd.Index) -> None:
        self.snapshots = snapshots.rename("snapshot")
        self.buses = electrical_buses(n).rename("name")
        generators = n.c.generators.static
        self.generators = generators[generators.active & generators.bus.isin(self.buses)]
        stranded = stranded_buses(n, grid, self.buses, self.snapshots)
        self.slack_buses = self.buses[(grid.slack_rank != NO_SLACK) & ~stranded]
        first_of_bus = self.generators.index[~self.generators.bus.duplicated()]
        named = self.generators.control == "Slack"
        implied = self.generators.bus.isin(self.slack_buses.difference(self.generators.bus[named]))
        self.slacks = self.generators.index[named].union(first_of_bus[implied[first_of_bus]])
        self.controlled = self.buses[grid.holds_voltage | (grid.slack_rank != NO_SLACK)]
        self.model = _model_without_physics(n, self.snapshots, self.buses, self.slacks)
        self.switched_off = {c: _inactive_with_set_point(n, c, snapshots) for c in PORTED}
        self.moves_voltage = np.ones(len(self.buses), bool)
        self.p = self.model["Bus-p"].labels.to_numpy()
        self.q = np.full_like(self.p, -1)
        self.connected = np.full_like(self.p, -1)
        if stranded.any():
            self._define_connected(n, stranded)
        if len(self.generators):
            self._define_reactive_power(n)

    def _define_connected(self, n: pypsa.Network, stranded: Bools) -> None:
        """Each row of a stranded unit gets its constant times `connected`, so that 0 meets it."""
        model, buses = self.model, self.buses[stranded]
        self.connected[:, stranded] = model.add_variables(0, 1, [buses], "Bus-connected").labels
        tables = {component: n.c[component].static for component in UNITS}
        sites = {c: t.bus[t.active & t.bus.isin(buses)] for c, t in tables.items()}
        warn_of_stranded([f"{c} {name}" for c, bus in sites.items() for name in bus.index])
        for name in list(model.constraints):
            rows, bus = model.constraints[name], sites.get(name.split("-")[0])
            if bus is None or "name" not in rows.rhs.dims:
                continue
            labels = pd.Series(self.connected[0, self.buses.get_indexer(bus)], bus.index)
            labels = labels.reindex(rows.rhs.indexes["name"], fill_value=-1).to_numpy()
            rhs, used = rows.rhs.transpose(..., "name"), rows.labels != -1
            scaled = rhs.where(np.isfinite(rhs) & (labels >= 0), 0)
            if scaled.any():
                terms = rows.lhs - self._if_connected(scaled, labels)
                model.remove_constraints(name)
                model.add_constraints(terms, rows.sign, rhs - scaled, name=name, mask=used)

    def _define_reactive_power(self, n: pypsa.Network) -> None:
        generators = self.generators
        q_set = series(n, "Generator", "q_set", self.snapshots)
        q_set = np.nan_to_num(q_set[:, n.c.generators.static.index.isin(generators.index)])
        limits = generators.reindex(columns=["q_min", "q_max"]).astype(float)
        refuse(
            "Bad limits",
            (
                f"Generator {g}: q_min is above q_max"
                for g in limits.index[limits.q_min > limits.q_max]
            ),
        )
        unlimited = limits.isna().all(axis=1)
        held = (
            unlimited & (generators.control == "PQ") & ~limits.index.isin(self.slacks)
        ).to_numpy()
        if unlimited.any():
            logger.warning(
                "Generator %s has no q_min or q_max: as in n.pf(), a slack or PV generator gives "
                "any reactive power and a PQ generator keeps its q_set.",
                listed(limits.index[unlimited]),
            )
        coords = [self.snapshots, generators.index.rename("name")]
        lower = xr.DataArray(np.where(held, q_set, limits.q_min.fillna(-np.inf)), coords)
        upper = xr.DataArray(np.where(held, q_set, limits.q_max.fillna(np.inf)), coords)
        connected = self.connected[:, self.buses.get_indexer(generators.bus)]
        q = self._add_output("Generator-q", lower, upper, connected)
        bus = xr.DataArray(generators.bus.to_numpy(object), coords[1:], name="bus")
        total = (q * xr.DataArray(generators.sign.to_numpy(), coords[1:])).groupby(bus).sum()
        total = total.rename(bus="name")
        names = total.indexes["name"]
        at_bus = self.model.add_variables(coords=[self.snapshots, names], name="Bus-q")
        self.model.add_constraints(total - at_bus == 0, name="Bus-reactive_supply")
        self.q[:, self.buses.get_indexer(names)] = at_bus.labels.to_numpy()

    def set_points(self, solution: Floats, voltage: Floats) -> Series:
        def solved(name: str) -> pd.DataFrame:
            return values_of(self.model[name].labels.transpose("snapshot", ...), solution)

        found: Series = {
            (component, "p_set"): solved(f"{component}-p")
            for component in ("Generator", "Store", *PORTED)
            if f"{component}-p" in self.model.variables
        }
        if "StorageUnit-p_store" in self.model.variables:
            net = solved("StorageUnit-p_dispatch") - solved("StorageUnit-p_store")
            found["StorageUnit", "p_set"] = net
        if "Generator-q" in self.model.variables:
            found["Generator", "q_set"] = solved("Generator-q")
        voltages = pd.DataFrame(voltage, self.snapshots, self.buses)
        found["Bus", "v_mag_pu_set"] = voltages[self.controlled]
        found = {key: frame.dropna(axis=1, how="all") for key, frame in found.items()}
        for component, names in self.switched_off.items():
            if len(names):
                frame = found.get((component, "p_set"), pd.DataFrame(index=self.snapshots))
                found[component, "p_set"] = frame.reindex(
                    columns=frame.columns.append(names), fill_value=0.0
                )
        return found

    def capacities(self, solution: Floats) -> list[tuple[str, str, str, float]]:
        return [
            (component, name, f"{attribute}_opt", value)
            for component, attribute in CAPACITIES.items()
            if (variable := f"{component}-{attribute}") in self.model.variables
            for name, value in values_of(self.model[variable].labels, solution).dropna().items()
        ]


def _inactive_with_set_point(n: pypsa.Network, component: str, snapshots: pd.Index) -> pd.Index:
    table, p_set = n.c[component].static, np.nan_to_num(series(n, component, "p_set", snapshots))
    if len(names := table.index[~table.active.to_numpy(bool) & p_set.any(axis=0)]):
        logger.warning(
            "%s %s is inactive, but n.pf() still counts its p_set, so the dispatch sets that to 0.",
            component,
            listed(names),
        )
    return names


def _model_without_physics(
    n: pypsa.Network, snapshots: pd.Index, buses: pd.Index, slacks: pd.Index
) -> linopy.Model:
    """PyPSA writes to a network while it builds the model, so a copy builds it."""
    n = copy.deepcopy(n, {id(n._model): None} if n._model is not None else {})
    _vet(n, buses, slacks)
    for component in BRANCHES:
        n.remove(component, n.c[component].static.index)
    if len(stores := n.c.stores.static) and not stores.active.any():  # PyPSA 1.2 fails on these
        n.remove("Store", stores.index)
    n.c.generators.static.loc[slacks, "p_set"] = np.nan
    varying = n.c.generators.dynamic["p_set"]
    n.c.generators.dynamic["p_set"] = varying.drop(columns=slacks, errors="ignore")
    # A stub line at each bus makes PyPSA write a balance there, with one term for the grid.
    stubs = [f"upgrade stub {at}" for at in range(len(buses))]
    n.add("Bus", HUB)  # one far end for all, as each separate network slows PyPSA down
    n.add("Line", stubs, bus0=buses.to_numpy(), bus1=HUB, x=1.0, r=1.0, s_nom=1.0)
    try:
        n.optimize.create_model(
            snapshots, consistency_check=False, include_objective_constant=False
        )
    except ValueError as error:
        if "Objective function could not be created" not in str(error):  # nothing has a cost
            raise UpgradeError(f"PyPSA cannot build its model: {error}") from error
    model = n.model
    stub_flow = model["Line-s"].labels.sel(name=stubs).transpose("snapshot", "name").to_numpy()
    injection = model.add_variables(coords=[snapshots, buses], name="Bus-p")
    # One spare slot at the end keeps linopy's label for no variable, -1, as it is.
    relabel = np.append(np.arange(injection.labels.max().item() + 1), -1)
    relabel[stub_flow] = injection.labels.to_numpy()
    for name in list(model.constraints):
        if name.endswith("nodal_balance"):
            _rewire_balance(model, name, relabel)
        elif name.startswith(("Line-", "Kirchhoff")):
            model.remove_constraints(name)
    model.remove_variables("Line-s")
    return model


def _rewire_balance(model: linopy.Model, name: str, relabel: np.ndarray) -> None:
    balance = model.constraints[name]
    real = balance.rhs.indexes["name"] != HUB
    data = balance.lhs.data.isel(name=real)
    terms = linopy.LinearExpression(
        data.assign(vars=data.vars.copy(data=relabel[data.vars])), model
    )
    rhs, used = balance.rhs.isel(name=real), balance.labels.isel(name=real) != -1
    model.remove_constraints(name)
    if real.any():
        model.add_constraints(terms, "=", rhs, name=name, mask=used)


def _vet(n: pypsa.Network, buses: pd.Index, slacks: pd.Index) -> None:
    limits = n.c.global_constraints.static
    problems = [
        f"GlobalConstraint {name} limits extendable lines; state it as a rule on the candidates"
        for name in limits.index[
            limits.type.str.startswith("transmission") & limits.carrier_attribute.str.contains("AC")
        ]
    ]
    problems += [
        f"{component} {name} has a delay, which n.pf() cannot reproduce"
        for component in PORTED
        for table in [n.c[component].static]
        for name in table.index[(table.filter(regex=r"^delay\d*$") > 0).any(axis=1)]
        if table.active[name] and table.filter(regex=r"^bus\d+$").loc[name].isin(buses).any()
    ]
    problems += [
        f"{name} has a piecewise efficiency or rate, which n.pf() cannot reproduce"
        for name in piecewise_ports(n, buses)
    ]
    refuse("Cannot free the dispatch", problems)
    pinned = ~np.isnan(series(n, "Generator", "p_set", n.snapshots)).all(axis=0)
    if len(names := n.c.generators.static.index[pinned].difference(slacks)):
        logger.warning("Generator %s is held at its p_set, as in n.optimize().", listed(names))
