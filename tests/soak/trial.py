"""A random study and the truth about it, from the toolbox alone. No planning code is used.

Limits sit just outside what a random plan reaches, which is where false proofs show.
A plan is a tuple of positions in the sketch's options, which are also the candidates' labels.
"""

import itertools

import numpy as np
from benches import BRANCHES, PandapowerBench, PypsaBench
from judges import TOLERANCE
from sketch import Sketch

ROUNDING = 2e-7  # a plan so near the tolerance may be called either sound or not
EMERGENCY_PERCENT = 120


class Trial:
    """`best` is a plan that surely holds, at `objective`; None and infinity if there is none.

    It is the optimum of a small study, and an upper bound under free dispatch or on a large grid.
    """

    def __init__(self, seed, kind):
        self.sketch = sketch = Sketch(seed, kind)
        bench = PypsaBench if kind == "pypsa" else PandapowerBench
        self.bench, self.outages, self.emergency, self._excesses = bench(sketch), [], 0, {}
        target = self._random_plan()
        if "outages" in sketch.traits:
            self._choose_outages(target)
        self._tighten_limits(target)
        self.rules = self._random_rules(target) if "rules" in sketch.traits else []
        if kind == "free":
            sketch.free_the_units()
        self.bench = bench(sketch)
        cheapest = self._cheapest_with_dispatch if kind == "free" else self._cheapest
        self.objective, self.best = cheapest([target] if kind == "large" else self._plans())

    def posed(self):
        """A new network with its candidates and rules, and the arguments of `optimize`."""
        network, bench = self.bench.network(), self.bench
        network.upgrade.add_candidates(bench.candidates())
        for rule, *arguments in self.rules:
            getattr(network.upgrade, f"add_{rule}")(*arguments)
        scope = {"snapshots": bench.snapshots()}
        if bench.apparent:
            scope["flow_limit"] = "apparent"
        if self.sketch.kind == "free":
            scope["dispatch"] = "free"
        if self.outages:
            name = str if self.sketch.kind == "pypsa" else int
            scope["outages"] = [(bench.line, name(line)) for line in self.outages]
        if self.emergency:
            scope["outage_loading_percent"] = self.emergency
        return network, scope

    def cost(self, plan):
        return sum(self.sketch.options[at].cost for at in plan)

    def allows(self, plan, budget=np.inf):
        built = set(plan)
        keeps = {
            "budget": lambda most: self.cost(plan) <= most * (1 + 1e-9),
            "at_most": lambda count, among: len(built & set(among)) <= count,
            "requires": lambda this, that: this not in built or that in built,
            "together": lambda among: len(built & set(among)) in (0, len(among)),
        }
        rules = [*self.rules, ("budget", budget), *(("at_most", 1, s) for s in self.sketch.sites())]
        return all(keeps[rule](*arguments) for rule, *arguments in rules)

    def excess(self, plan):
        """The worst excess over any limit, up to the first outage that surely fails."""
        self._measure([plan])
        return self._excesses[plan]

    def _measure(self, plans):
        worst = {plan: -np.inf for plan in plans if plan not in self._excesses}
        for outage in [None, *self.outages]:
            if left := [plan for plan in worst if worst[plan] <= TOLERANCE + ROUNDING]:
                for plan, readings in zip(left, self._readings(left, [outage]), strict=True):
                    worst[plan] = max(worst[plan], *(self._excess_of(r, outage) for r in readings))
        self._excesses |= worst

    def operated(self, plan, set_points):
        """The worst excess and the objective of a plan with this dispatch."""
        reading, of_units, cost = self.bench.operation(self.sketch.changes(plan) | set_points)
        return max(self._excess_of(reading, None), of_units), cost + self.cost(plan)

    def _plans(self):
        picks = itertools.product(*([None, *site] for site in self.sketch.sites()))
        plans = (tuple(sorted(at for at in pick if at is not None)) for pick in picks)
        return sorted(filter(self.allows, plans), key=self.cost)

    def _cheapest(self, plans):
        for at, plan in enumerate(plans):
            if plan not in self._excesses:
                self._measure(plans[at : at + self.bench.plans_at_once])
            if self._excesses[plan] <= TOLERANCE - ROUNDING:
                return self.cost(plan), plan
        return np.inf, None

    def _cheapest_with_dispatch(self, plans):
        found = []
        for plan in plans:
            if set_points := self.bench.optimal_dispatch(self.sketch.changes(plan)):
                excess, objective = self.operated(plan, set_points)
                if excess <= TOLERANCE - ROUNDING:
                    found.append((objective, plan))
        return min(found, default=(np.inf, None))

    def _readings(self, plans, outages):
        grids = []
        for plan, line in itertools.product(plans, outages):
            grids.append(changes := self.sketch.changes(plan))
            if line is not None:
                changed = changes.setdefault(("line", line), {})
                left = changed.get("parallel", 1) - 1
                changed |= {"parallel": left} if left else {"in_service": False}
        return self.bench.readings(grids)

    def _excess_of(self, reading, outage):
        if reading is None:
            return np.inf

        def limit(table, column):
            return np.array([row.get(column, np.nan) for row in self.sketch.tables[table]])

        least = 0 if outage is None else self.emergency
        parts = [
            limit("bus", "min_vm_pu") - reading["bus"],
            reading["bus"] - limit("bus", "max_vm_pu"),
            np.radians(reading["angle"] - limit("line", "v_ang_max")),
        ]
        for table in BRANCHES:
            allowed = np.maximum(limit(table, "max_loading_percent"), least)
            parts.append(100 * reading[table] / allowed - 1)
        return float(np.nanmax(np.concatenate(parts)))

    def _random_plan(self):
        sketch, plan = self.sketch, []
        for site in sketch.sites():
            is_new = sketch.options[site[0]].changes.get("in_service") and "island" in sketch.traits
            if is_new or sketch.chance(0.4 if sketch.kind == "large" else 0.6):
                plan.append(sketch.pick(*site))
        return tuple(sorted(plan))

    def _choose_outages(self, target):
        """Up to two that the target survives."""
        lines = self.sketch.random.permutation(len(self.sketch.tables["line"]))[:6].tolist()
        survived = (i for i in lines if all(self._readings([target], [i])[0]))
        self.outages = list(itertools.islice(survived, 2))
        if self.outages and self.sketch.chance(0.4):
            self.emergency = EMERGENCY_PERCENT

    def _room(self):
        """How far a limit lies from the target's value: now and then on the wrong side."""
        inside = self.sketch.kind in ("small", "pypsa") and self.sketch.chance(0.04)
        return 10 ** self.sketch.uniform(-5, -1.3) * (-1 if inside else 1)

    def _tighten_limits(self, target):
        readings = [*itertools.chain(*self._readings([target], [None, *self.outages]))]
        if not all(readings):
            return
        highest = {key: np.fmax.reduce([found[key] for found in readings]) for key in readings[0]}
        self._tighten_bands(np.fmin.reduce([found["bus"] for found in readings]), highest["bus"])
        sketch, lines = self.sketch, self.sketch.tables["line"]
        for table in BRANCHES:
            column = "max_i_ka" if table == "line" else "max_loading_percent"
            for row, share in zip(sketch.tables[table], highest[table], strict=True):
                if share > 1e-3:
                    spare = 3 * self._room() if sketch.chance(0.4) else sketch.uniform(0.3, 3)
                    row[column] *= share * (1 + spare)
        for twin in sketch.twins:
            lines[twin]["max_i_ka"] = max(lines[at]["max_i_ka"] for at in sketch.twins)
        if "angle limits" in sketch.traits:
            for row, widest in zip(lines, np.nan_to_num(highest["angle"], nan=5), strict=True):
                row["v_ang_max"] = 1.02 * widest + 1e-3 if sketch.chance(0.5) else np.nan

    def _tighten_bands(self, lowest, highest):
        sketch, buses = self.sketch, self.sketch.tables["bus"]
        bands = np.empty((len(buses), 2))
        bands[:] = np.nanmin(lowest) - self._room() / 3, np.nanmax(highest) + self._room() / 3
        for at in sketch.distinct(len(buses), 2) if sketch.chance(0.3) else []:
            if np.isfinite(lowest[at]):
                bands[at] = lowest[at] - abs(self._room()) / 3, highest[at] + abs(self._room()) / 3
        if "wide bands" in sketch.traits:
            bands[sketch.random.random(len(buses)) < 0.6] = 0.3, 1.9
        for bus, band in zip(buses, bands.tolist(), strict=True):
            bus["min_vm_pu"], bus["max_vm_pu"] = min(band), max(band)

    def _random_rules(self, target):
        sketch, count = self.sketch, len(self.sketch.options)
        return [
            sketch.pick(
                ("budget", self.cost(target) * sketch.uniform(0.6, 1.1)),
                ("at_most", 1, sketch.distinct(count, 3)),
                ("requires", *sketch.distinct(count, 2)),
                ("together", sketch.distinct(count, 2)),
            )
            for _ in range(sketch.integer(1, 3) if count > 2 else 0)
        ]
