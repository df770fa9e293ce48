"""One case at a time in `runpp`."""

import copy
import traceback
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
from pandapower.control import ConstControl
from pandapower.control.basic_controller import BasicCtrl

from pypsa_upgrade.arrays import Bools, Floats, Ints
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.control.foreign import Run
from pypsa_upgrade.physics.grid import Element, Grid
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.pandapower.conversion import STEERING, physical_options
from pypsa_upgrade.toolboxes.pandapower.options import WINDINGS
from pypsa_upgrade.toolboxes.pandapower.outages import struck
from pypsa_upgrade.toolboxes.pandapower.schedules import Schedules
from pypsa_upgrade.toolboxes.pandapower.snapshots import at_snapshot
from pypsa_upgrade.toolboxes.reading import renamed

UNSOLVED = pandapower.LoadflowNotConverged, NetCalculationNotConverged
STEPS = 50  # with voltage-dependent loads, runpp converges only linearly
KEPT_RUNS = 128  # a plan is checked, learnt from and reported
ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv")}
SETTINGS = {
    **dict.fromkeys(["trafo", "trafo3w"], ("tap_pos",)),
    **dict.fromkeys(["sgen", "load", "storage"], ("p_mw", "q_mvar")),
    "gen": ("p_mw", "vm_pu"),
    "shunt": ("step",),
    "ext_grid": ("vm_pu",),
}
TOPOLOGY = {"switch": "closed"} | dict.fromkeys(["bus", "line", "trafo", "trafo3w"], "in_service")


def acting(net: Any) -> Bools:
    """The controllers that can do something in a power flow."""
    return np.array([type(own) is not ConstControl for own in net.controller.object], bool)


def detached(net: Any) -> Any:
    """A copy in which a power flow and its controllers may change anything."""
    net = copy.copy(net)
    for key, table in net.items():
        if isinstance(table, pd.DataFrame):
            net[key] = table.copy()
    net.controller = net.controller[acting(net)].copy()
    net.controller["object"] = pd.Series(
        copy.deepcopy(net.controller.object.tolist()), net.controller.index, object
    )
    net.controller["initial_run"] = True  # else they would judge the results of an earlier run
    net.user_pf_options = physical_options(net)
    return net


