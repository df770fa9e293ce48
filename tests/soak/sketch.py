"""Seeded random grids with awkward traits, as plain rows in pandapower's words."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

# fmt: off
CHANCES = {
    "mesh": 0.4, "new loop": 0.25, "parallel lines": 0.3, "self loop": 0.05, "open end": 0.08,
    "island": 0.15, "generator island": 0.12, "idle buses": 0.15,
    "transformer": 0.35, "three windings": 0.06, "phase shifter": 0.12,
    "shunt": 0.2, "charging": 0.2, "negative x": 0.12, "short line": 0.12, "heavy": 0.1,
    "voltage control": 0.22, "second slack": 0.15, "ward": 0.05, "zip loads": 0.1,
    "worse options": 0.25, "removals": 0.12, "zero prices": 0.15, "extreme prices": 0.2,
    "outages": 0.2, "rules": 0.25, "apparent": 0.15, "angle limits": 0.1, "wide bands": 0.1,
}
NOT_RADIAL = {
    "mesh", "new loop", "self loop", "generator island", "phase shifter", "voltage control",
    "second slack", "ward", "removals",
}
LEFT_OUT = {
    "small": set(),
    "pypsa": {"self loop", "open end", "three windings", "second slack", "ward", "zip loads"},
    "large": {"heavy", "extreme prices", "rules", "removals"},
    "free": {
        "self loop", "generator island", "three windings", "short line", "heavy", "ward",
        "zip loads", "extreme prices", "outages", "apparent", "angle limits", "wide bands",
    },
}
ZIP_SHARES = {
    "const_z_p_percent": 30, "const_i_p_percent": 30,
    "const_z_q_percent": 50, "const_i_q_percent": 20,
}
# fmt: on
BUSES = {"small": (4, 9), "pypsa": (4, 8), "large": (25, 70), "free": (3, 6)}
MOST_PLANS = {"small": 64, "pypsa": 18, "large": math.inf, "free": 9}
LEVELS = [(0.4, 0.03), (20.0, 1.5), (110.0, 30.0)]  # kV, and the MVA of a typical load
TABLES = "bus line trafo trafo3w switch ext_grid gen sgen load shunt xward poly_cost"


class Option(NamedTuple):
    table: str
    row: int
    cost: float
    changes: dict  # "uprating" is a factor on the line's `max_i_ka`, which is settled last


class Sketch:
    """A grid, its load cases and its options. The limits are still generous."""

    def __init__(self, seed, kind):
        self.kind, self.random = kind, np.random.default_rng(seed)
        self.traits = {trait for trait, share in CHANCES.items() if self.chance(share)}
        self.traits -= LEFT_OUT[kind] | (NOT_RADIAL if self.chance(0.3) else set())
        self.kv, self.mva = self.pick(*LEVELS)
        self.base_mva = self.pick(1.0, 100.0)
        self.size = self.integer(*BUSES[kind])
        drop = 0.25 if kind == "large" else 0.48 if "heavy" in self.traits else 0.12
        self.ohm = self.kv**2 / self.mva * drop / self.size**1.7
        self.tables = {table: [] for table in TABLES.split()}
        self.options, self.twins = [], []
        self._tree()
        self._sources()
        self._loops()
        self._oddities()
        self._islands()
        self._twins()
        self._line_options()
        self._prices()
        self._loads()

    def chance(self, share):
        return bool(self.random.random() < share)

    def uniform(self, low, high):
        return float(self.random.uniform(low, high))

    def integer(self, *bounds):
        return int(self.random.integers(*bounds))

    def pick(self, *choices):
        return choices[self.integer(len(choices))]

    def distinct(self, among, count):
        return self.random.choice(among, count, replace=False).tolist()

    def add(self, table, **row):
        self.tables[table].append(row)
        return len(self.tables[table]) - 1

    def sites(self):
        """The positions of the options, branch by branch."""
        sites = {}
        for at, option in enumerate(self.options):
            sites.setdefault(option[:2], []).append(at)
        return list(sites.values())

    def changes(self, plan):
        """{(table, row): {column: value}} for the options at these positions."""
        found = {}
        for table, row, _, changes in (self.options[at] for at in plan):
            found[table, row] = new = dict(changes)
            if "uprating" in new:
                new["max_i_ka"] = new.pop("uprating") * self.tables[table][row]["max_i_ka"]
        return found

    def _bus(self, ratio=1.0):
        return self.add("bus", vn_kv=self.kv * ratio, min_vm_pu=0.9, max_vm_pu=1.1)

    def _nanofarad(self, low, high):
        return self.uniform(low, high) * self.mva / self.kv**2 / 314e-9

    def _line(self, start, end, in_service=True):
        x_to_r = self.uniform(0.2, 1) if self.kv < 1 else self.uniform(0.5, 4)
        r = self.ohm * self.uniform(0.4, 1.6) / math.hypot(1, x_to_r)
        return self.add(
            "line",
            from_bus=start,
            to_bus=end,
            length_km=1.0,
            r_ohm_per_km=r,
            x_ohm_per_km=r * x_to_r,
            c_nf_per_km=self._nanofarad(*((0.1, 0.6) if "charging" in self.traits else (0, 0.02))),
            max_i_ka=self.size * self.mva / self.kv / 3**0.5,
            parallel=1,
            in_service=in_service,
            max_loading_percent=100.0,
        )

    def _transformer(self, start, end, share, shift, in_service=True):
        mva = share * self.size * self.mva
        return self.add(
            "trafo",
            hv_bus=start,
            lv_bus=end,
            sn_mva=mva,
            vn_hv_kv=self.tables["bus"][start]["vn_kv"],
            vn_lv_kv=self.kv * self.pick(1, 1.03),
            vkr_percent=self.uniform(0.2, 1),
            vk_percent=self.uniform(4, 10),
            pfe_kw=mva * self.uniform(0, 1),
            i0_percent=0.2,
            shift_degree=shift,
            tap_side=self.pick("hv", "lv"),
            tap_neutral=0,
            tap_min=-4,
            tap_max=4,
            tap_step_percent=1.25,
            tap_pos=self.integer(-2, 3),
            tap_changer_type="Ratio",
            parallel=1,
            in_service=in_service,
            max_loading_percent=100.0,
        )

    def _offer(self, table, row, **changes):
        self.options.append(Option(table, row, round(self.uniform(10, 150), 2), changes))

    def _offer_new_line(self, start, end):
        self._offer("line", self._line(start, end, in_service=False), in_service=True)

    def _tree(self):
        reach = 6 if self.kind == "large" else 3
        for bus in [self._bus() for _ in range(self.size)][1:]:
            ends = self.integer(max(0, bus - reach), bus), bus
            self._line(*(ends if self.chance(0.7) else reversed(ends)))
        idle = 0.4 if "idle buses" in self.traits else 0
        self.loaded = [bus for bus in range(1, self.size) if not self.chance(idle)]
        self.loaded = self.loaded or [self.size - 1]

    def _sources(self):
        # n.pf() starts flat, and so fails across a large shift.
        shift = self.pick(0, 30, 150) * ("transformer" in self.traits and self.kind != "pypsa")
        root, angle = 0, self.pick(0, 0, 20)
        if "transformer" in self.traits:
            root = self._substation(shift)
        elif "three windings" in self.traits:
            root = self._three_winding_substation()
        self.add("ext_grid", bus=root, vm_pu=self.uniform(0.99, 1.03), va_degree=angle)
        if "second slack" in self.traits:
            bus, angle = self.integer(1, self.size), angle - shift + self.uniform(-1, 1)
            self.add("ext_grid", bus=bus, vm_pu=self.uniform(0.99, 1.02), va_degree=angle)
        if "voltage control" in self.traits:
            slacks = {row["bus"] for row in self.tables["ext_grid"]}
            for bus in sorted({self.integer(1, self.size) for _ in range(2)} - slacks):
                self._generator(bus)

    def _generator(self, bus):
        self.add("gen", bus=bus, p_mw=self.mva * self.uniform(0, 2), vm_pu=self.uniform(0.99, 1.01))

    def _substation(self, shift):
        root = self._bus(5)
        unit = self._transformer(root, 0, 1.5, shift)
        row = self.tables["trafo"][unit]
        self._offer("trafo", unit, **self.pick({"parallel": 2}, {"sn_mva": 1.6 * row["sn_mva"]}))
        self._offer("trafo", unit, tap_pos=row["tap_pos"] + self.pick(-2, -1, 1, 2))
        if self.chance(0.3):
            second = self._transformer(root, 0, 1, shift, in_service=self.chance(0.5))
            self._offer("trafo", second, in_service=True, parallel=2)
        return root

    def _three_winding_substation(self):
        root, low = self._bus(5), self._bus(0.5)
        row = {"pfe_kw": 0, "i0_percent": 0, "max_loading_percent": 100.0}
        for side, bus, share in (("hv", root, 3), ("mv", 0, 2), ("lv", low, 1)):
            row |= {
                f"{side}_bus": bus,
                f"vn_{side}_kv": self.tables["bus"][bus]["vn_kv"],
                f"sn_{side}_mva": share * self.size * self.mva,
                f"vk_{side}_percent": 10,
                f"vkr_{side}_percent": 0.3,
            }
        self.add("trafo3w", **row)
        self.loaded.append(low)
        return root

    def _loops(self):
        if "mesh" in self.traits:
            for _ in range(self.integer(1, 5 if self.kind == "large" else 3)):
                self._line(*self.distinct(self.size, 2))
        if "phase shifter" in self.traits:
            unit = self._transformer(*self.distinct(self.size, 2), 0.5, self.uniform(-3, 3))
            self._offer("trafo", unit, shift_degree=self.uniform(-4, 4))
        if "new loop" in self.traits:
            for _ in range(self.integer(1, 3)):
                self._offer_new_line(*self.distinct(self.size, 2))

    def _oddities(self):
        mva, lines = self.mva, self.tables["line"]
        if "shunt" in self.traits:
            p, q = mva * self.uniform(0, 0.2), mva * self.uniform(-2, 2)
            self.add("shunt", bus=self.integer(1, self.size), p_mw=p, q_mvar=q)
        if "ward" in self.traits:
            powers = {"ps_mw": 0.3 * mva} | dict.fromkeys(["qs_mvar", "pz_mw", "qz_mvar"], mva / 10)
            source = {"r_ohm": self.ohm, "x_ohm": 4 * self.ohm, "vm_pu": 1.0}
            self.add("xward", bus=self.integer(1, self.size), **powers, **source)
        if "negative x" in self.traits:
            self.pick(*lines)["x_ohm_per_km"] *= -self.uniform(0.2, 1)
        if "short line" in self.traits:
            self.pick(*lines)["length_km"] = 10 ** self.uniform(-4, -2)
        if "self loop" in self.traits:
            bus, fused = self.integer(self.size), self._bus()
            self.add("switch", bus=bus, element=fused, et="b")
            self._line(bus, fused)
        if "open end" in self.traits:
            start, end = self.distinct(self.size, 2)
            self.add("switch", bus=end, element=self._line(start, end), et="l", closed=False)

    def _islands(self):
        """Buses that only a new line can reach."""
        for trait in sorted({"island", "generator island"} & self.traits):
            near = far = self._bus()
            if self.chance(0.4):
                self._line(near, far := self._bus())
            for end in (near, far)[: self.integer(1, 3)]:
                self._offer_new_line(self.integer(self.size), end)
            if trait == "island":
                self.loaded.append(far)
            elif self.chance(0.5):
                p, q = self.mva * self.uniform(0.5, 2), self.mva * self.uniform(-0.5, 0.5)
                self.add("sgen", bus=far, p_mw=p, q_mvar=q)
            else:
                self._generator(far)

    def _twins(self):
        if "parallel lines" not in self.traits:
            return
        lines, first = self.tables["line"], self.integer(self.size - 1)
        ends = lines[first]["from_bus"], lines[first]["to_bus"]
        second = self._line(*self.pick(ends, ends[::-1]))
        if self.chance(0.6):
            lines[second] |= {key: value for key, value in lines[first].items() if "km" in key}
            self.twins = [first, second]
        for line, circuits in ((first, 2), (second, 2), (second, 3)):
            self._offer("line", line, parallel=circuits)

    def _line_options(self):
        for line in self.random.permutation(len(self.tables["line"])).tolist():
            row = self.tables["line"][line]
            if not row["in_service"]:
                continue
            for _ in range(self.integer(1, 3)):
                r = row["r_ohm_per_km"] * self.uniform(0.3, 0.7)
                thicker = {"r_ohm_per_km": r, "uprating": self.uniform(1.2, 2)}
                better = self.pick({"parallel": 2}, {"parallel": 3}, thicker, {"uprating": 1.5})
                self._offer("line", line, **better)
            if "worse options" in self.traits and self.chance(0.5):
                worse = self.pick(
                    {"x_ohm_per_km": row["x_ohm_per_km"] * self.uniform(1.5, 4)},
                    {"length_km": row["length_km"] * 2},
                    {"c_nf_per_km": self._nanofarad(0.5, 2)},
                )
                self._offer("line", line, **worse)
            if "removals" in self.traits and self.chance(0.4):
                self._offer("line", line, in_service=False)
        while self._count_plans() > MOST_PLANS[self.kind]:
            self.options.pop()

    def _count_plans(self):
        return math.prod(count + 1 for count in Counter(o[:2] for o in self.options).values())

    def _prices(self):
        costs = np.array([option.cost for option in self.options])
        if "extreme prices" in self.traits:  # all within 1e-6 to 1e12
            mixed = 10.0 ** self.random.integers(-7, 10, len(costs))
            costs *= self.pick(1e-7, 1e-4, 1e6, 1e12 / 150, mixed, mixed)
        if "zero prices" in self.traits:
            costs[self.random.random(len(costs)) < 0.3] = 0
        self.options = [
            option._replace(cost=cost)
            for option, cost in zip(self.options, costs.tolist(), strict=True)
        ]

    def _loads(self):
        """A snapshot of heavy load, and perhaps one of heavy generation."""
        snapshots, count = 1 if self.kind == "free" else self.integer(1, 3), len(self.loaded)
        p = [self.random.uniform(*span, count) for span in ((0.3, 1.7), (-1.8, 0.4))]
        self.p = self.mva * np.array(p[:snapshots])
        self.q = abs(self.p) * self.random.uniform(-0.2, 0.5, self.p.shape)
        for bus, p, q in zip(self.loaded, self.p[0], self.q[0], strict=True):
            shares = ZIP_SHARES if "zip loads" in self.traits and self.chance(0.6) else {}
            self.add("load", bus=bus, p_mw=p, q_mvar=q, **shares)

    def free_the_units(self):
        """Limits and costs for every source, and two more units that can relieve the grid."""
        mva = self.mva

        def free(table, row, p, q, price, curvature=0.0):
            names = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
            self.tables[table][row] |= zip(names, mva * np.array([*p, *q]), strict=True)
            if table != "ext_grid":
                self.tables[table][row]["controllable"] = True
            costs = {"cp1_eur_per_mw": price / mva, "cp2_eur_per_mw2": curvature / mva**2}
            self.add("poly_cost", element=row, et=table, **costs)

        ample = -20.0 * self.size, 20.0 * self.size
        for row in range(len(self.tables["ext_grid"])):
            free("ext_grid", row, ample, ample, self.uniform(20, 40))
        for row in range(len(self.tables["gen"])):
            q = -self.uniform(1, 3), self.uniform(1, 3)
            free("gen", row, (0, 2), q, self.uniform(10, 200), self.uniform(0, 10))
        for _ in range(2):
            row = self.add("sgen", bus=self.integer(1, self.size), p_mw=0.0)
            p, q = (0, self.uniform(0.3, 3)), (-self.uniform(0, 0.4), self.uniform(0, 0.4))
            price = self.uniform(60, 400) if self.chance(0.6) else self.uniform(-50, 10)
            free("sgen", row, p, q, price)
