"""A pandapower network as a Grid."""

from typing import Any

import pandas as pd

from pypsa_upgrade.arrays import Ints
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.physics.grid import Grid
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.pandapower import (
    branches,
    buses,
    injections,
    options,
    regulators,
    slacks,
)
from pypsa_upgrade.toolboxes.pandapower.batteries import warn_of_set_points
from pypsa_upgrade.toolboxes.pandapower.conversion import vet
from pypsa_upgrade.toolboxes.pandapower.options import UNLISTED
from pypsa_upgrade.toolboxes.pandapower.schedules import Schedules
from pypsa_upgrade.toolboxes.pandapower.snapshots import Snapshots, at_snapshot
from pypsa_upgrade.toolboxes.pandapower.switches import Switches
from pypsa_upgrade.toolboxes.pandapower.topology import Topology, in_use


def read(
    net: Any, candidates: pd.DataFrame, cases: Snapshots, apparent: bool, free: bool
) -> list[Grid]:
    vet(net)
    schedules = Schedules(net, candidates, cases)
    warn_of_set_points(net, candidates, schedules, free)
    rebuilt = {
        component: options.rebuilt(net, component, candidates[candidates.component == component])
        for component in [*branches.COMPONENTS, "switch"]
    }

    def grid(rows: Ints) -> Grid:
        state = at_snapshot(net, cases.structural, rows[0])
        _vet_tables(state)
        offered = {
            component: _overridden(component, table, candidates, cases, rows[0])
            for component, table in rebuilt.items()
        }
        _vet_temperatures(state, offered["line"])
        tables = {c: _with_options(state[c], offered[c]) for c in branches.COMPONENTS}
        switches = Switches(state, offered["switch"], candidates["name"][offered["switch"].index])
        topology = Topology(state, switches.convert(tables), cases, rows)
        tables["switch"] = switches.table
        wiring = switches.fitted(branches.read(topology, tables, candidates, apparent))
        demand = injections.read(topology, free)
        return Grid(
            snapshots=rows,
            **wiring,
            **buses.read(topology, wiring["branches"], wiring["ends"], free),
            **demand,
            **slacks.read(topology, free),
            regulators=regulators.read(state, tables, candidates, wiring) if free else (),
            devices=schedules.devices(topology, demand, free),
        )

    return [grid(rows) for rows in cases.groups()]


def _vet_tables(net: Any) -> None:
    problems = [
        f"{component} {name}: {cause}"
        for component in options.ENDS
        for mask, cause in options.faults(component, net[component])
        for name in net[component].index[mask & net[component].in_service]
    ]
    problems += [
        f"{element} {name}: its {column} does not exist"
        for element, table in net.items()
        if isinstance(table, pd.DataFrame) and not element.startswith(("res_", "_"))
        for column in table.columns.intersection(["bus", *sum(options.ENDS.values(), ())])
        for name in table.index[~table[column].isin(net.bus.index)]
    ]
    refuse("Cannot plan this network", problems)
    if not (in_use(net, "ext_grid").any() or (in_use(net, "gen") & net.gen.slack).any()):
        raise UpgradeError("Cannot plan this network: no ext_grid or slack gen is in service")


def _vet_temperatures(net: Any, options: pd.DataFrame) -> None:
    if net.user_pf_options.get("consider_line_temperature"):
        refuse(
            "Cannot plan this network",
            (
                f"{owner} {label!r}: consider_line_temperature needs the line's {column}"
                for owner, rows in (("line", net.line), ("row", options))
                for column in rows.columns.intersection(UNLISTED["line"])
                for label in rows.index[rows[column].isna() & rows.in_service].tolist()
            ),
        )


def _overridden(
    component: str, rebuilt: pd.DataFrame, candidates: pd.DataFrame, cases: Snapshots, row: int
) -> pd.DataFrame:
    """A snapshot overrides a branch's values, upgraded or not."""
    rebuilt, names = rebuilt.copy(), candidates["name"].loc[rebuilt.index]
    for (element, column), frame in cases.structural.items():
        if element == component and len(hit := names[names.isin(frame.columns)]):
            assign(rebuilt, hit.index, column, frame.iloc[row][hit].to_numpy())
    return rebuilt


def _with_options(table: pd.DataFrame, rebuilt: pd.DataFrame) -> pd.DataFrame:
    """The branch table followed by a row for each option, so that both convert alike."""
    if rebuilt.empty:
        return table
    first = table.index.max() + 1
    return pd.concat([table, rebuilt.set_axis(range(first, first + len(rebuilt)))])
