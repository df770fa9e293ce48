"""Writes a plan to the network that it was made for. All is prepared before any is written."""

import logging
from collections.abc import Container, Iterator
from functools import partial

import numpy as np
import pandas as pd

from pypsa_upgrade.candidates.built import unbuilt
from pypsa_upgrade.candidates.table import checked_again
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning.schedule import Schedule
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import ENDS, same
from pypsa_upgrade.toolboxes.new_buses import named_in

logger = logging.getLogger(__name__)

UNTAPPED = ("active", "in_service", "s_nom", "s_max_pu", "num_parallel", "parallel")
WRONG_NETWORK = "The plan was made for another network"


def upgraded_data(toolbox: Toolbox, upgrades: pd.DataFrame, tables: Tables) -> Tables:
    """The electrical data that these tables change; of other upgraded elements, their buses."""
    data, found = toolbox.electrical(tables) if tables else {}, {}
    for component, table in tables.items():
        names = upgrades["name"][upgrades.component == component].tolist()
        if component == toolbox.bus:
            names = [bus.name for bus in named_in(upgrades, toolbox.line).values()]
        rows = data.get(component, table[toolbox.ends(component)])
        rows = rows.loc[_labels(toolbox, tables, component, names)].set_axis(names)
        # The label that a new bus gets depends on what else is built by then.
        ends, old = rows.filter(toolbox.ends(component)), toolbox.table(toolbox.bus).index
        found[component] = (
            rows.assign(**ends.where(ends.isin(old))) if toolbox.bus in tables else rows
        )
    if "shunt" in tables:  # pandapower's are compared as the sum at each bus
        changed = data[toolbox.bus].loc[found["shunt"].bus.unique()]
        found[toolbox.bus] = pd.concat([changed, found.get(toolbox.bus)])
    return found


def apply(toolbox: Toolbox, plan: Plan, dispatch: bool, period: int | None = None) -> None:
    if not isinstance(plan, Plan):
        raise UpgradeError(f"apply takes the Plan that optimize returns, not {type(plan).__name__}")
    if not plan.holds:
        cause = f"A plan of status {plan.status!r} has nothing to apply"
        raise UpgradeError(cause + "; see plan.violations" * (not plan.violations.empty))
    subject = plan._subject
    if subject.toolbox != toolbox.name:
        raise UpgradeError(f"{WRONG_NETWORK}, one of {subject.toolbox}")
    defaults = toolbox.ac_defaults(bool(plan.dispatch))[0] if subject.is_linear_study else {}
    planned = toolbox.view(defaults) if defaults else toolbox
    toolbox.replace_tables(defaults | _tables(planned, plan, dispatch, period))


def _tables(toolbox: Toolbox, plan: Plan, dispatch: bool, period: int | None) -> Tables:
    subject, schedule = plan._subject, Schedule(plan, period)
    states = [subject.before, *(_completed(subject.before, after) for after in schedule.stages)]
    moved = _moved(toolbox, plan)
    found = [list(differences(toolbox, {}, state, moved)) for state in states]
    # Several may match: an upgrade need not change what is compared.
    matching = [stage for stage, different in enumerate(found) if not different]
    refuse(WRONG_NETWORK, [*([] if matching else found[0]), *_misplaced(toolbox, plan)])
    stage, is_branch = schedule.stage, schedule.upgrades.component.isin(toolbox.branches).to_numpy()
    # Branches that are surely built may have been edited since.
    left = (stage <= schedule.target) & ~(is_branch & (stage <= matching[0]))
    upgrades = checked_again(schedule.upgrades[left], toolbox)
    due = unbuilt(toolbox, upgrades) | (is_branch & (stage > matching[-1]))[left]
    tables = toolbox.built_tables(upgrades[due])
    refuse(
        WRONG_NETWORK,
        differences(toolbox, tables, states[max(matching[-1], schedule.target)], moved),
    )
    if (stage <= schedule.target).any() and not tables:
        logger.info("The plan's upgrades are already built.")
    if dispatch and plan.dispatch and schedule.target:
        rows = partial(schedule.rows_of, dated=toolbox.has_periods)
        # An option and the dispatch may write to one table.
        later = schedule.upgrades[toolbox.view(tables).is_new(schedule.upgrades)]
        set_points = {
            key: rows(frame).drop(columns=later["name"][later.component == key[0]], errors="ignore")
            for key, frame in plan.dispatch.items()
        }
        tables |= toolbox.view(tables).dispatched(set_points, plan.capacities)
        flows = {key: rows(frame) for key, frame in (subject.flows or {}).items()}
        prices = rows(plan.prices) if plan.prices.size else plan.prices
        voltages = rows(plan.voltages_after), rows(plan.angles_after)
        tables |= toolbox.view(tables).with_results(*voltages, prices, flows)
    elif tables:  # results of the old grid are outdated without a dispatch too
        tables |= toolbox.view(tables).dispatched({}, plan.capacities[:0])
    return tables


