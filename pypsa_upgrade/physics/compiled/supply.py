"""Which nodes have supply, and which ties restore it after an outage."""

import numpy as np

from pypsa_upgrade.arrays import Bools, Ints
from pypsa_upgrade.jit import kernel, subroutine
from pypsa_upgrade.physics.compiled.network import DEAD, LOAD, SLACK, STRUCK, WHOLE, Topology

NONE, HOPELESS = -1, -2  # in place of a tie or a variant: none is needed, or no tie helps


@subroutine
def trace(topology: Topology, closed: Bools, role: Ints, feeder: Ints, reached: Ints) -> None:
    """Breadth first from the best slack of each island; see `Flow` for the results."""
    for node in range(len(role)):
        role[node], feeder[node] = DEAD, -1
    done = count = 0
    for at in range(len(topology.sources)):
        source = topology.sources[at]
        if role[source] == DEAD:
            role[source], reached[count] = SLACK, source
            count += 1
        while done < count:
            node = reached[done]
            done += 1
            for i in range(topology.first[node], topology.first[node + 1]):
                far = topology.incident[i] ^ 1
                other = topology.ends[far // 2, far % 2]
                if closed[far // 2] and role[other] == DEAD:
                    as_good = topology.slack_rank[other] == topology.slack_rank[source]
                    role[other] = SLACK if as_good else LOAD
                    feeder[other], reached[count] = far, other
                    count += 1
    reached[count] = -1


@kernel
def restorations(
    topology: Topology, chosen: Ints, outages: Ints, other: Ints, found: Ints, work: Ints
) -> int:
    """Fills `found` with rows (outage, tie, variant), as far as it has room; their number.

    `outages` has the branches of each, padded with -1. Where `other` names a variant for a struck
    branch, its outage is also met with that one in place of the plan's.
    """
    closed, count = np.empty(len(chosen), np.bool_), 0
    before, after, restored, feeder, reached = work[0], work[1], work[2], work[3], work[4]
    nodes = len(topology.has_bus)
    for branch in range(len(chosen)):
        closed[branch] = topology.active[WHOLE, chosen[branch]]
    trace(topology, closed, before[:nodes], feeder, reached)
    for trial in range(2 * len(outages)):
        hit, variant = outages[trial // 2], other[trial // 2] if trial % 2 else NONE
        if trial % 2 and variant == NONE:
            continue
        for branch in hit:
            if branch >= 0:
                closed[branch] = topology.active[STRUCK, variant if trial % 2 else chosen[branch]]
        trace(topology, closed, after[:nodes], feeder, reached)
        start, whole = count, _supplies(topology.has_bus, before, after)
        for tie in range(NONE, 0 if whole else len(chosen)):
            if tie >= 0:
                a, b = topology.ends[tie, 0], topology.ends[tie, 1]
                if not topology.tie[chosen[tie]] or (after[a] == DEAD) == (after[b] == DEAD):
                    continue
                if tie == hit[0]:
                    continue
                closed[tie] = True
                trace(topology, closed, restored[:nodes], feeder, reached)
                closed[tie] = False
            if whole or (tie >= 0 and _supplies(topology.has_bus, before, restored)):
                count = _note(found, count, trial // 2, tie, variant)
        if count == start and variant == NONE:
            count = _note(found, count, trial // 2, HOPELESS + 0 * count, variant)
        for branch in hit:
            if branch >= 0:
                closed[branch] = topology.active[WHOLE, chosen[branch]]
    return count


@subroutine
def _note(found: Ints, count: int, outage: int, tie: int, variant: int) -> int:
    if count < len(found):
        found[count, 0], found[count, 1], found[count, 2] = outage, tie, variant
    return count + 1


@subroutine
def _supplies(has_bus: Bools, before: Ints, after: Ints) -> bool:
    for node in range(len(has_bus)):
        if has_bus[node] and before[node] != DEAD and after[node] == DEAD:
            return False
    return True


@kernel
def feeders(topology: Topology, closed: Bools) -> Ints:
    """As `Flow.feeder`."""
    count = len(topology.has_bus)
    role, feeder = np.empty(count, np.int64), np.empty(count, np.int64)
    trace(topology, closed, role, feeder, np.empty(count + 1, np.int64))
    return feeder
