"""Seeded small studies with each kind of controller, and their judge: runpp(run_control=True)."""

import copy
import itertools
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from grids import Study, add_line, pandapower, table
from judges import TOLERANCE, all_plans, written

from pypsa_upgrade.relaxations.master import proposed_taps
from pypsa_upgrade.search import strategy
from pypsa_upgrade.solvers.base import Request

Q_OF_V = {"vm_points_pu": [0.94, 0.98, 1.01, 1.05], "q_points_pu": [0.4, 0, 0, -0.4]}
TAPS = {"tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_changer_type": "Ratio"}


def control():
    return pandapower().control


def models():
    return control().controller.DERController


def _transformer(net, random, **more):
    taps = TAPS | {"tap_side": "hv", "tap_step_percent": 1.5, "tap_pos": 0} | more
    return pandapower().create_transformer_from_parameters(
        net, 1, 2, 25, 110, 20, 0.4, random.uniform(9, 13), 12, 0.1, **taps
    )


def _any_tap(net, random):
    sign, side = random.choice([1, 1, -1]), random.choice(["hv", "lv"])
    return _transformer(
        net, random, tap_side=side, tap_step_percent=1.5 * sign, tap_pos=random.integers(-2, 3)
    )


def _band(random):
    low = random.uniform(0.98, 1.03)
    return low, low + random.uniform(0.017, 0.03)


def discrete(net, random):
    control().DiscreteTapControl(net, _any_tap(net, random), *_band(random))


def continuous(net, random):
    trafo = _transformer(net, random, tap_side=random.choice(["hv", "lv"]))
    control().ContinuousTapControl(net, trafo, random.uniform(0.98, 1.05))


def parallel(net, random):
    band = _band(random)
    for _ in range(2):
        control().DiscreteTapControl(net, _transformer(net, random), *band)


def parallel_unlike(net, random):
    units = [_transformer(net, random), _transformer(net, random, tap_pos=1, tap_step_percent=1)]
    if random.random() < 0.5:
        control().DiscreteTapControl(net, units, 0.995, 1.025)
    else:
        control().ContinuousTapControl(net, units, random.uniform(0.99, 1.03))


def three_windings(net, random):
    pp, side = pandapower(), random.choice(["hv", "mv"])
    pp.create_load(net, tertiary := pp.create_bus(net, 10), 2.0)
    sizes = 110, 20, 10, 40, 25, 15, 10, 10, 10, 0.3, 0.3, 0.3, 20, 0.1
    taps = TAPS | {"tap_side": side, "tap_step_percent": 1.5, "tap_pos": 0}
    pp.create_transformer3w_from_parameters(net, 1, 2, tertiary, *sizes, **taps)
    if random.random() < 0.5:
        control().DiscreteTapControl(net, 0, *_band(random), side="mv", element="trafo3w")
    else:
        control().ContinuousTapControl(net, 0, 1.01, side="mv", element="trafo3w")


def compounded(net, random):
    trafo = _transformer(net, random)
    if random.random() < 0.5:
        tap = control().ContinuousTapControl(net, trafo, 1.0)
    else:
        tap = control().DiscreteTapControl.from_tap_step_percent(net, trafo, 1.0, tol=3e-3)
    curve = control().Characteristic(net, [-8, 0, 8], [0.98, 1.0, 1.03])
    control().VmSetTapControl(net, tap.index, curve.index, order=random.choice([-1, 1]))


def stepped_shunt(net, random):
    _transformer(net, random)
    pandapower().create_shunt(net, 4, random.choice([-0.5, 0.5]), step=2, max_step=5)
    watched = int(random.choice([3, 4]))
    control().DiscreteShuntController(net, 0, random.uniform(0.98, 1.01), watched, tol=0.006)


def _inverters(net, random, model):
    if net.trafo.empty:
        _transformer(net, random)
    for units in ([0], [1, 2]):
        control().DERController(net, units, q_model=model)


def power_factor(net, random):
    _inverters(net, random, models().QModelCosphiPQ(-0.95))


def cos_phi_of_p(net, random):
    curve = {"p_points_pu": [0, 0.5, 1], "cosphi_points": [1, 1, -0.9]}
    _inverters(net, random, models().QModelCosphiPCurve(curve))


def q_of_v(net, random):
    _inverters(net, random, models().QModelQVCurve(Q_OF_V))


def taps_and_q_of_v(net, random):
    discrete(net, random)
    q_of_v(net, random)


def users_own(net, random):
    class Curtailment(control().basic_controller.Controller):
        def is_converged(self, net):
            return net.res_bus.vm_pu[4] < 1.03 or net.sgen.p_mw[0] < 2

        def control_step(self, net):
            net.sgen.loc[0, "p_mw"] *= 0.7

    discrete(net, random)
    Curtailment(net)


KINDS = [
    *[discrete, continuous, parallel, parallel_unlike, three_windings, compounded, stepped_shunt],
    *[power_factor, cos_phi_of_p, q_of_v, taps_and_q_of_v, users_own],
]