def _moved(toolbox: Toolbox, plan: Plan) -> set[Element]:
    """The transformers whose tap or shift stands where this plan's dispatch has it."""
    return {
        Element(component, name)
        for (component, attribute), frame in plan.dispatch.items()
        if component in toolbox.branches
        for name, value in toolbox.table(component)[attribute].items()
        if name in frame and np.isclose(frame[name], value).any()
    }


def _completed(before: Tables, after: Tables) -> Tables:
    return {
        component: pd.concat([table.drop(index=rows.index, errors="ignore"), rows])
        if len(rows)
        else table
        for component, table in before.items()
        for rows in [after.get(component, table.iloc[:0])]
    }


def _misplaced(toolbox: Toolbox, plan: Plan) -> Iterator[str]:
    """Loads and units may differ from the planned ones, but not those that are upgraded."""
    subject, has_ends = plan._subject, plan.upgrades.filter(ENDS).notna().any(axis=1)
    new = set(zip(plan.upgrades.component[has_ends], plan.upgrades["name"][has_ends], strict=True))
    for component in sorted(subject.after.keys() - subject.before.keys()):
        planned, table = subject.after[component], toolbox.table(component)
        for name in planned.index:
            if name not in table.index:
                if (component, name) not in new:
                    yield f"this one has no {component} {name}"
            elif table.loc[name, planned.columns].tolist() != planned.loc[name].tolist():
                yield f"{component} {name} is at another bus"


def _labels(toolbox: Toolbox, tables: Tables, component: str, names: list) -> list:
    """A plan knows a new branch by its name, which pandapower keeps beside the index label."""
    known = set(tables.get(component, toolbox.table(component)).index)
    if known.issuperset(names):
        return names
    find = toolbox.view(tables).finder(component)
    return [name if name in known else find(name) for name in names]


def differences(
    toolbox: Toolbox, tables: Tables, expected: Tables, moved: Container[Element] = ()
) -> Iterator[str]:
    """How the network, with these tables as its own, differs from the expected data.

    Of the `moved` branches, the ratio and what follows from it are left out.
    """
    found = toolbox.electrical(tables)
    for component, planned in expected.items():
        here = found[component]
        planned = planned.set_axis(_labels(toolbox, tables, component, planned.index.tolist()))
        if len(native := planned.columns.difference(here.columns)):  # as in plans of format 1
            rows = toolbox.resolved(component, tables.get(component, toolbox.table(component)))
            here = here.join(rows.reindex(columns=native).astype(float))
        if len(missing := planned.index.difference(here.index, sort=False)):
            yield f"this one has no {component} {listed(missing)}"
        extra = here.index.difference(planned.index, sort=False)
        if component == "switch":  # a closed one at a branch changes nothing, as a new line's
            extra = extra[((here.et == "b") | (here.closed == 0))[extra]]
        if len(extra):
            yield f"the plan knows no {component} {listed(extra)}"
        shared = planned.index.intersection(here.index)
        planned, here = planned.loc[shared], here.loc[shared]
        retapped = np.array([Element(component, name) in moved for name in shared], bool)
        for column in planned:
            any_bus = planned[column].isna().to_numpy() & (column in ENDS)
            follows = retapped & (column not in (*ENDS, *UNTAPPED))
            if not (equal := same(planned[column], here[column]) | any_bus | follows).all():
                yield f"{column} differs at {component} {listed(shared[~equal])}"
