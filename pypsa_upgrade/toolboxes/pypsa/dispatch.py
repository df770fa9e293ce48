"""PyPSA's own optimisation model, with its linear network physics taken out."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.physics.grid import NO_SLACK, Grid
from pypsa_upgrade.problem.curtailment import SHARE, define_cap, shares_of
from pypsa_upgrade.problem.dispatch import Dispatch, Series, values_of, warn_of_stranded
from pypsa_upgrade.problem.lost_load import Loads
from pypsa_upgrade.problem.outputs import Outputs, Variable
from pypsa_upgrade.solvers.linopy_bridge import add_by_snapshot, positions_along
from pypsa_upgrade.toolboxes.base import STRANDED
from pypsa_upgrade.toolboxes.pypsa import links, outputs, reactive, size_limits
from pypsa_upgrade.toolboxes.pypsa.components import (
    BRANCHES,
    CAPACITIES,
    PORTED,
    UNITS,
    copy_of,
    create_model,
    piecewise_ports,
    series,
)
from pypsa_upgrade.toolboxes.pypsa.outages import load
from pypsa_upgrade.toolboxes.pypsa.reader import electrical_buses
from pypsa_upgrade.toolboxes.pypsa.slacks import stranded_buses
from pypsa_upgrade.toolboxes.pypsa.unit_states import with_states
from pypsa_upgrade.toolboxes.pypsa.yearly import separate_periods
from pypsa_upgrade.toolboxes.unit_states import refuse_states

logger = logging.getLogger(__name__)

HUB = "upgrade hub"


class Stage(NamedTuple):
    """One period: the network with the assets that stand in it, and its snapshots there."""

    n: pypsa.Network
    grid: Grid
    snapshots: pd.Index


class PyPSADispatch(Dispatch):
    def __init__(
        self,
        n: pypsa.Network,
        snapshots: pd.Index,
        stages: list[Stage],
        candidates: pd.DataFrame,
        yearly: bool = False,
    ) -> None:
        """If `yearly`, nothing but the capacities ties one period to another."""
        stages = [own._replace(n=links.as_offered(own.n, candidates)) for own in stages]
        self._links = n.c.links.static.index
        n, candidates = links.with_new(n, candidates)
        n, self.states = with_states(n, candidates, dated=len(stages) > 1 and not yearly)
        self.snapshots, self.buses = snapshots, electrical_buses(n).rename("name")
        generators = n.c.generators.static
        self.generators = generators[generators.active & generators.bus.isin(self.buses)]
        stage = np.repeat(np.arange(len(stages)), [len(own.snapshots) for own in stages])
        stranded = np.array([stranded_buses(s.n, s.grid, self.buses, s.snapshots) for s in stages])
        slacks = np.array(list(map(self._slacks, stages, stranded)))
        self.slacks = pd.DataFrame(slacks[stage], snapshots, self.generators.index)
        held = [own.grid.holds_voltage | (own.grid.slack_rank != NO_SLACK) for own in stages]
        self.held = np.any(held, axis=0)[: len(self.buses)]
        self.v_set = n.get_switchable_as_dense("Bus", "v_mag_pu_set", snapshots)[self.buses]
        self.model = _model_without_physics(n, self.buses, self.slacks, yearly)
        self.switched_off = {c: _inactive_with_set_point(n, c, snapshots) for c in PORTED}
        self.moves_voltage = np.ones(len(self.buses), bool)
        self.p = _labels(self.model["Bus-p"])
        self.q = np.full_like(self.p, -1)
        self.connected = np.full_like(self.p, -1)
        for component, states in self.states.items():
            ends = n.c[component].static.filter(regex=r"^bus\d*$").loc[states.labels]
            cut_off = ends.isin(list(self.buses[stranded.any(axis=0)])).any(axis=1).to_numpy()
            refuse_states(states, candidates.index, [(cut_off, STRANDED)])
            states.define(self.model, stage)
        if stranded.any():
            self._define_connected(n, stranded, stage)
        if stranded.any() or self.states:
            self._scale_rows(n)
        self._cap_curtailment(n, stage)
        if len(self.generators):
            self._define_reactive_power(n, [own.grid for own in stages])
        plain = outputs.variables(n, self.model, snapshots, self.buses)
        variables = [self._with_voltage_control(n, own) for own in plain]
        self.outputs = Outputs(self.model, variables, self.states, -load(n, snapshots))
        self.weights = n.snapshot_weightings.objective[snapshots].to_numpy(float)
        if n.has_periods:
            discount = n.investment_period_weightings.objective[snapshots.get_level_values(0)]
            self.weights = self.weights * discount.to_numpy(float)
        self._read_loads(n)
        self._define_marginal_loads(n)

    def _with_voltage_control(self, n: pypsa.Network, variable: Variable) -> Variable:
        """An option that makes a generator PV holds its bus's voltage while it is built."""
        if not (variable.is_reactive and (states := self.states.get(variable.component))):
            return variable
        table = n.c.generators.static
        before, after = (table.control[at].to_numpy() for at in (states.unit, states.labels))
        starts = variable.names.isin(states.labels[(before != "PV") & (after == "PV")])
        self.held = self.held | self.buses.isin(table.bus[variable.names[starts]])
        return variable._replace(regulates=np.where(starts, states.chosen(variable.names), -1))

    def _read_loads(self, n: pypsa.Network) -> None:
        table = n.c.loads.static
        at = np.flatnonzero(table.active & table.bus.isin(self.buses))
        p, q = (series(n, "Load", key, self.snapshots)[:, at] for key in ("p_set", "q_set"))
        self._load_set_points = {"p_set": p, "q_set": q}
        bus, sign = self.buses.get_indexer(table.bus.iloc[at]), table.sign.to_numpy(float)[at]
        unlimited = self.held & (self.q < 0).all(axis=0)
        self._loads = Loads("Load", table.index[at], bus, -sign * (p + 1j * q), unlimited[bus])

    def _firm_loads(self) -> Loads:
        return self._loads

    def _define_marginal_loads(self, n: pypsa.Network) -> None:
        model, tables = self.model, [n.c[component].static for component in BRANCHES]
        wired = pd.concat([own[end][own.active] for own in tables for end in ("bus0", "bus1")])
        if not len(buses := n.c.buses.static.index.difference(wired, sort=False)):
            return
        labels = add_by_snapshot(model, "Bus-marginal_load", buses, 0.0, 0.0).to_numpy()
        self.marginal_loads = pd.DataFrame(labels, columns=buses)
        times = np.append(positions_along(model, "snapshot", self.snapshots), -1)
        for name in [name for name in model.constraints if "nodal_balance" in name]:
            rows = model.constraints[name]
            when = (
                rows.vars.copy(data=times[rows.vars.to_numpy()]).max("_term").transpose(..., "name")
            )
            at, used = buses.get_indexer(when.indexes["name"]), rows.labels != -1
            own = np.where((when >= 0) & (at >= 0), labels[when.to_numpy(), at], -1)
            if (own >= 0).any():
                terms = rows.lhs - self._if_connected(when.copy(data=1.0 * (own >= 0)), own)
                model.remove_constraints(name)
                model.add_constraints(terms, "=", rows.rhs, name=name, mask=used)

    def _slacks(self, stage: Stage, stranded: Bools) -> Bools:
        """Per generator."""
        own = stage.n.c.generators.static
        own = own[own.active & own.bus.isin(self.buses)]
        slack_buses = self.buses[(stage.grid.slack_rank[: len(stranded)] != NO_SLACK) & ~stranded]
        named = own.control == "Slack"
        implied = own.bus.isin(slack_buses.difference(own.bus[named])) & ~own.bus.duplicated()
        slacks, states = own.index[named | implied], self.states.get("Generator")
        copies = states.labels[states.unit.isin(slacks)] if states else []
        return self.generators.index.isin([*slacks, *copies])

    def _define_connected(self, n: pypsa.Network, stranded: Bools, stage: Ints) -> None:
        model, ever = self.model, stranded.any(axis=0)
        coords = [pd.RangeIndex(len(stranded), name="stage"), buses := self.buses[ever]]
        mask = xr.DataArray(stranded[:, ever], coords)
        variable = model.add_variables(0, 1, coords, "Bus-connected", mask=mask)
        self.connected[:, ever] = variable.labels.transpose("stage", ...).to_numpy()[stage]
        tables = {component: n.c[component].static for component in UNITS}
        sites = {c: t.bus[t.active & t.bus.isin(buses)] for c, t in tables.items()}
        warn_of_stranded([f"{c} {name}" for c, bus in sites.items() for name in bus.index])

    def _on(self, component: str, bus: pd.Series) -> Ints:
        """[snapshot, unit]: the labels that turn the units at these buses on; -1 if they are."""
        at = self.buses.get_indexer(bus)
        return self._chosen(component, bus.index, np.where(at >= 0, self.connected[:, at], -1))

    def _scale_rows(self, n: pypsa.Network) -> None:
        """Each row of a unit that may be off has its constant scaled, so that 0 meets it."""
        model = self.model
        times = np.append(positions_along(model, "snapshot", self.snapshots), -1)
        for name in list(model.constraints):
            rows, component = model.constraints[name], name.split("-")[0]
            if component not in (*UNITS, *self.states) or "name" not in rows.rhs.dims:
                continue
            rhs, used = rows.rhs.transpose(..., "name"), rows.labels != -1
            buses = n.c[component].static.reindex(rhs.indexes["name"], columns=["bus"]).bus
            on = self._on(component, buses)
            labels = self._shaped(on, rhs, times[rows.vars.to_numpy()].max(initial=-1))
            scaled = rhs.where(np.isfinite(rhs) & (labels >= 0), 0)
            if scaled.any():
                terms = rows.lhs - self._if_connected(scaled, labels.to_numpy())
                model.remove_constraints(name)
                model.add_constraints(terms, rows.sign, rhs - scaled, name=name, mask=used)

    def _shaped(self, labels: Ints, rows: xr.DataArray, last: int) -> xr.DataArray:
        """For rows by unit. One that spans several snapshots takes the last of them."""
        if "snapshot" in rows.dims:
            own = labels[self.snapshots.get_indexer(rows.indexes["snapshot"])]
            return rows.copy(data=xr.Variable(("snapshot", "name"), own).set_dims(rows.sizes))
        return rows.copy(data=np.broadcast_to(labels[last], rows.shape))

    def _cap_curtailment(self, n: pypsa.Network, stage: Ints) -> None:
        table = n.c.generators.static
        share = shares_of("Generator", table)
        if (units := table[share.notna() & table.active]).empty:
            return
        endless = units.index[np.isinf(units.p_nom) & ~units.p_nom_extendable]
        refuse("Bad limits", (f"Generator {name}: {SHARE} needs a p_nom" for name in endless))

        def labels(name: str) -> Ints:
            own = self.model[name].labels.reindex(name=units.index.tolist(), fill_value=-1)
            return own.transpose(..., "name").to_numpy()

        size = self._on("Generator", units.bus)
        if (extendable := units.p_nom_extendable.to_numpy(bool)).any():
            size = np.where(extendable, labels("Generator-p_nom"), size)
        most = series(n, "Generator", "p_max_pu", self.snapshots)[:, table.index.isin(units.index)]
        most = most * np.where(extendable, 1.0, units.p_nom)
        least = most - share[units.index].to_numpy() * most.clip(min=0)
        hours = n.snapshot_weightings.generators[self.snapshots].to_numpy(float)
        define_cap(self.model, "Generator", labels("Generator-p"), least, size, hours, stage)

    def _define_reactive_power(self, n: pypsa.Network, grids: list[Grid]) -> None:
        """A committable generator gives none while it is off, and an inactive one never does."""
        generators, model = self.generators, self.model
        p = model["Generator-p"].labels.sel(name=generators.index.tolist())
        p = p.transpose("snapshot", "name")
        at, status = self.buses.get_indexer(generators.bus), np.full(p.shape, -1)
        if "Generator-status" in model.variables:
            labels = model["Generator-status"].labels.reindex(name=p.indexes["name"], fill_value=-1)
            status = labels.transpose("snapshot", "name").to_numpy()
        on, states = self._on("Generator", generators.bus), self.states.get("Generator")
        # A state that may be off needs finite limits, as a committable generator does.
        scaled = generators.committable | generators.index.isin(states.labels if states else [])
        bounds = reactive.output_range(
            n, generators.assign(committable=scaled), self.slacks, at, grids
        )
        lower, upper = (p.copy(data=side).where(p >= 0, 0) for side in bounds)
        running = np.where(status >= 0, status, on)
        q = self._add_output("Generator-q", lower, upper, running)
        sign = xr.DataArray(generators.sign.to_numpy(), [p.indexes["name"]])
        self.q[:, np.unique(at)] = self._add_sums("Bus-q", "Bus-reactive_supply", q * sign, p)
        if len(idle := reactive.held_by_inactive(n, self.buses, grids)):
            none = xr.zeros_like(p.isel(name=0, drop=True), float).expand_dims(name=idle)
            variable = model.add_variables(none, none, name="Bus-q_inactive")
            self.q[:, self.buses.get_indexer(idle)] = _labels(variable)

    def _add_sums(
        self, variable: str, rows: str, terms: linopy.LinearExpression, like: xr.DataArray
    ) -> Ints:
        """Of the generators' terms, [snapshot, bus that has a generator]."""
        bus = xr.DataArray(self.generators.bus.to_numpy(object), [like.indexes["name"]], name="bus")
        total = terms.groupby(bus).sum().rename(bus="name")
        names = total.indexes["name"]
        at_bus = _add_by_bus(self.model, variable, like, names)
        self.model.add_constraints(total - at_bus == 0, name=rows)
        return _labels(at_bus)[:, np.argsort(self.buses.get_indexer(names))]

    def set_points(self, solution: Floats, voltage: Floats, slacks: Sequence[int] = ()) -> Series:
        def solved(name: str) -> pd.DataFrame:
            """An asset gives nothing while it does not stand."""
            frame = values_of(self.model[name].labels.transpose("snapshot", ...), solution)
            frame = frame.set_axis(self.snapshots).dropna(axis=1, how="all").fillna(0)
            return self._by_unit(name.partition("-")[0], frame).rename_axis(columns="name")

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
        if self.lost_load:
            served = self.lost_load.served(solution, self.snapshots).rename_axis(columns="name")
            at = self._loads.names.get_indexer(served.columns)
            found |= {("Load", k): served * own[:, at] for k, own in self._load_set_points.items()}
        voltages = pd.DataFrame(voltage[:, : len(self.buses)], self.snapshots, self.buses)
        held = self.held | np.isin(np.arange(len(self.buses)), slacks)
        voltages = voltages.loc[:, held].dropna(axis=1, how="all")
        found["Bus", "v_mag_pu_set"] = voltages.where(voltages.notna(), self.v_set)
        for component, names in self.switched_off.items():
            if len(names):
                frame = found.get((component, "p_set"), pd.DataFrame(index=self.snapshots))
                copies = (
                    own.labels.difference(own.unit) if (own := self.states.get(component)) else []
                )
                names = frame.columns.union(names.difference(copies), sort=False)
                found[component, "p_set"] = frame.reindex(columns=names, fill_value=0.0)
        if (states := self.states.get("Link")) and ("Link", "p_set") in found:
            unbuilt = states.never_in(states.labels.difference(states.unit), solution)
            unbuilt = unbuilt.difference(self._links)
            found["Link", "p_set"] = found["Link", "p_set"].drop(columns=unbuilt, errors="ignore")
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
    n: pypsa.Network, buses: pd.Index, slacks: pd.DataFrame, yearly: bool
) -> linopy.Model:
    """PyPSA writes to a network while it builds the model, so a copy builds it."""
    n, snapshots = copy_of(n), slacks.index
    _vet(n, buses, slacks.columns[slacks.all()])
    n.remove("GlobalConstraint", size_limits.on_lines(n).index)  # they get rows of their own
    for component in BRANCHES:
        n.remove(component, n.c[component].static.index)
    if len(stores := n.c.stores.static) and not stores.active.any():  # PyPSA 1.2 fails on these
        n.remove("Store", stores.index)
    _release(n, slacks.loc[:, slacks.any()])
    # A stub line at each bus makes PyPSA write a balance there, with one term for the grid.
    stubs = [f"upgrade stub {at}" for at in range(len(buses))]
    n.add("Bus", HUB)  # one far end for all, as each separate network slows PyPSA down
    n.add("Line", stubs, bus0=buses.to_numpy(), bus1=HUB, x=1.0, r=1.0, s_nom=1.0)
    model = create_model(n, snapshots)
    if yearly:
        separate_periods(model, n, snapshots)
    stub_flow = model["Line-s"].labels.sel(name=stubs).transpose("snapshot", "name")
    injection = _add_by_bus(model, "Bus-p", stub_flow, buses)
    # One spare slot at the end keeps linopy's label for no variable, -1, as it is.
    relabel = np.append(np.arange(injection.labels.max().item() + 1), -1)
    relabel[stub_flow.to_numpy()] = _labels(injection)
    for name in list(model.constraints):
        if "nodal_balance" in name and name.startswith("Bus-"):
            _rewire_balance(model, name, relabel)
        elif name.startswith(("Line-", "Kirchhoff")):
            model.remove_constraints(name)
    model.remove_variables("Line-s")
    return model


def _release(n: pypsa.Network, slacks: pd.DataFrame) -> None:
    """A generator has no set point in the snapshots in which it is a slack."""
    generators, names = n.c.generators, slacks.columns
    p_set = n.get_switchable_as_dense("Generator", "p_set")[names]
    p_set = p_set.where(~slacks.reindex(n.snapshots, fill_value=True)).dropna(axis=1, how="all")
    generators.static.loc[names, "p_set"] = np.nan
    varying = generators.dynamic["p_set"].drop(columns=names, errors="ignore")
    varying[p_set.columns] = p_set
    generators.dynamic["p_set"] = varying


def _add_by_bus(
    model: linopy.Model, name: str, like: xr.DataArray, buses: pd.Index
) -> linopy.Variable:
    """With the snapshots labelled as PyPSA's own variables have them."""
    free = xr.full_like(like.isel(name=0, drop=True), -np.inf, float)
    return model.add_variables(free.expand_dims(name=buses), name=name)


def _labels(variable: linopy.Variable) -> Ints:
    """[snapshot, bus]. Linopy chooses the order of a variable's dimensions itself."""
    return variable.labels.transpose("snapshot", "name").to_numpy()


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
    problems = [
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
