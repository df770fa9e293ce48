"""pandapower's controllers: as laws where those are exact, and else run by pandapower."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import DERController, DiscreteShuntController

from pypsa_upgrade.errors import listed
from pypsa_upgrade.physics.control.foreign import ForeignControls
from pypsa_upgrade.physics.control.loop import Controls
from pypsa_upgrade.physics.control.taps import TapLaw
from pypsa_upgrade.physics.grid import TODAY, Grid
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.pandapower import memory
from pypsa_upgrade.toolboxes.pandapower.control import lost
from pypsa_upgrade.toolboxes.pandapower.control.laws import NotModelled, Reader
from pypsa_upgrade.toolboxes.pandapower.control.running import Runner, acting
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots

logger = logging.getLogger(__name__)


def is_run(net: Any, run_control: bool) -> bool:
    return bool(run_control or net.user_pf_options.get("run_control"))


def warn_of_idle_controllers(net: Any, candidates: pd.DataFrame) -> None:
    offered = net.controller.index.isin(candidates["name"][candidates.component == "controller"])
    idle = net.controller.index[acting(net) & (net.controller.in_service.to_numpy(bool) | offered)]
    if len(idle):
        logger.warning(
            "Controllers are not run without run_control=True, as in runpp: controller %s.",
            listed(idle, 3),
        )


def controlled(
    toolbox: Toolbox, grids: list[Grid], candidates: pd.DataFrame, cases: Snapshots
) -> list[Grid]:
    readers = [Reader(toolbox.network, candidates, cases, grid) for grid in grids]
    lost.vet(toolbox.network, dict.fromkeys(own for reader in readers for own in reader.gates))
    _warn_of_memory(toolbox.network, cases)
    try:
        found = [Controls(reader.gates, reader.laws()) for reader in readers]
        _warn_of_idle_taps(found[0], grids[0], candidates)
    except NotModelled as cause:
        logger.warning(
            "pandapower itself runs every case, as %s. That is slow, and only a few plans can be "
            "ruled out: the plan holds, but its bound may be weak.",
            cause,
        )
        run = Runner(toolbox, candidates, cases)
        found = [
            ForeignControls(reader.gates, [], partial(run, grid.snapshots))
            for reader, grid in zip(readers, grids, strict=True)
        ]
    return [replace(g, controls=c if c.gates else None) for g, c in zip(grids, found, strict=True)]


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
