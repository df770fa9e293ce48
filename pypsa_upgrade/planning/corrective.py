"""A plan's corrective actions, as tables of set points."""

import numpy as np
import pandas as pd

from pypsa_upgrade.physics.study import Study
from pypsa_upgrade.planning.positions import position_tables
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.search.dispatch.operation import Operation

OUTAGE = "outage"


def action_tables(study: Study, snapshots: pd.Index, voltages: pd.DataFrame) -> Series:
    """Each row has all set points, moved or not. `voltages` are those of the intact grid."""
    operation = study.operation
    if not (isinstance(operation, Operation) and (dispatch := operation.problem.dispatch)):
        return {}
    situations = sorted(operation.actions, key=lambda own: own.outage)
    labels, buses = operation.outputs.labels, voltages.shape[1]
    slacks = {
        int(bus)
        for own in map(operation.nodes, situations)
        for bus in np.flatnonzero(own.slack[own.grid.node_of[:buses]])
    }
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    keys: list[tuple[int, int]] = []
    for situation in situations:
        grid, rows = study.grids[situation.grid], sorted(operation.actions[situation])
        at, setting = grid.snapshots[rows], operation.set_points(situation)
        solution, magnitude = np.append(operation.solution, 0.0), voltages.to_numpy(copy=True)
        solution[labels[at]] = setting.outputs[rows]
        moved = setting.magnitude[rows][:, grid.node_of[:buses]]
        magnitude[at] = np.where(moved > 0, moved, magnitude[at])
        tables = dispatch.set_points(solution, magnitude, sorted(slacks))
        if grid.regulators:
            grids = [study.grid(situation) if own is grid else own for own in study.grids]
            tables |= position_tables(grids, operation.built, voltages.index)
        for key, frame in tables.items():
            parts.setdefault(key, []).append(frame.iloc[at])
        keys += [(situation.outage, snapshot) for snapshot in at.tolist()]
    if not keys:
        return {}
    order = np.lexsort(np.transpose(keys)[::-1])
    outage, at = np.array(keys)[order].T
    levels = [snapshots[at].get_level_values(level) for level in range(snapshots.nlevels)]
    names = [OUTAGE, *(snapshots.names if snapshots.nlevels > 1 else ["snapshot"])]
    index = pd.MultiIndex.from_arrays(
        [[str(study.outages[o]) for o in outage], *levels], names=names
    )
    return {
        key: pd.concat(frames, ignore_index=True).iloc[order].set_axis(index)
        for key, frames in parts.items()
    }


def after(outage: str, dispatch: Series, actions: Series, snapshots: pd.Index) -> Series:
    """The dispatch of these snapshots, with the actions that follow one outage."""
    found = dict(dispatch)
    for key, frame in actions.items():
        own = frame[frame.index.get_level_values(OUTAGE) == outage].droplevel(OUTAGE)
        at = snapshots.get_indexer(own.index)
        found[key] = dispatch[key].reindex(columns=frame.columns)
        found[key].iloc[at[at >= 0]] = own.to_numpy()[at >= 0]
    return found
