"""A seed's random study and the truth about it, from the toolbox alone. No planning code is used.

A study is built around a random plan, its target: outages, limits and rules are fitted to that.
"""

import functools
import itertools

import criteria
import numpy as np
import pandas as pd
import plans
import wiring
from judge import ROUNDING, Judge
from judges import TOLERANCE
from limits import Limits
from traits import draw_sketch, draw_traits, offers, units

# By the seed's remainder; the others are small pandapower studies.
CYCLE = 50
KINDS = dict.fromkeys([3, 13, 28, 38], "pypsa") | {7: "free", 32: "free", 19: "large"}
MOST_PLANS = 5000  # to list and sort
MOST_BLIND_PLANS = 32  # where the planner can only try one after another in pandapower
BATCH = 24  # plans that share a power flow, where the bench allows it
AFFORDABLE = {True: 100, False: 12}  # sets of options to solve, with batches and without


def kind_of(seed):
    return KINDS.get(seed % CYCLE, "small")


def toolbox_of(seed):
    return "pypsa" if kind_of(seed) == "pypsa" else "pandapower"


def _bench(sketch):
    if sketch.kind == "pypsa":
        from pypsa_bench import PypsaBench as Bench
    else:  # pandapower may not be installed
        from pandapower_bench import PandapowerBench as Bench
    return Bench(sketch)


