"""Whether a plan holds, by the toolbox's own power flow. No planning code is used."""

import numpy as np
import pandas as pd
import plans
import wiring
from criteria import capacitance
from judges import TOLERANCE

ROUNDING = 2e-7  # a plan so near the tolerance may be called either sound or not
SIDES = {"v_drop_max": -1, "v_rise_max": 1}
NO_BAND = (np.inf, -np.inf)


class Judge:
    def __init__(self, sketch, bench):
        self.sketch, self.bench = sketch, bench
        self._wired, self._excesses, self._readings = {}, {}, {}

    def is_wired(self, plan):
        for _, labels in plans.stages(self.sketch, plan):
            if labels not in self._wired:
                self._wired[labels] = wiring.is_allowed(self.sketch, self.sketch.changes(labels))
            if not self._wired[labels]:
                return False
        return True

    def capacitance(self, plan):
        """The most in any year."""
        changes = (self.sketch.changes(labels) for _, labels in plans.stages(self.sketch, plan))
        return max(capacitance(pd.DataFrame(self.sketch.rows("line", own))) for own in changes)

    def lost(self, plan, scenario=None):
        """In MW, summed over the snapshots and discounted."""
        sketch, total = self.sketch, 0.0
        stages = zip(reversed(sketch.periods), plans.stages(sketch, plan, scenario), strict=True)
        for year, (like, labels) in stages:
            found = self.readings([(sketch.changes(labels), own) for own in sketch.periods[like]])
            discount = (1 + sketch.scope.get("discount_rate", 0)) ** (min(sketch.periods) - year)
            total += discount * sum(own["lost"].item() if own else np.nan for own in found)
        return total

    def objective(self, plan, scenario=None):
        """Of a plan that holds, in one scenario."""
        sketch = self.sketch
        paid = plans.present_value(sketch, plan) + plans.site_cost(sketch, plan)
        if price := sketch.scope.get("loss_price"):
            paid += price * sketch.hours * self.lost(plan, scenario)
        return paid

    def excess(self, plan, next_plans=(), scenario=None):
        """The worst excess over any limit, up to the first case that surely fails.

        `next_plans` are likely to be asked for, and share its power flows.
        """
        if not self.is_wired(plan):
            return np.inf
        if (most := self.sketch.most_capacitance) < np.inf and self.capacitance(plan) > most:
            return 1.0
        stages = plans.stages(self.sketch, plan, scenario)
        for at, stage in enumerate(stages):
            known = max(self._excesses.get(own, -np.inf) for own in stages)
            if stage not in self._excesses and known <= TOLERANCE + ROUNDING:
                wired = filter(self.is_wired, next_plans)
                others = (plans.stages(self.sketch, own, scenario)[at] for own in wired)
                self._measure(stage[0], dict.fromkeys([stage, *others]))
        return max(self._excesses.get(stage, -np.inf) for stage in stages)

    def always_converged(self):
        return all(self._readings.values())

    def snapshots(self, year, outage):
        """Those in which the outage must be met, or the intact grid hold."""
        every = self.sketch.periods[year]
        named = self.sketch.scope.get("outage_snapshots", every) if outage else every
        return [snapshot for snapshot in every if snapshot in named]

    def readings(self, cases):
        """As the bench's, but with lines in kA of today's `max_i_ka`, so as to outlast that."""
        keys = [(repr(sorted(changes.items())), snapshot) for changes, snapshot in cases]
        if new := {k: case for k, case in zip(keys, cases, strict=True) if k not in self._readings}:
            found = self.bench.readings(list(new.values()))
            self._readings.update(zip(new, map(self._in_kiloamperes, found), strict=True))
        return [self._readings[key] for key in keys]

    def operated(self, plan, set_points, outage=None):
        """The worst excess and the objective of a plan with this dispatch."""
        states = wiring.ways_to_meet(self.sketch, self.sketch.changes(plan), outage)
        if not (states and self.is_wired(plan)):
            return np.inf, np.inf
        moved = {key: states[0].get(key, {}) | own for key, own in set_points.items()}
        reading, of_units, cost = self.bench.operation(states[0] | moved)
        excess = self._excess_of(self._in_kiloamperes(reading), 0, outage)
        return max(excess, of_units), cost + plans.cost(self.sketch, plan)

    def _in_kiloamperes(self, reading):
        rating = self.sketch.column("line", "max_i_ka")
        return reading and reading | {"line": reading["line"] * rating}

    def _measure(self, year, stages):
        sketch = self.sketch
        worst = {stage: -np.inf for stage in stages if stage not in self._excesses}
        for outage in [None, *wiring.outages(sketch)]:
            ways = [
                (stage, state)
                for stage, excess in worst.items()
                if excess <= TOLERANCE + ROUNDING
                for state in wiring.ways_to_meet(sketch, sketch.changes(stage[1]), outage)
            ]
            excesses = self._excesses_of([state for _, state in ways], year, outage)
            for stage in (stage for stage in worst if worst[stage] <= TOLERANCE + ROUNDING):
                own = (x for (whose, _), x in zip(ways, excesses, strict=True) if whose == stage)
                worst[stage] = max(worst[stage], min(own, default=np.inf))
        self._excesses |= worst

    def _excesses_of(self, states, year, outage):
        worst = np.full(len(states), -np.inf)
        for snapshot in self.snapshots(year, outage):
            left = np.flatnonzero(worst <= TOLERANCE + ROUNDING)
            readings = self.readings([(states[at], snapshot) for at in left])
            for at, reading in zip(left, readings, strict=True):
                worst[at] = max(worst[at], self._excess_of(reading, snapshot, outage))
        return worst.tolist()

    def _excess_of(self, reading, snapshot, outage):
        if reading is None:
            return np.inf

        def limit(table, column):
            return self.sketch.column(table, column, snapshot)

        eased = self.sketch.scope if outage else {}
        (low, high), vm = eased.get("outage_voltage_band", NO_BAND), reading["bus"]
        parts = [
            np.minimum(limit("bus", "min_vm_pu"), low) - vm,
            vm - np.maximum(limit("bus", "max_vm_pu"), high),
            np.radians(reading["angle"] - limit("line", "v_ang_max")),
        ]
        if "drop and rise" in self.sketch.traits:
            rise = vm - vm[limit("bus", "v_reference").astype(int)]
            for (column, side), edge in zip(SIDES.items(), (low, high), strict=True):
                parts.append(np.minimum(side * rise - limit("bus", column), side * (vm - edge)))
        least = eased.get("outage_loading_percent", 0)
        for table in wiring.BRANCHES:
            share = reading[table] / (limit(table, "max_i_ka") if table == "line" else 1)
            parts.append(100 * share / np.maximum(limit(table, "max_loading_percent"), least) - 1)
        return float(np.nanmax(np.concatenate(parts)))
