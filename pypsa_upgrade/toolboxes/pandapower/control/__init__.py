"""pandapower's controllers as laws. Where the model would not be exact, pandapower runs instead."""

import itertools
import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import DERController, DiscreteShuntController

from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.physics.control.foreign import ForeignControls
from pypsa_upgrade.physics.control.loop import THE_LOOP, Controls
from pypsa_upgrade.physics.control.taps import TapLaw
from pypsa_upgrade.physics.grid import TODAY, Grid
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.pandapower import couplers, memory
from pypsa_upgrade.toolboxes.pandapower.control import lost
from pypsa_upgrade.toolboxes.pandapower.control.laws import NotModelled, Reader
from pypsa_upgrade.toolboxes.pandapower.control.running import Runner, acting
from pypsa_upgrade.toolboxes.pandapower.schedules import Schedules, offered
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot

logger = logging.getLogger(__name__)


def is_run(net: Any, run_control: bool | None) -> bool:
    return bool(net.user_pf_options.get("run_control") if run_control is None else run_control)


def controlled(
    toolbox: Toolbox,
    grids: list[Grid],
    candidates: pd.DataFrame,
    snapshots: Any,
    run_control: bool | None,
    free: bool,
) -> list[Grid]:
    net = toolbox.network
    if not (running := is_run(net, run_control)):
        _warn_of_idle_controllers(net, candidates)
    elif run_control is None and acting(net).any():
        logger.warning(
            "The controllers are run, as user_pf_options sets run_control. runpp does not read "
            "that option: the plan holds in runpp(net, run_control=True) only."
        )
    coupled = [grid for grid in grids if len(couplers.closable(grid))]
    if not (running or coupled or offered(net, candidates)):
        return grids
    cases = Snapshots(net, snapshots)
    schedules = Schedules(net, candidates, cases)
    readers = [Reader(net, candidates, schedules, grid, running, free) for grid in grids]
    if running:
        lost.vet(net, dict.fromkeys(own for reader in readers for own in reader.gates))
        _warn_of_memory(net, cases)
    states = ((at_snapshot(net, cases.structural, grid.snapshots[0]), grid) for grid in coupled)
    fused = (own for state, grid in states for own in couplers.obstacles(state, candidates, grid))
    if obstacle := next(itertools.chain(schedules.obstacles(), fused), None):
        cause = f"{obstacle.subject} is not modelled: {obstacle.cause}"
    else:
        try:
            found = [Controls(reader.gates, reader.laws()) for reader in readers]
        except NotModelled as error:
            obstacle, cause = THE_LOOP, str(error)
        else:
            _warn_of_idle_taps(found[0], grids[0], candidates)
            pairs = zip(grids, found, strict=True)
            return [replace(grid, controls=own if own.gates else None) for grid, own in pairs]
    if free:
        said = cause if obstacle is THE_LOOP else obstacle.cause
        raise UpgradeError(
            f"{obstacle.subject} cannot be combined with dispatch='free': {said}, which a dispatch "
            "model has no equation for"
        )
    logger.warning(
        "pandapower itself runs every case, as %s. That is slow, and only a few plans can be "
        "ruled out: the plan holds, but its bound may be weak.",
        cause,
    )
    run = Runner(toolbox, candidates, schedules, running)
    foreign = (
        ForeignControls(
            own.gates | schedules.gates, [], partial(run, g.snapshots), obstacle=obstacle
        )
        for own, g in zip(readers, grids, strict=True)
    )
    return [replace(grid, controls=own) for grid, own in zip(grids, foreign, strict=True)]


def _warn_of_idle_controllers(net: Any, candidates: pd.DataFrame) -> None:
    on_offer = net.controller.index.isin(candidates["name"][candidates.component == "controller"])
    idle = net.controller.index[acting(net) & (net.controller.in_service.to_numpy(bool) | on_offer)]
    if len(idle):
        logger.warning(
            "Controllers are not run without run_control=True, as in runpp: controller %s.",
            listed(idle, 3),
        )


def _warn_of_memory(net: Any, cases: Snapshots) -> None:
    overriding = memory.overriding(net, cases.series)
    for label, own in net.controller.object[net.controller.in_service.astype(bool)].items():
        if label in overriding:
            logger.warning(
                "As in runpp, controller %s gives %s %s the power that run_timeseries has left in "
                "its p_series_mw, which may be 0, and not the table's. Delete that attribute, or "
                "give the power in the snapshots.",
                *(label, own.element, listed(overriding[label], 3)),
            )
        elif isinstance(own, DERController) and own.p_profile is None and cases.are_time_steps:
            at = net[own.element].index.get_indexer(own.element_index)
            planned = cases.values(net, own.element, "p_mw", np.arange(len(cases.labels)))[:, at]
            if not np.allclose(planned, np.asarray(own.p_mw, float), atol=own.max_p_error):
                logger.warning(
                    "The units of controller %s have the power of their table or ConstControl "
                    "here. run_timeseries would hold them at the one that the controller last "
                    "saw, unless it has a p_profile of its own.",
                    label,
                )
        elif isinstance(own, DiscreteShuntController) and not own.reset_at_init:
            shunt = net.shunt.reindex([own.shunt_index]).iloc[0]
            if (own.step, getattr(own, "step_max", shunt.max_step)) != (shunt.step, shunt.max_step):
                logger.warning(
                    "As in runpp, controller %s goes by the step and max_step that it remembers "
                    "of shunt %s, not the table's. Create it anew to change that.",
                    *(label, own.shunt_index),
                )


def _warn_of_idle_taps(controls: Controls, grid: Grid, candidates: pd.DataFrame) -> None:
    """Many standard types have tap data, but no tap_changer_type."""
    idle = [
        f"{law.element}" + ("" if at == TODAY else f" with candidate {candidates.index[at]}")
        for law in controls.laws
        if isinstance(law, TapLaw)
        for variant, changer in law.changers.items()
        for at in [grid.variants.candidate[variant]]
        if not changer.step and grid.variants.active[variant] and law.gate.today
    ]
    if idle:
        logger.warning(
            "A controller moves a tap that has no effect in runpp: %s. "
            "Give it tap_changer_type='Ratio' and a tap_side.",
            listed(idle, 3),
        )
