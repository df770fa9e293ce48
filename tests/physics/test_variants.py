"""Variants name their candidates, so neither the order nor the number of those matters."""

from dataclasses import replace

import numpy as np
from grids import chain
from judges import voltages

from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.toolboxes import toolbox_for


def test_candidate_without_a_branch_variant_shifts_no_other(toolbox):
    network = chain(toolbox)
    candidates = network.upgrade.candidates
    (grid,), _ = toolbox_for(network).read(candidates, None, False, False)
    assert grid.variants.candidate.tolist() == [TODAY, TODAY, 0, 1, 2, 3]
    # As if the table were reversed, behind a first candidate that changes no branch.
    renumbered = replace(grid.variants, candidate=np.array([TODAY, TODAY, 4, 3, 2, 1]))
    built = np.array([True, False, False, False, True])
    solved = Circuit(replace(grid, variants=renumbered), built).solve(np.zeros(1, int))
    plan = network.upgrade.optimize()
    assert plan.upgrades.index.tolist() == ["l1 x2"]
    network.upgrade.apply(plan)
    np.testing.assert_allclose(abs(solved), voltages(network), atol=1e-7)
