"""Losses in the objective, against enumeration in the toolboxes' own power flows."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd
import pytest
from grids import add_line, chain, pandapower_chain, random_study, soaked, table
from judges import (
    TOLERANCE,
    all_plans,
    excess,
    is_pypsa,
    solved_pandapower,
    solved_pypsa,
    written,
)

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.losses import Meter
from pypsa_upgrade.physics.study import Situation
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.relaxations.trees.branching import Branching
from pypsa_upgrade.relaxations.trees.model import TreeModel
from pypsa_upgrade.search.heuristics import local_search
from pypsa_upgrade.search.strategy import bounds_only, overridden
from pypsa_upgrade.toolboxes import toolbox_for

HOURS = [3000.0, 1000.0]


def lost(network, snapshots=None):
    """In MW by snapshot."""
    if is_pypsa(network):
        n = solved_pypsa(network)
        flows = (
            own[end].sum(axis=1) for own in (n.lines_t, n.transformers_t) for end in ("p0", "p1")
        )
        return sum(flows).to_numpy()
    tables = ("res_line", "res_trafo", "res_trafo3w")
    solved = solved_pandapower(network, snapshots)
    return np.array([sum(net[name].pl_mw.sum() for name in tables) for net in solved])


def least_total(network, candidates, snapshots, prices):
    best = np.inf
    for labels in all_plans(candidates):
        paid, built = candidates.cost[labels].sum(), written(network, candidates.loc[labels])
        if paid < best and excess(built, snapshots) <= TOLERANCE:
            best = min(best, paid + lost(built, snapshots) @ prices)
    return best


def assert_least(plan, total):
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(total, rel=1e-4)
    assert plan.bound <= total * (1 + 1e-6)
    assert plan.costs.sum() == pytest.approx(plan.objective)


@pytest.mark.once
@pytest.mark.parametrize(
    ("seed", "meshed"), [(1, False), (2, True), *soaked(*product(range(3, 6), [False, True]))]
)
def test_random_studies_equal_enumeration(toolbox, seed, meshed):
    network, candidates, snapshots = random_study(toolbox, seed, meshed, sites=3, stress=0.6)
    total = least_total(network, candidates, snapshots, 0.04 * np.array(HOURS))
    network.upgrade.add_candidates(candidates)
    given = {"snapshot_weightings": HOURS}
    if toolbox == "pypsa":
        network.snapshot_weightings["objective"], given = HOURS, {}
    for strategy in (nullcontext, bounds_only):
        with strategy():
            plan = network.upgrade.optimize(snapshots, loss_price=0.04, **given)
        if total == np.inf:
            assert plan.status == "infeasible"
            continue
        assert_least(plan, total)
        assert plan.costs["losses"] == pytest.approx(0.04 * plan.losses_after @ HOURS)


@pytest.mark.once
@pytest.mark.parametrize(
    "how", [{}, {"method": "miqcqp"}, {"dispatch": "free"}], ids=lambda how: "".join(how.values())
)
def test_a_conductor_that_no_limit_needs_pays_for_itself(toolbox, how):
    network = chain(toolbox, (3.0, 3.0))
    twin = lost_with_a_twin(toolbox)
    if is_pypsa(network):  # or a free dispatch would raise the slack's voltage
        network.buses.loc["b0", "v_mag_pu_max"] = 1.0
    plan = network.upgrade.optimize(loss_price=150, **how)
    assert plan.upgrades.index.tolist() == ["l1 x2"]
    assert plan.objective == pytest.approx(10 + 150 * twin, rel=1e-4)
    assert "losses" in plan.reasons.reason["l1 x2"]
    assert network.upgrade.optimize(loss_price=1, **how).upgrades.empty
    given = network.upgrade.evaluate(["l1 x2"], loss_price=150, **how)
    assert given.objective == pytest.approx(plan.objective, rel=1e-5)


def lost_with_a_twin(toolbox):
    network = chain(toolbox, (3.0, 3.0))
    if is_pypsa(network):
        network.lines.loc["l1", ["r", "x"]] /= 2
    else:
        network.line.loc[0, "parallel"] = 2
    return lost(network).item()


def reconfigurable(net):
    """With a switch on every line, which may be opened or closed for nothing."""
    import pandapower as pp

    closed, net.line["in_service"] = net.line.in_service.to_numpy(copy=True), True
    pp.create_switches(net, net.line.from_bus.to_numpy(), net.line.index, "l", closed=closed)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.85, 1.1
    rows = [("switch", at, 0.0, {"closed": not own}) for at, own in net.switch.closed.items()]
    net.upgrade.add_candidates(table(*rows))
    return net


@pytest.mark.parametrize("strategy", [nullcontext, bounds_only])
def test_baran_and_wu_s_feeder_has_its_published_least_losses(pp, strategy):
    from pandapower.networks import case33bw

    net = reconfigurable(case33bw())
    with strategy():
        plan = net.upgrade.optimize(radial=True, loss_price=1000)
    assert_least(plan, 139.55135)
    net.upgrade.apply(plan)
    assert net.switch.index[~net.switch.closed].tolist() == [6, 8, 13, 31, 36]
    assert lost(net).item() == pytest.approx(plan.losses_after.item())


def test_annealing_alone_finds_those_open_points(pp):
    from pandapower.networks import case33bw

    steps = local_search.KICKS, *[local_search.ANNEAL] * 3
    with overridden(opening=steps, heuristics=(), bounds=()):
        plan = reconfigurable(case33bw()).upgrade.optimize(radial=True, loss_price=1000)
    assert plan.objective == pytest.approx(139.551, abs=1e-3)


@pytest.mark.parametrize("seed", [0, *soaked(*range(1, 12))])
def test_nodal_prices_never_pass_the_best_tree_of_a_region(pp, seed):
    """With charged cables, plants and a capacitor, so that voltages may rise into a pocket."""

    random, is_hostile = np.random.default_rng(seed), seed % 3 != 1
    net = pandapower_chain(random.uniform(-1.0 * is_hostile, 1.2, 7), 0.5, 0.5, mva=50)
    for start, end in ((0, 4), (2, 7), (0, 6)):
        add_line(net, start, end, *random.uniform(0.3, 2, 2), 50, in_service=False)
    net.line["c_nf_per_km"] = random.uniform(0, 3000, len(net.line)) * is_hostile
    net.load["q_mvar"] = random.uniform(-0.5 * is_hostile, 0.6, len(net.load))
    problem = Planning(toolbox_for(reconfigurable(net)), Scope(radial=True, loss_price=1)).problem()
    meter = Meter(problem.study, problem.study.cases())
    branching = Branching(TreeModel(problem, Situation(0), [0], True), 0.0, Clock())
    chains, program, today = branching.chains, branching.program, net.switch.closed.to_numpy()
    line = [corridor.members[0].branch for corridor in branching.model.corridors]
    shares = []

    def least_in(region):
        status = chains.status(region)
        program.bound(status, 0, np.inf)
        bound, undecided = (
            program._by_prices(status),
            chains.undecided(region, program.tree.feeder >= 0),
        )
        if not undecided:
            return meter.of(today != ~np.isin(range(len(today)), np.array(line)[status == 1]))[0]
        least = min(map(least_in, chains.places(region, min(undecided))), default=np.inf)
        shares.append(bound / least)
        return least

    least_in(chains.settled(chains.everything))
    assert (0.5 if is_hostile else 0.9) < max(shares) <= 1 + 1e-7


def test_a_capacitor_is_placed_for_the_losses(pp):
    net = pandapower_chain((2.0, 2.0, 2.0), r=1, x=1)
    net.load["q_mvar"] = 1.5
    pp.create_shunts(net, [1, 2, 3], q_mvar=0.0)
    sizes = product(range(3), (1.0, 2.5))
    candidates = table(*(("shunt", at, 1 + q, {"q_mvar": -q}) for at, q in sizes))
    total = least_total(net, candidates, None, np.array([100.0]))
    net.upgrade.add_candidates(candidates)
    with bounds_only():
        plan = net.upgrade.optimize(loss_price=100)
    assert_least(plan, total)
    assert len(plan.upgrades)


def test_many_snapshots_share_one_row_of_the_bound(pp):
    net = chain("pandapower", (3.0, 3.0))
    load = pd.DataFrame(np.outer(np.linspace(0.5, 3.5, 60), [1, 1]))
    plan = net.upgrade.optimize({("load", "p_mw"): load}, loss_price=4)
    ends = [0, 30, 59]
    net.upgrade.apply(plan)
    assert plan.losses_after[ends].to_numpy() == pytest.approx(
        lost(net, {("load", "p_mw"): load.loc[ends]})
    )
    assert (plan.status, plan.upgrades.index.tolist()) == ("optimal", ["l1 x2"])
    assert plan.objective == pytest.approx(10 + 4 * plan.losses_after.sum())


def test_losses_are_discounted_like_operation(pp):
    net, load = chain("pandapower", (3.0, 3.0)), {("load", "p_mw"): pd.DataFrame([[3.0, 3.0]])}
    plan = net.upgrade.optimize(
        periods={2030: load, 2040: load},
        discount_rate=0.05,
        loss_price=1,
        snapshot_weightings={2030: 10, 2040: 20},
    )
    assert plan.objective == pytest.approx(lost(net).item() * (10 + 20 / 1.05**10))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"loss_price": -1}, "loss_price must be a number of zero or more"),
        ({"loss_price": np.inf}, "loss_price must be a finite price"),
        ({"loss_price": "50"}, "loss_price must be a number"),
        ({"snapshot_weightings": [-2]}, "snapshot .* has -2"),
        ({"snapshot_weightings": [1, 2]}, "there are 1, and 2 are given"),
    ],
)
def test_bad_prices_and_hours_are_named(pp, given, cause):
    with pytest.raises(UpgradeError, match=cause):
        chain("pandapower").upgrade.optimize(**given)


def test_bad_hours_of_a_pypsa_network_are_named():
    n = chain("pypsa")
    n.snapshot_weightings["objective"] = np.nan
    with pytest.raises(UpgradeError, match="now stands for nan hours"):
        n.upgrade.optimize(loss_price=1)