class Trial:
    """`best` is a plan that surely holds, at `objective`; None and infinity if there is none.

    It is `{candidate's label: year}`, with the year 0 in a study without periods. It is the optimum
    of a small study, and an upper bound under free dispatch or on a large grid. `bests` has each
    scenario's, and `best` the first of those.
    """

    def __init__(self, seed):
        kind, random = kind_of(seed), np.random.default_rng(seed)
        for attempt in itertools.count():
            if attempt % 10 == 0:  # seldom, so that the traits keep their shares
                traits = draw_traits(random, kind)
            self.sketch = sketch = draw_sketch(random, kind, traits)
            most = MOST_BLIND_PLANS if "own controller" in traits else MOST_PLANS
            if kind == "large" or plans.count(sketch) <= most:
                self.judge = Judge(sketch, _bench(sketch))
                if (target := self._fit_to_a_target()) is not None:
                    break
        if kind == "free":
            units.free_the_units(sketch)
            self.judge = Judge(sketch, _bench(sketch))
        cheapest = self._cheapest_with_dispatch if kind == "free" else self._cheapest
        self.objective, self.bests = cheapest([target] if kind == "large" else self._plans())
        self.best = self.bests and self.bests[0]

    def posed(self):
        """A new network with its candidates and rules, and the arguments of `optimize`."""
        sketch, bench = self.sketch, self.judge.bench
        network, scope = bench.network(), dict(sketch.scope)
        network.upgrade.add_candidates(bench.candidates())
        for rule, arguments in sketch.rules:
            getattr(network.upgrade, f"add_{rule}")(**arguments)
        periods = {year: bench.snapshots(labels) for year, labels in sketch.periods.items()}
        if len(sketch.scenarios) > 1:
            scope["probabilities"] = {name: share for name, (share, _) in sketch.scenarios.items()}
            scope["scenarios"] = {
                name: {year: periods[like.get(year, year)] for year in periods}
                for name, (_, like) in sketch.scenarios.items()
            }
        else:
            scope |= {"periods": periods} if len(periods) > 1 else {"snapshots": periods[0]}
        if sketch.hours != 1 and sketch.kind != "pypsa":
            scope["snapshot_weightings"] = sketch.hours
        if sketch.most_capacitance < np.inf:
            scope["checks"] = [self._earth_fault]
        if isinstance(scope.get("outages"), list):
            scope["outages"] = [bench.element(*outage) for outage in scope["outages"]]
        return network, scope

    def _earth_fault(self, net):
        found = {"value": criteria.capacitance(net.line), "allowed": self.sketch.most_capacitance}
        return pd.DataFrame([found]).query("value > allowed")

    def _plans(self):
        sketch = self.sketch
        allowed = (plan for plan in plans.every(sketch) if plans.obeys(sketch, plan, sketch.rules))
        wired = filter(self.judge.is_wired, allowed)
        return sorted(wired, key=functools.partial(plans.present_value, sketch))

    def _fit_to_a_target(self):
        """The target, or None if this sketch has none whose truth is cheap enough."""
        sketch, judge = self.sketch, self.judge
        drawn = (plans.random_plan(sketch) for _ in range(30))
        able = (p for p in drawn if plans.obeys(sketch, p, sketch.rules) and judge.is_wired(p))
        if (target := next(filter(None, able), None)) is None:
            return None
        # A target that fails may leave every plan to be solved.
        may_fail, rivals, most = False, [target], 1
        if sketch.kind != "large":
            rivals, most = self._plans(), AFFORDABLE[judge.bench.batches]
            may_fail = len(set(map(frozenset, rivals))) <= most
            if not self._make_cheap(target, rivals, most):
                return None
        criteria.choose_outages(sketch, target, every_branch=judge.bench.batches)
        criteria.choose_rules(sketch, target, may_fail)
        if (reached := self._reached_by(target)) is None:
            # Loads beyond what the grid can carry make a hostile study, at the generous limits.
            return target if may_fail and "drop and rise" not in sketch.traits else None
        Limits(sketch, *reached, may_fail and sketch.kind != "free").tighten()
        judge.bench.take_limits()
        if {"losses", "site cost"} & sketch.traits:
            criteria.choose_prices(sketch, target, rivals, most, judge.lost(target))
        if "own check" in sketch.traits:
            sketch.most_capacitance = judge.capacitance(target) * sketch.pick(1.001, 1.1)
        if "scenarios" in sketch.traits and len(sketch.periods) > 1:
            criteria.choose_scenarios(sketch)
            if not may_fail and judge.excess(target, scenario="slow") > TOLERANCE - ROUNDING:
                return None
        return target

    def _make_cheap(self, target, rivals, most):
        """Lowers the target's prices until only `most` sets of options cost no more."""
        sketch = self.sketch
        for _ in range(5):
            value = plans.present_value(sketch, target)
            cheaper = {frozenset(p) for p in rivals if plans.present_value(sketch, p) <= value}
            if len(cheaper) <= most:
                return True
            offers.reprice(
                sketch, [0.5 if at in target else 1 for at in range(len(sketch.options))]
            )
        return False

    def _reached_by(self, target):
        """Its (snapshot, reading) without an outage and with one; None if one has no solution."""
        sketch, cases = self.sketch, ([], [])
        for year, labels in plans.stages(sketch, target):
            for outage in [None, *wiring.outages(sketch)]:
                state = sketch.pick(*wiring.ways_to_meet(sketch, sketch.changes(labels), outage))
                cases[bool(outage)].extend((state, s) for s in self.judge.snapshots(year, outage))
        if not all(self.judge.readings(cases[0] + cases[1])):
            return None
        return [[(case[1], *self.judge.readings([case])) for case in own] for own in cases]

    def _cheapest(self, ranked):
        """Once the shared part is given, each scenario has its own cheapest plan."""
        sketch, best, groups = self.sketch, (np.inf, None), {}
        for plan in ranked:
            groups.setdefault(plans.shared(sketch, plan), []).append(plan)
        groups = list(groups.values())
        for at, group in enumerate(groups):
            total = least = plans.present_value(sketch, group[0])
            found, ahead = [], [own[0] for own in groups[at + 1 : at + BATCH]]
            for name, (share, _) in sketch.scenarios.items():
                if total < best[0]:
                    most = least + (best[0] - total) / share
                    value, plan = self._cheapest_in(name, group, ahead, most)
                    total, found = total + share * (value - least), [*found, plan]
            if total < best[0]:
                best = total, found
        return best

    def _cheapest_in(self, scenario, ranked, ahead, most):
        best = np.inf, None
        for at, plan in enumerate(ranked):
            if plans.present_value(self.sketch, plan) >= min(best[0], most):
                break
            others = (ranked[at + 1 :] + ahead)[: BATCH * self.judge.bench.batches]
            if self.judge.excess(plan, others, scenario) <= TOLERANCE - ROUNDING:
                best = min(
                    best, (self.judge.objective(plan, scenario), plan), key=lambda own: own[0]
                )
        return best

    def _cheapest_with_dispatch(self, ranked):
        """Actions have no limits of their own here, so each outage is an OPF by itself."""
        best = np.inf, None
        for plan in ranked:
            objective = min(self._dispatches(plan, None), default=np.inf)
            outages = wiring.outages(self.sketch)
            if objective < best[0] and all(next(self._dispatches(plan, o), None) for o in outages):
                best = objective, [plan]
        return best

    def _dispatches(self, plan, outage):
        """The objective of each that holds. An on-load tap is tried as stored and at its stops."""
        sketch, taps = self.sketch, [{}]
        if "on-load tap" in sketch.traits:
            taps += [{("trafo", 0): {"tap_pos": stop}} for stop in (-4, 4)]
        states = wiring.ways_to_meet(sketch, sketch.changes(plan), outage)
        for state, tap in itertools.product(states, taps):
            moved = {key: state.get(key, {}) | own for key, own in tap.items()}
            if set_points := self.judge.bench.optimal_dispatch(state | moved):
                excess, objective = self.judge.operated(plan, set_points | tap, outage)
                if excess <= TOLERANCE - ROUNDING:
                    yield objective
