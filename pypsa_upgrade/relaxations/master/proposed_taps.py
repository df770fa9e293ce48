"""Cuts for the tap positions that the master chose, where a plan's taps come to rest elsewhere."""

import numpy as np

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.control.loop import ControlledCircuit
from pypsa_upgrade.physics.powerflow import circuit_of
from pypsa_upgrade.physics.study import Situation, breaches_in, worst_of
from pypsa_upgrade.relaxations.master.relaxation import Relaxation
from pypsa_upgrade.relaxations.radial.model import Radial
from pypsa_upgrade.relaxations.taps import reach


def cut(master: Relaxation, solution: Floats) -> None:
    built = master.problem.built(solution)
    for situation, part in master.parts.items():
        for row, model in part.radials.items():
            if not (wanted := _chosen(model, solution)):
                continue
            master.clock.require_time()
            circuit, rows = circuit_of(part.nodes.grid, built), np.array([row])
            assert isinstance(circuit, ControlledCircuit)
            circuit.solve(rows)
            resting = part.corridors.layouts_of(circuit, row)
            if part.corridors.open[resting].any() or np.isin(wanted, resting).all():
                continue
            _cut_there(model, situation, circuit, rows, wanted)
            for walk in reach.walks(model.boxes) if model.boxes.passing else ():
                step = int(np.argmax(np.isin(walk.layouts, resting)))  # 0 if it went the other way
                if np.isin(walk.layouts[step + 1 :], wanted).any():
                    _pin(model, circuit, [walk.layouts[step]])
                    if not np.isnan(voltage := circuit.first_flow(rows)[0]).any():
                        layouts = part.corridors.layouts_of(circuit, row)
                        reach.cut(model, walk, step, built, layouts, voltage)


def _chosen(model: Radial, solution: Floats) -> list[int]:
    """The layouts whose tap runs. A case that joined the master after its solve has none."""
    return [
        at
        for at, tap in model.corridors.tappings.items()
        if tap.running and model.columns[at] < len(solution) and solution[model.columns[at]] > 0.5
    ]


def _pin(model: Radial, circuit: ControlledCircuit, layouts: list[int]) -> None:
    corridors = model.corridors
    circuit.pinned = {
        law: corridors.tappings[at].middle
        for at in layouts
        for law in circuit.taps
        if law.branch in corridors.branches[corridors.corridor[at]]
    }


def _cut_there(
    model: Radial, situation: Situation, circuit: ControlledCircuit, rows: Ints, wanted: list[int]
) -> None:
    _pin(model, circuit, wanted)
    voltage = circuit.solve(rows)
    if not (np.isnan(voltage).any() or circuit.unsettled(rows).any()):
        breaches = worst_of(breaches_in(situation, circuit, rows, voltage, worst_only=True))
        model.cut(circuit.built, model.corridors.layouts_of(circuit, rows[0]), voltage[0], breaches)
