"""Load cases as pandapower users give them: `{(element, column): DataFrame}`, or time steps."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.physics.grid import Element
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.toolboxes import references
from pypsa_upgrade.toolboxes.editing import assign
from pypsa_upgrade.toolboxes.pandapower import memory, profiles

OPF_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
LOADING_LIMITS = ["max_loading_percent", "max_loading_percent_nminus1"]
# These vary freely. Any other column may change the topology or an admittance, so the
# network is converted once for each distinct set of its values.
SMOOTH = {
    "load": ["p_mw", "q_mvar", "scaling", *OPF_LIMITS],
    "sgen": ["p_mw", "q_mvar", "scaling", *OPF_LIMITS],
    "storage": ["p_mw", "q_mvar", "scaling", *OPF_LIMITS],
    "gen": ["p_mw", "vm_pu", "scaling", *OPF_LIMITS],
    "ext_grid": ["vm_pu", "va_degree", *OPF_LIMITS],
    "bus": ["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu", "max_vm_nminus1_pu", *references.LIMITS],
    "line": LOADING_LIMITS,
    "trafo": LOADING_LIMITS,
    "trafo3w": LOADING_LIMITS,
}


class Without(NamedTuple):
    """Snapshots that do not put these units back in service."""

    snapshots: Any
    units: list[Element]


class Snapshots:
    """Checked load cases, all in the same row order."""

    def __init__(self, net: Any, given: Any) -> None:
        self._out = given.units if isinstance(given, Without) else []
        given = given.snapshots if isinstance(given, Without) else given
        steps, self.reads_profiles = None, not isinstance(given, Mapping)
        self.are_implied = given is None
        if self.reads_profiles:
            steps, given = profiles.read(net, given)
        self.are_time_steps = steps is not None
        frames = {key: frame for key, frame in given.items() if np.size(frame)}
        refuse("Bad snapshots", (p for item in frames.items() for p in _problems(net, *item)))
        if given and not frames:
            raise UpgradeError("Bad snapshots: every table is empty")
        self.labels = pd.Index([0]) if steps is None else steps
        if frames:
            self.labels = max((frame.index for frame in frames.values()), key=len)
        refuse(
            "Bad snapshots",
            (
                f"{key} has no row for snapshot {listed(missing)}"
                for key, frame in frames.items()
                if len(missing := self.labels.difference(frame.index, sort=False))
            ),
        )
        self.series: Series = {key: frame.reindex(self.labels) for key, frame in frames.items()}
        for component in {unit.component for unit in self._out}:
            states = self.series.get(key := (component, "in_service"), pd.DataFrame())
            if names := [name for name in states if Element(component, name) in self._out]:
                # In a column of no effect, they still divide the snapshots into the same grids.
                self.series[component, "planned_in_service"] = states[names]
                self.series[key] = states.drop(columns=names)

    def read_again(self, net: Any) -> "Snapshots":
        """The same time steps, from this network's controllers."""
        return Snapshots(net, Without(self.labels, self._out))

    @property
    def structural(self) -> Series:
        return {
            (element, column): frame
            for (element, column), frame in self.series.items()
            if column not in SMOOTH.get(element, [])
        }

    def groups(self) -> list[Ints]:
        """Positions of the snapshots that share one topology."""
        if not self.structural:
            return [np.arange(len(self.labels))]
        states = pd.concat(self.structural.values(), axis=1, ignore_index=True)
        return list(states.groupby(list(states.columns), sort=False).indices.values())

    def values(
        self, net: Any, element: str, column: str, rows: Ints, default: float = np.nan
    ) -> Floats:
        """A column as [snapshot, element]; a single row where it does not vary."""
        table = net[element]
        static = table[column].to_numpy(float, na_value=np.nan) if column in table else default
        static = np.broadcast_to(static, (1, len(table)))
        frame = self.series.get((element, column))
        if frame is None:
            return static
        dense = np.repeat(static, len(rows), axis=0)
        given = frame.to_numpy(float, na_value=np.nan)
        dense[:, table.index.get_indexer(frame.columns)] = given[rows]
        return dense


def at_snapshot(net: Any, series: Series, position: int) -> Any:
    """A network with one row of these series written in. It shares all other tables."""
    net = copy.copy(net)
    for (element, column), frame in series.items():
        table = net[element] = net[element].copy()
        if column.startswith(profiles.OBJECT):
            for label, value in frame.iloc[position].items():
                own = table.at[label, "object"] = copy.copy(table.at[label, "object"])
                setattr(own, column.removeprefix(profiles.OBJECT), value)
        else:
            if column not in table:
                table[column] = np.nan
            row = frame.iloc[position]
            row = row.dropna() if column == "tap_pos" else row  # it may not move in this period
            assign(table, row.index, column, row.to_numpy())
    net.controller = memory.reminded(net, series)
    return net


def _problems(net: Any, key: Any, frame: Any) -> Iterator[str]:
    if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
        yield f"{key!r} must be a pair (element, column) that holds a DataFrame"
        return
    element, column = key
    table = net.get(element)
    if not isinstance(table, pd.DataFrame) or element.startswith(("res_", "_")):
        yield f"{key}: the network has no element table {element!r}"
        return
    smooth = column in SMOOTH.get(element, [])
    of_objects = "object" in table and str(column).startswith(profiles.OBJECT)
    if column not in table and not (smooth or of_objects):
        yield f"{key}: {element} has no column {column!r}"
    if len(unknown := frame.columns.difference(table.index, sort=False)):
        yield f"{key}: the network has no {element} {listed(map(repr, unknown))}"
    for axis, what in ((frame.index, "snapshot"), (frame.columns, element)):
        if axis.has_duplicates:
            yield f"{key}: {what} {listed(axis[axis.duplicated()])} appears twice"
    if smooth or (column in table and table[column].dtype.kind in "biuf"):
        blank = frame.isna().to_numpy() if column in references.LIMITS else False
        if any(dtype.kind not in "biuf" for dtype in frame.dtypes):
            frame = frame.apply(pd.to_numeric, errors="coerce")
        values = frame.to_numpy(float, na_value=np.nan)
        unlimited = column in OPF_LIMITS or column in references.LIMITS
        bad = (np.isnan(values) if unlimited else ~np.isfinite(values)) & ~np.asarray(blank)
    else:
        bad = frame.isna().to_numpy()
    for row, at in np.argwhere(bad)[:10]:
        yield f"{key}: {element} {frame.columns[at]} has no value in snapshot {frame.index[row]}"
