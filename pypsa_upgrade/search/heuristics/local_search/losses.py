"""What a plan's losses cost, estimated from a few snapshots that stand for all."""

from dataclasses import replace

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.linearisation import Linearising
from pypsa_upgrade.physics.options import Options
from pypsa_upgrade.problem.problem import Problem

SAMPLE = 8  # snapshots of each grid


class LossEstimate:
    def __init__(self, problem: Problem, options: Options) -> None:
        study, losses = problem.study, problem.losses
        self.price, self.work, cases = np.zeros(len(study.snapshots)), 0.0, {}
        if losses:
            for situation, rows in losses.cases(study).items():
                snapshots = study.grids[situation.grid].snapshots[rows]
                for group in _alike(snapshots, losses.weight[snapshots]):
                    middle = group[len(group) // 2]
                    share = losses.weight[group].sum() / losses.weight[middle]
                    self.price[middle] = losses.price[middle] * share
            cases = replace(losses, price=self.price).cases(study)
            self.work = 4.0 * study.grids[0].n_nodes * np.count_nonzero(self.price)
        self.study, self.cases = study, cases
        self._linearising = Linearising(study, options, cases)

    def at(self, built: Bools) -> tuple[float, Floats]:
        """The cost, and what each option would add to it."""
        cost, added = self._linearising.losses(built, self.price)
        return (np.inf if np.isnan(cost) else cost), added

    def currents(self, built: Bools) -> Complexes | None:
        """That the nodes draw, [node, snapshot], each times the root of its price."""
        parts = []
        for _, circuit, rows, voltage in self.study.flows(built, self.cases):
            magnitude = np.where(circuit.supplied, abs(voltage), 1)
            drawn = circuit.demand(rows).at(magnitude) - circuit.supply(rows, voltage)
            parts.append(
                drawn / magnitude * np.sqrt(self.price[circuit.grid.snapshots[rows], None])
            )
        if len({part.shape[1] for part in parts}) != 1 or np.isnan(np.vstack(parts)).any():
            return None
        return np.ascontiguousarray(np.vstack(parts).T)


def _alike(snapshots: Ints, weight: Floats) -> list[Ints]:
    """Runs of about equal weight, of snapshots that are sorted by theirs."""
    if len(snapshots) <= SAMPLE:
        return list(snapshots[:, None])
    run = np.floor(SAMPLE * (np.cumsum(weight) - weight) / weight.sum())
    return np.split(snapshots, np.flatnonzero(np.diff(run)) + 1)
