"""Plans in order of cost, and the proof that comes from trying them."""

import itertools

import numpy as np
import pytest
from grids import random_study
from judges import cheapest

from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.bounding import enumeration
from pypsa_upgrade.search.state import Method


@pytest.mark.parametrize("seed", range(5))
def test_every_plan_comes_once_and_the_cheapest_first(seed):
    random = np.random.default_rng(seed)
    site, cost = random.integers(5, size=9), random.integers(-2, 9, size=9) * 1.0
    possible = random.random(9) < 0.85
    every = {
        bits
        for bits in itertools.product([False, True], repeat=9)
        if np.bincount(site, bits).max() <= 1 and possible[list(bits)].all()
    }
    listed = list(enumeration.plans_by_cost(site, possible, cost))
    assert sorted(map(tuple, listed)) == sorted(every)
    costs = np.array(listed) @ cost
    assert (np.diff(costs) >= 0).all()
    assert enumeration.count_below(site, possible, cost, 6.5) == (costs < 6.5).sum()


@pytest.mark.once
@pytest.mark.parametrize("seed", range(2))
def test_it_proves_a_mesh_alone(pp, seed):
    study = random_study("pandapower", seed, meshed=True, stress=1.15)
    study.network.upgrade.add_candidates(study.candidates)
    cost = cheapest(study)
    with strategy.overridden(heuristics=(), bounds=(Method(enumeration.METHOD.run, once=True),)):
        plan = study.network.upgrade.optimize(study.snapshots)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cost))