class Runner:
    def __init__(
        self, toolbox: Toolbox, candidates: pd.DataFrame, schedules: Schedules, running: bool
    ) -> None:
        view, self.candidates = toolbox.with_new_branches(candidates)
        net, table = detached(view.network), view.network.controller
        # Candidates and snapshots may name those that no power flow needs.
        net.controller = pd.concat([net.controller, table[~acting(view.network)]]).loc[table.index]
        self.toolbox, self.schedules, self.running = type(toolbox)(net), schedules, running
        self._attempts = _attempts(toolbox.network)
        self._rows = renamed(candidates, self.candidates)
        self._last: tuple[bytes, Any] = b"none", None
        self._runs: dict[Hashable, Run] = {}

    def __call__(self, snapshots: Ints, grid: Grid, built: Bools, row: int) -> Run:
        """`snapshots` are the grid's as it was read; a study of several periods renumbers them."""
        key = built.tobytes(), snapshots[row], grid.outage, grid.tie
        if (run := self._runs.get(key)) is None:  # another thread may clear it
            if len(self._runs) > KEPT_RUNS:
                self._runs.clear()
            run = self._runs[key] = self._run(grid, built, snapshots[row])
        return run

    def _run(self, grid: Grid, built: Bools, snapshot: int) -> Run:
        series = self.schedules.cases_of(built).series
        before = at_snapshot(self._upgraded(built), series, snapshot)
        before = struck(before, *(e and self._labelled(e) for e in (grid.outage, grid.tie)))
        try:
            net, restless = _solved(before, self.running, self._attempts)
        except Exception as error:  # a user's controller may raise anything
            if not (built.any() or grid.tie or isinstance(error, UNSOLVED)):
                raise UpgradeError(f"runpp itself fails{_culprit(error)}: {error!r}") from error
            blank = np.full(len(grid.branches), np.nan)
            return Run(np.full(len(before.bus), np.nan), blank, blank, {}, [])
        for table, column in TOPOLOGY.items():
            if not np.array_equal(net[table][column], before[table][column]):
                raise UpgradeError(f"A controller changes {table}.{column}, which is not supported")
        buses = net.res_bus.loc[net.bus.index]
        branches = [self._rows.get(branch, branch) for branch in grid.branches]
        loading, current = _flows(net, branches)
        if grid.apparent.any():
            share = _apparent_powers(net, branches) / grid.variants.rating[grid.chosen(built)]
            loading = np.where(grid.apparent, share.max(axis=1), loading)
        return Run(
            (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy(),
            loading,
            current,
            _settings(before, net),
            [Element("controller", name) for name in restless],
            losses_of(net),
        )

    def _labelled(self, element: Element) -> Element:
        return Element.of_members([self._rows.get(own, own) for own in element.members])

    def _upgraded(self, built: Bools) -> Any:
        key, net = self._last
        if key != built.tobytes():
            net = copy.copy(self.toolbox.network)
            net.update(self.toolbox.upgraded_tables(self.candidates[built]))
            self._last = built.tobytes(), net
        return net


def _attempts(net: Any) -> list[dict[str, Any]]:
    """Options for `runpp`: the most exact first, and then those with which the user gets there."""
    # Despite its name, runpp takes the tolerance per unit of sn_mva.
    usual = {"tolerance_mva": 1e-8, "max_iteration": STEPS}
    exact = usual | {"tolerance_mva": 1e-8 / max(net.sn_mva, 1)}
    own = {key: value for key, value in net.user_pf_options.items() if key in STEERING}
    return list({repr(options): options for options in (exact, exact | own, usual | own)}.values())


def _solved(
    before: Any, run_control: bool, attempts: list[dict[str, Any]]
) -> tuple[Any, list[Any]]:
    """A solved copy, and its controllers that have found no rest."""
    for options in attempts:
        net = detached(before)
        net.user_pf_options |= options
        try:
            pandapower.runpp(net, run_control=run_control, numba=False)
        except ControllerNotConverged:
            running = net.controller.object[net.controller.in_service]
            restless = [name for name, own in running.items() if not own.is_converged(net)]
            return net, restless or running.index.tolist()
        except UNSOLVED:
            continue
        return net, []
    raise pandapower.LoadflowNotConverged


def _culprit(error: Exception) -> str:
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    return next((f" in controller {c.index}" for c in callers if isinstance(c, BasicCtrl)), "")


def losses_of(net: Any) -> float:
    """MW in the branches of a solved network."""
    lost = sum(net[f"res_{c}"].pl_mw.sum() for c in ("line", "trafo", "trafo3w", "impedance"))
    couplers = net.res_switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
    return float(lost + couplers.filter(["p_from_mw", "p_to_mw"]).sum().sum())


def _apparent_powers(net: Any, branches: list[Element]) -> Floats:
    """[branch, end]; NaN where it has no rating, and 0 at a star point."""

    def at(component: str, side: str) -> pd.Series:
        results = net[f"res_{component}"]
        return np.hypot(results[f"p_{side}_mw"], results[f"q_{side}_mvar"])

    ends: dict[Element, list[tuple[float, float]]] = {}  # a pair for each winding
    for component, sides in ENDS.items():
        for name, *pair in pd.concat([at(component, s) for s in sides], axis=1).itertuples():
            ends[Element(component, name)] = [tuple(pair)]
    for name, hv, mv, lv in pd.concat([at("trafo3w", s) for s in WINDINGS], axis=1).itertuples():
        ends[Element("trafo3w", name)] = [(hv, 0), (0, mv), (0, lv)]
    return np.array([ends[b].pop(0) if b in ends else (np.nan, np.nan) for b in branches], float)


def _flows(net: Any, branches: list[Element]) -> tuple[Floats, Floats]:
    percent = {c: net[f"res_{c}"].loading_percent.to_dict() for c in ("line", "trafo", "trafo3w")}
    results = net.res_trafo
    voltage = results.vm_lv_pu * np.exp(1j * np.radians(results.va_lv_degree))
    drawn = np.conj((results.p_lv_mw + 1j * results.q_lv_mvar) / voltage).to_dict()
    loading = [percent.get(component, {}).get(name, np.nan) / 100 for component, name in branches]
    current = [drawn[name] if component == "trafo" else np.nan for component, name in branches]
    return np.array(loading), np.array(current)


def _settings(before: Any, after: Any) -> dict[tuple[Element, str], float]:
    """Those that the controllers have moved."""
    return {
        (Element(table, name), column): value
        for table, columns in SETTINGS.items()
        for column in columns
        for values in [after[table][column].dropna()]
        for name, value in values[values != before[table][column].reindex(values.index)].items()
    }
