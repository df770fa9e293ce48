"""A study as plain rows in pandapower's words, and the dice with which `traits` fill it in."""

import math
from typing import NamedTuple

import numpy as np

BUSES = {"small": (4, 9), "pypsa": (4, 8), "large": (25, 70), "free": (3, 6)}
LEVELS = [(0.4, 0.03), (20.0, 1.5), (110.0, 30.0)]  # kV, and the MVA of a typical load
TABLES = (
    "bus line trafo trafo3w switch ext_grid gen sgen storage load shunt xward poly_cost controller"
)


class Option(NamedTuple):
    table: str
    row: int
    cost: float
    changes: dict  # "uprating" is a factor on the line's `max_i_ka`, which is settled last


class Sketch:
    """A plan is `{label: year}`: a label is a position in `options`, and a lone year is 0."""

    def __init__(self, random, kind, traits):
        self.random, self.kind, self.traits = random, kind, traits
        self.kv, self.mva = self.pick(*LEVELS)
        self.base_mva = self.pick(1.0, 100.0)
        self.size = self.integer(*BUSES[kind])  # of the main tree, whose busbar is bus 0
        drop = 0.25 if kind == "large" else 0.48 if "heavy" in traits else 0.12
        self.ohm = self.kv**2 / self.mva * drop / self.size**1.7
        self.tables = {table: [] for table in TABLES.split()}
        self.series = {}  # {(table, column): [snapshot, row]}
        self.periods = {0: [0]}  # the snapshots of each year
        self.hours = 1.0  # of every snapshot
        # By scenario, its probability and the year whose snapshots it has in each year.
        self.scenarios = {None: (1.0, {})}
        self.most_capacitance = math.inf  # a check of the user's own, as for earth faults
        self.options, self.rules = [], []  # a rule is (name, arguments) of `add_<name>`
        self.scope, self.flow_options = {}, {}  # for `optimize`, and for `runpp`
        self.unbuilt = set()  # (table, row) that only its candidates tell the planner about
        self.loaded, self.twins = [], []  # buses with a load, and lines that are alike
        self.rings = []  # (open point, the lines of the loop that it would close)
        self.moves = []  # (the option that closes a loop, the options that each open it again)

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

    def some(self, items, most):
        order = self.random.permutation(len(items))
        return [items[at] for at in order[: self.integer(1, most + 1)]]

    def add(self, table, **row):
        self.tables[table].append(row)
        return len(self.tables[table]) - 1

    def kv_at(self, bus):
        return self.tables["bus"][bus]["vn_kv"]

    def nanofarad(self, bus, low, high):
        """The capacitance that gives between `low` and `high` typical loads in Mvar."""
        return self.uniform(low, high) * self.mva / self.kv_at(bus) ** 2 / 314e-9

    def bus(self, ratio=1.0):
        return self.add("bus", vn_kv=self.kv * ratio, min_vm_pu=0.9, max_vm_pu=1.1)

    def line(self, start, end, in_service=True, normally_open=False):
        kv = self.kv_at(start)
        x_to_r = self.uniform(0.2, 1) if kv < 1 else self.uniform(0.5, 4)
        r = self.ohm * (kv / self.kv) ** 2 * self.uniform(0.4, 1.6) / math.hypot(1, x_to_r)
        charging = (0.1, 0.6) if "charging" in self.traits else (0, 0.02)
        return self.add(
            "line",
            from_bus=start,
            to_bus=end,
            length_km=1.0,
            r_ohm_per_km=r,
            x_ohm_per_km=r * x_to_r,
            c_nf_per_km=self.nanofarad(start, *charging),
            max_i_ka=self.size * self.mva / kv / 3**0.5,
            parallel=1,
            in_service=in_service,
            normally_open=normally_open,
            max_loading_percent=100.0,
        )

    def transformer(self, start, end, share, shift=0):
        mva = share * self.size * self.mva
        return self.add(
            "trafo",
            hv_bus=start,
            lv_bus=end,
            sn_mva=mva,
            vn_hv_kv=self.kv_at(start),
            vn_lv_kv=self.kv_at(end) * self.pick(1, 1.03),
            vkr_percent=self.uniform(0.2, 1),
            vk_percent=self.uniform(4, 10),
            pfe_kw=mva * self.uniform(0, 1),
            i0_percent=0.2,
            shift_degree=shift,
            parallel=1,
            in_service=True,
            max_loading_percent=100.0,
            **self.tap_changer("hv", "lv"),
        )

    def tap_changer(self, *sides):
        return {
            "tap_side": self.pick(*sides),
            "tap_neutral": 0,
            "tap_min": -4,
            "tap_max": 4,
            "tap_step_percent": 1.25,
            "tap_pos": self.integer(-2, 3),
            "tap_changer_type": "Ratio",
        }

    def generator(self, bus):
        p, vm = self.mva * self.uniform(0, 2), self.uniform(0.99, 1.01)
        return self.add("gen", bus=bus, p_mw=p, vm_pu=vm, in_service=True)

    def offer(self, table, row, **changes):
        cost = self.uniform(1, 10) if table == "switch" else self.uniform(10, 150)
        self.options.append(Option(table, row, round(cost, 2), changes))
        return len(self.options) - 1

    def offer_branch(self, table, row, **changes):
        """Makes it a branch to build: a row that is out of service, or one that is not there."""
        self.tables[table][row]["in_service"] = False
        if "unbuilt branches" in self.traits:
            self.unbuilt.add((table, row))
        return self.offer(table, row, **{"in_service": True} | changes)

    def sites(self):
        """The labels of the options, element by element."""
        sites = {}
        for label, option in enumerate(self.options):
            sites.setdefault(option[:2], []).append(label)
        return list(sites.values())

    def changes(self, labels):
        """{(table, row): {column: value}} for these options."""
        return {self.options[label][:2]: self.options[label].changes for label in labels}

    def settled(self, table, row, values):
        """The changes to one row, in native columns."""
        values = dict(values)
        if "uprating" in values:
            values["max_i_ka"] = values.pop("uprating") * self.tables[table][row]["max_i_ka"]
        return values

    def rows(self, table, changes):
        return [
            row | self.settled(table, at, changes[table, at]) if (table, at) in changes else row
            for at, row in enumerate(self.tables[table])
        ]

    def column(self, table, column, snapshot=None):
        if snapshot is not None and (table, column) in self.series:
            return self.series[table, column][snapshot]
        return np.array([row.get(column, np.nan) for row in self.tables[table]], float)
