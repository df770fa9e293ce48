"""A region of topologies must admit each of its plans, even where it only just holds."""

from dataclasses import replace

import numpy as np
import pytest
from grids import soaked
from switched_rings import random_rings

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.trees.arrays import CLOSED, OPEN, UNDECIDED
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.relaxations.trees.program import TreeProgram
from pypsa_upgrade.search.checking.rules import Rules
from pypsa_upgrade.toolboxes import toolbox_for

ROWS = np.arange(2)


def random_trees(problem, random, count):
    """Plans that supply every bus and have a power flow, with that."""
    study, rules = problem.study, Rules(problem, None)
    while count:
        built = np.zeros(len(study.site), bool)
        for site in np.flatnonzero(random.random(study.site.max() + 1) < 0.35):
            built[random.choice(np.flatnonzero(study.site == site))] = True
        circuit = Circuit(grid := study.grids[0], built)
        if circuit.supplied[grid.node_of[grid.needs_supply]].all() and rules.allow(built):
            count -= 1
            if not np.isnan(voltage := circuit.solve(ROWS)).any():
                yield circuit, voltage


def at_its_limits(problem, circuit, voltage):
    """The band is this plan's lowest and highest voltage, and the limit its highest loading."""
    grid, magnitude = circuit.grid, np.where(circuit.supplied, abs(voltage), np.nan)
    low, high = (np.full(grid.v_min.shape, side(magnitude)) for side in (np.nanmin, np.nanmax))
    limit = np.full_like(grid.variants.limit, circuit.loading(ROWS, voltage)[:, circuit.live].max())
    grid = replace(grid, v_min=low, v_max=high, variants=replace(grid.variants, limit=limit))
    return replace(problem, study=replace(problem.study, grids=[grid]))


@pytest.mark.parametrize("seed", [0, 1, *soaked(*range(2, 40))])
def test_no_bound_exceeds_a_sound_plan(toolbox, seed):
    rings = random_rings(toolbox, seed, buses=14, ties=2 + seed % 2, switches=6, upgrades=9)
    rings.network.upgrade.add_candidates(rings.candidates)
    given = Planning(toolbox_for(rings.network), Scope(rings.snapshots, radial=True)).problem()
    random, copper = np.random.default_rng(seed), []
    for circuit, voltage in random_trees(given, random, 12):
        problem, cost = at_its_limits(given, circuit, voltage), given.study.cost @ circuit.built
        model = TreeModel(problem, Situation(grid=0), ROWS.tolist())
        assert model.makes_trees(Clock())
        program, closed = TreeProgram(model), circuit.grid.variants.active[circuit.chosen]
        status = np.array(
            [CLOSED if corridor.is_closed(closed) else OPEN for corridor in model.corridors]
        )
        free = np.array([corridor.can_open and corridor.can_close for corridor in model.corridors])
        for share, level in ((1, 0), (0.5, 0), (0.3, 1), (0, 0), (0, 2)):
            region = np.where(free & (random.random(len(free)) < share), UNDECIDED, status)
            least = program.bound(region, level, cost + 1e-9)
            assert least <= cost + 1e-9
            inside, (low, high) = program.tree.feeder >= 0, program.tree.voltage.transpose(2, 0, 1)
            assert ((low - 1e-8 <= abs(voltage) ** 2) & (abs(voltage) ** 2 <= high + 1e-8))[
                :, inside
            ].all()
        copper.append(program.tree.floor.max())
    assert max(copper) > 1  # or else the bounds say nothing
