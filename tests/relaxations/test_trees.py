"""The dynamic program on trees with controllers and devices, against enumeration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from controlled_grids import (
    Q_OF_V,
    cheapest,
    control,
    discrete,
    models,
    parallel,
    random_study,
    settled,
    taps_and_q_of_v,
)
from grids import Study, add_line, pandapower, soaked, table
from judges import all_plans, written

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.relaxations.trees.branching import Branching
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.bounding import trees


def branched(seed):
    """Ten buses behind a station. The plants' controllers are on offer, and span the feeders."""
    pp, random = pandapower(), np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_buses(net, 13, [110, 110, *[20] * 11], min_vm_pu=0.85, max_vm_pu=1.15)
    pp.create_ext_grid(net, 0, random.uniform(1.0, 1.04))
    for bus in range(3, 13):
        impedance = random.uniform(0.5, 1.5, 2)
        add_line(net, random.integers(max(2, bus - 4), bus), bus, *impedance, mva=15, c=300)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.2, 0.4, 9, 0.5)
    (discrete, parallel)[seed % 2](net, random)
    pp.create_loads(net, range(3, 13), 0, 0.1, const_z_p_percent=30 * (seed % 3 == 0))
    pp.create_sgens(net, random.choice(range(3, 13), 6), 0, sn_mva=2)
    if seed % 3 == 0:  # inverters beside such loads are left to pandapower
        net.load.loc[net.load.bus.isin(net.sgen.bus), "const_z_p_percent"] = 0.0
    rows = [("line", at, {"parallel": 2}) for at in random.choice(10, 3, replace=False)]
    for units in np.split(random.permutation(6), 2):
        model = models().QModelQVCurve(Q_OF_V)
        inverters = control().DERController(net, units, q_model=model, in_service=False)
        rows.append(("controller", inverters.index, {"in_service": True}))
    shunt = pp.create_shunt(net, random.integers(3, 13), random.choice([-1, 1]), in_service=False)
    rows.append(("shunt", shunt, {"in_service": True}))
    candidates = table(*((kind, at, random.integers(5, 40), new) for kind, at, new in rows))
    cases = ["load", "feed-in"]
    snapshots = {
        ("load", "p_mw"): pd.DataFrame(np.outer([1, 0.1], random.uniform(0.4, 1, 10)), cases),
        ("sgen", "p_mw"): pd.DataFrame(np.outer([0, 1], random.uniform(1, 2, 6)), cases),
    }
    states = settled(written(net, candidates[random.random(len(rows)) < 0.6]), snapshots)
    reached = pd.concat([state.res_bus.vm_pu[3:] for state in states if state is not None])
    net.bus.loc[3:, ["min_vm_pu", "max_vm_pu"]] = reached.min() - 3e-5, reached.max() + 3e-5
    return Study(net, candidates, snapshots)


def after_step(study, step):
    net, candidates, snapshots = study
    net.upgrade.add_candidates(candidates)
    net.upgrade.add_at_least(1, candidates.index)  # or a grid that holds would need no step
    with strategy.only(step):
        return net.upgrade.optimize(snapshots, run_control=True)


def assert_every_sound_plan_is_kept(study):
    """Each under prices that make it the cheapest, with no money to spare."""
    kept = []

    def sweep_for_each_plan(search):
        own, problem = search.study, search.problem
        plans = [study.candidates.index.isin(labels) for labels in all_plans(study.candidates)]
        sound = [built for built in plans if not own.breaches(built, own.cases())]
        for built in sound[:: 1 + len(sound) // 8]:
            program = problem.program.copy()
            program.cost[problem.build] = prices = np.where(built, study.candidates.cost, 1e3)
            rows = own.cases()[intact := Situation(grid=0)]
            model = TreeModel(replace(problem, program=program), intact, rows)
            assert model.makes_trees(search.clock)
            branching = Branching(model, most := prices @ built + 1e-9, Clock())
            while not branching.is_stuck:
                branching.step()
            kept.append(branching.bound <= most)
            kept.extend(floor <= weights @ built + 1e-9 for weights, floor in branching.floors)
        kept.append(not sound or bool(kept))

    after_step(study, sweep_for_each_plan)
    assert kept
    assert all(kept)


@pytest.mark.parametrize("seed", [1, *soaked(0, *range(2, 16))])
def test_sweeps_keep_every_sound_plan_of_a_branched_grid(pp, seed):
    assert_every_sound_plan_is_kept(branched(seed))


@pytest.mark.parametrize("seed", [0, *soaked(*range(1, 12))])
def test_sweeps_keep_every_sound_plan_of_a_station(pp, seed):
    assert_every_sound_plan_is_kept(random_study(taps_and_q_of_v, seed))


@pytest.mark.parametrize(("seed", "tight"), [(1, True), *soaked((2, False), (3, True), (4, False))])
def test_the_dynamic_program_alone_bounds_the_optimum_in_runpp(pp, seed, tight):
    def on_every_case(search):
        search.check.watch_also(search.study.cases())
        while trees.METHOD.applies(search):
            trees.METHOD.run(search)

    best = cheapest(study := branched(seed))
    bound = after_step(study, on_every_case).bound
    assert 0 < bound <= best + 1e-9
    assert bound == pytest.approx(best) or not tight