def station(kind, random):
    """A 110 kV line to a station with two feeders, 2-3-4 and 2-5, and a load and a feed-in case."""
    pp = pandapower()
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110, 110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, random.uniform(1.0, 1.04))
    for start, end in ((2, 3), (3, 4), (2, 5)):
        add_line(net, start, end, *random.uniform(0.8, 2.5, 2), mva=random.uniform(9, 14), c=300)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.2, 0.4, 9, 0.5)
    pp.create_loads(net, [3, 4, 5], 0, 0.5)
    pp.create_sgens(net, [4, 5, 5], 0, sn_mva=[5, 3, 2], scaling=[1, 1, 0.8])
    kind(net, random)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.85, 1.15
    cases = ["load", "feed-in"]
    snapshots = {
        ("load", "p_mw"): pd.DataFrame(np.outer([1, 0.1], random.uniform(2, 4, 3)), cases),
        ("sgen", "p_mw"): pd.DataFrame(np.outer([0, random.uniform(0.7, 1)], [5, 3, 2]), cases),
    }
    return net, snapshots


def random_study(kind, seed):
    """The band lies just outside what a random plan reaches, or just inside."""
    random = np.random.default_rng(seed)
    net, snapshots = station(kind, random)
    rows = [("line", at, random.integers(5, 40), {"parallel": 2}) for at in range(3)]
    if len(net.trafo) and random.random() < 0.5:
        rows.append(("trafo", 0, random.integers(5, 40), {"parallel": 2}))
    if random.random() < 0.7:
        name, on = random.choice(net.controller.index), random.random() < 0.8
        net.controller.loc[name, "in_service"] = not on
        rows.append(("controller", name, random.integers(1, 20), {"in_service": on}))
    candidates = table(*rows)
    states = list(settled(written(net, candidates[random.random(len(rows)) < 0.6]), snapshots))
    if None not in states:
        reached = pd.concat([state.res_bus.vm_pu[[3, 4, 5]] for state in states])
        room = random.choice([3e-5, 3e-5, 2e-3, -1e-3])
        net.bus.loc[[3, 4, 5], ["min_vm_pu", "max_vm_pu"]] = (
            reached.min() - room,
            reached.max() + room,
        )
    return Study(net, candidates, snapshots)


def settled(net, snapshots):
    """A solved copy for each snapshot; None where the power flow or a controller fails."""
    pp = pandapower()
    for label in next(iter(snapshots.values())).index if snapshots else [0]:
        state = copy.deepcopy(net)
        for (element, column), frame in (snapshots or {}).items():
            state[element].loc[frame.columns, column] = frame.loc[label].to_numpy()
        try:
            pp.runpp(state, run_control=True, numba=False, tolerance_mva=1e-9)
            yield state
        except (pp.LoadflowNotConverged, pp.auxiliary.ControllerNotConverged):
            yield None


def holds(net, snapshots):
    def within(state):
        vm, tables = state.res_bus.vm_pu, (state.res_line, state.res_trafo, state.res_trafo3w)
        excess = [state.bus.min_vm_pu - vm, vm - state.bus.max_vm_pu]
        excess += [results.loading_percent / 100 - 1 for results in tables]
        return max(part.max() for part in excess if len(part)) <= TOLERANCE

    return all(state is not None and within(state) for state in settled(net, snapshots))


def cheapest(study, allowed=lambda labels: True):
    net, candidates, snapshots = study
    for labels in filter(allowed, all_plans(candidates)):
        if holds(written(net, candidates.loc[labels]), snapshots):
            return candidates.cost[labels].sum()
    return None


def assert_true_verdicts(kind, seed):
    """With the heuristics and without, and then under a budget just above the optimum."""
    net, candidates, snapshots = study = random_study(kind, seed)
    best = cheapest(study)
    net.upgrade.add_candidates(candidates)
    for seam in (nullcontext(), strategy.bounds_only()):
        with seam:
            plan = net.upgrade.optimize(snapshots, run_control=True, mip_gap=0, time_limit=120)
        assert plan.status == ("infeasible" if best is None else "optimal")
        if best is not None:
            assert plan.cost == pytest.approx(best)
            assert holds(written(net, candidates.loc[plan.upgrades.index]), snapshots)
            net.upgrade.add_budget(best + 0.01)


def assert_cuts_keep_every_sound_plan(kind, seed):
    """Cut at every plan and every tap position, and not only where a search would."""

    def cut_everywhere(search):
        study, master, build = search.study, search.master, search.problem.build
        plans = [candidates.index.isin(labels) for labels in all_plans(candidates)]
        sound = [built for built in plans if not study.breaches(built, study.cases())]
        master.include(study.cases())
        for built in [] if master.impossible else plans:
            master.sharpen(built, study.cases(), study.breaches(built, study.cases()))
            for solution in _with_each_tap(master, built):
                proposed_taps.cut(master, solution)
        assert not (sound and master.impossible)
        for built in sound:
            program = master.program.copy()
            program.fix(build, built)
            solver = search.solvers.mesh
            assert solver.solve(program, Request(1, presolve=False)).solutions, built

    net, candidates, snapshots = random_study(kind, seed)
    net.upgrade.add_candidates(candidates)
    with strategy.only(cut_everywhere):
        net.upgrade.optimize(snapshots, run_control=True)


def _with_each_tap(master, built):
    for part in master.parts.values():
        corridors, chosen = part.corridors, part.nodes.grid.chosen(built)
        for model, at in itertools.product(part.radials.values(), corridors.tappings):
            if np.isin(corridors.variant[corridors.layout == at], chosen).all():
                solution = np.zeros(master.program.width)
                solution[master.problem.build], solution[model.columns[at]] = built, 1
                yield solution
