"""From the verdict of a search to the Plan."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools
from pypsa_upgrade.candidates import store
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import Status, Subject
from pypsa_upgrade.planning import applying, assumptions, results
from pypsa_upgrade.planning.corrective import action_tables
from pypsa_upgrade.planning.costs import costs_of
from pypsa_upgrade.planning.flows import end_flows
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.positions import position_tables
from pypsa_upgrade.planning.prices import price_table
from pypsa_upgrade.planning.restoration import restoration_table, unrestored
from pypsa_upgrade.planning.sizes import least_sizes
from pypsa_upgrade.search.progress import Progress
from pypsa_upgrade.search.pruning import explained
from pypsa_upgrade.toolboxes import inventory
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.new_buses import named_in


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
    dispatch, capacities, prices, flows = {}, [], pd.DataFrame(), {}
    if best and planning.dispatch:
        dispatch = planning.dispatch.set_points(best.solution, after.voltages.to_numpy())
        dispatch |= position_tables(study.grids, built, next(iter(dispatch.values())).index)
        capacities = planning.dispatch.capacities(
            least_sizes(planning, progress.program, best.solution)
        )
        prices = price_table(study, planning.horizon.snapshots, after.voltages.columns)
        flows = end_flows(toolbox, study, built, planning.horizon.snapshots)
    sizes = pd.DataFrame(capacities, columns=["component", "name", "attribute", "value"])
    upgrades, reasons = candidates[built], explained(best, progress.clock) if best else {}
    horizon = planning.horizon
    for offer in np.flatnonzero(built & horizon.shared).tolist() if horizon.forks else ():
        if found := list(filter(None, map(reasons.get, horizon.copies(offer).tolist()))):
            reasons[offer] = max(found, key=lambda breach: breach.excess)

    @functools.cache
    def data_with(offers: tuple[int, ...]) -> Tables:
        rows = candidates.iloc[list(offers)]
        return applying.upgraded_data(toolbox, rows, toolbox.upgraded_tables(rows))

    def after_building(offers: Bools) -> Tables:
        return data_with(tuple(np.flatnonzero(built & offers).tolist()))

    after_period: dict[int, Tables] = {}
    after_scenario: dict[str, dict[int, Tables]] = {}
    for year, due, _, _, scenario in horizon.stages() if best else ():
        if year is not None and year not in after_period:
            after_period[year] = after_building(due & horizon.shared)
        if year is not None and scenario is not None and horizon.forks:
            after_scenario.setdefault(scenario, {})[year] = after_building(due)
    unbuilt = _elements(candidates[toolbox.is_new(candidates)]) - _elements(upgrades)
    elements = inventory.inventory(
        toolbox, candidates[shown].drop_duplicates(["component", "name"])
    )
    buses = _buses(toolbox, study, candidates, shown)
    rules = store.load(toolbox).rules
    subject = Subject(
        toolbox.name,
        str(toolbox.network.name or ""),
        planning.before,
        after_building(horizon.shared),
        buses,
        results.branch_layout(study, shown),
        list(notes.columns),
        elements,
        inventory.crs_of(toolbox),
        assumptions.of_load_cases(planning, toolbox) + assumptions.of_network(toolbox),
        after_period=after_period or None,
        after_scenario=after_scenario or None,
        unrestored=unrestored(study, built) if best else [],
        flows=flows,
        expansion=toolbox.expansion(upgrades, sizes, planning.is_linear_study) if best else None,
        is_linear_study=planning.is_linear_study,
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
        voltages_before=before.voltages[buses.index.tolist()],
        voltages_after=after.voltages[buses.index.tolist()],
        angles_after=after.angles[buses.index.tolist()],
        loadings_before=before.loadings,
        loadings_after=after.loadings,
        losses_before=before.losses,
        losses_after=after.losses,
        costs=costs_of(planning, progress),
        dispatch=dispatch,
        corrective=action_tables(study, planning.horizon.snapshots, after.voltages) if best else {},
        controls=after.controls,
        restoration=restoration_table(study, built if best else None, unbuilt),
        capacities=sizes,
        prices=prices.drop(columns=after.voltages.columns.difference(buses.index), errors="ignore"),
        _subject=subject,
    )


def _buses(toolbox: Toolbox, study: Study, candidates: pd.DataFrame, shown: Bools) -> pd.DataFrame:
    """Today's, and the new ones of the shown plan."""
    places = toolbox.coordinates()
    if not (offered := named_in(candidates, toolbox.line)):
        return results.bus_layout(study, places)
    new = places.reindex([bus.at for bus in offered.values()])
    new = new.set_axis([bus.name for bus in offered.values()])
    layout = results.bus_layout(study, pd.concat([places, new]))
    unbuilt = offered.keys() - named_in(candidates[shown], toolbox.line).keys()
    layout = layout.drop([offered[end].name for end in unbuilt])
    return layout.set_axis(pd.Index(layout.index.tolist()))


def _elements(options: pd.DataFrame) -> set[Element]:
    return set(map(Element, options.component, options["name"]))
