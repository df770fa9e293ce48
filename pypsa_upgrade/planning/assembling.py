"""From the verdict of a search to the Plan."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.candidates import store
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.limits import TOLERANCE, worst_offset
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Status, Subject
from pypsa_upgrade.planning import applying, assumptions, results
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.restoration import restoration_table, telling_outages
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.search.pruning import explained
from pypsa_upgrade.toolboxes import inventory
from pypsa_upgrade.toolboxes.base import Tables, Toolbox


class Verdict(NamedTuple):
    status: Status
    progress: Progress
    study: Study  # in which the shown plan is judged
    shown: Bools  # the sound plan, or else the one nearest to holding
    violations: pd.DataFrame


def assemble(
    planning: Planning, toolbox: Toolbox, verdict: Verdict, before: results.Profiles | None
) -> Plan:
    status, progress, study, shown, violations = verdict
    best, candidates, notes = progress.incumbent, planning.candidates, planning.notes
    built = best.built if best else study.nothing
    before = before or results.profiles(toolbox, study, study.nothing)
    after = results.profiles(toolbox, study, shown) if shown.any() else before
    dispatch, capacities = {}, []
    if best and planning.dispatch:
        dispatch = planning.dispatch.set_points(best.solution, after.voltages.to_numpy())
        capacities = planning.dispatch.capacities(best.solution)
    upgrades, reasons = candidates[built], explained(best, progress.clock) if best else {}
    tables = toolbox.upgraded_tables(upgrades)
    after_period, offset = {}, worst_offset(study.grids, after.voltages.to_numpy())
    for year, due, scope, rows in planning.horizon.stages() if best else ():
        own = tables if due.all() else toolbox.upgraded_tables(candidates[built & due])
        set_points = {key: frame.iloc[rows] for key, frame in dispatch.items()}
        voltages = after.voltages.iloc[rows]
        for position in _telling_snapshots(voltages, offset[rows]):
            _confirm(toolbox, own, scope, set_points, voltages.iloc[position], position)
        for position, magnitudes, *event in telling_outages(study, built, rows):
            planned = pd.Series(magnitudes[: voltages.shape[1]], voltages.columns)
            planned.name = voltages.index[position]
            _confirm(toolbox, own, scope, set_points, planned, position, *event)
        if year is not None:
            after_period[year] = applying.upgraded_data(toolbox, candidates[built & due], own)
    unbuilt = _elements(candidates[toolbox.is_new(candidates)]) - _elements(upgrades)
    elements = inventory.inventory(toolbox, candidates[shown])
    rules = store.load(toolbox).rules
    subject = Subject(
        toolbox.name,
        str(toolbox.network.name or ""),
        planning.before,
        applying.upgraded_data(toolbox, upgrades, tables),
        results.bus_layout(study, toolbox.coordinates()),
        results.branch_layout(study, shown),
        list(notes.columns),
        elements,
        inventory.crs_of(toolbox),
        assumptions.of_network(toolbox),
        after_period=after_period or None,
    )
    return Plan(
        status=status,
        upgrades=upgrades.join(notes),
        cost=float(upgrades.cost.sum()) if best else np.nan,
        objective=progress.objective if best else np.nan,
        bound=progress.objective if progress.gap == 0 else float(progress.bound),
        gap=float(progress.gap) if best else np.nan,
        seconds=progress.clock.elapsed,
        reasons=results.reason_table(study, built, reasons, inventory.titles(elements), rules),
        violations=violations,
        closest=candidates[shown & ~built].join(notes),
        voltages_before=before.voltages,
        voltages_after=after.voltages,
        angles_after=after.angles,
        loadings_before=before.loadings,
        loadings_after=after.loadings,
        dispatch=dispatch,
        controls=after.controls,
        restoration=restoration_table(study, built if best else None, unbuilt),
        capacities=pd.DataFrame(capacities, columns=["component", "name", "attribute", "value"]),
        _subject=subject,
    )


def _elements(options: pd.DataFrame) -> set[Element]:
    return set(map(Element, options.component, options["name"]))


def _telling_snapshots(voltages: pd.DataFrame, offset: Floats) -> set[int]:
    """That with the widest spread of voltages, and that nearest to a limit on drop or rise."""
    widest = int(np.argmax(np.nan_to_num(voltages.std(axis=1))))
    return {widest, int(np.argmax(offset))} if np.isfinite(offset).any() else {widest}


def _confirm(
    toolbox: Toolbox,
    tables: Tables,
    scope: Scope,
    dispatch: Series,
    planned: pd.Series,
    position: int,
    outage: Element | None = None,
    tie: Element | None = None,
) -> None:
    """Guard against a toolbox release that models something in a new way."""
    own = toolbox.own_power_flow(toolbox.network).voltages(
        tables, scope.snapshots, dispatch, position, scope.run_control, outage, tie
    )
    if own is not None and not np.allclose(own, planned, 0, TOLERANCE, equal_nan=True):
        bus = planned.index[np.argmax(np.abs(np.nan_to_num(own) - planned.fillna(0)))]
        during = f" with {outage} out" if outage else ""
        raise UpgradeError(
            f"{toolbox.name}'s own power flow differs from the planned one at bus {bus} in "
            f"snapshot {planned.name}{during}: the network uses a feature that is not modelled"
        )
