"""The data that the QCQP's equations are written in, and the naming of their columns and rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Floats, Ints
from pypsa_upgrade.physics.grid import TODAY
from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.problem.nodes import Nodes
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.problem.ratios import ratio_ranges
from pypsa_upgrade.problem.redispatch import Setting
from pypsa_upgrade.solvers.program import Program
from pypsa_upgrade.solvers.terms import Terms

Side = Floats | float


class Variables(NamedTuple):
    name: str
    columns: Ints  # [snapshot, element]
    snapshots: pd.Index
    elements: pd.Index


class State(NamedTuple):
    """The columns of one case."""

    voltage: Ints  # [node, (real, imaginary)]
    flow: Ints  # [branch, end, (P, Q)], in MW and Mvar drawn from the end's bus
    ratios: Ints  # [regulator, (real, imaginary)]
    inner: Ints  # likewise, the voltage behind each
    nodes: Nodes  # which know the columns of its supply

    @property
    def square(self) -> Terms:
        return Terms.of(self.voltage, times=self.voltage)

    def setting(self, row: int, solution: Floats) -> Setting:
        ratios = solution[self.ratios] @ np.array([1, 1j])
        return self.nodes.setting(row, solution, np.sqrt(self.square.at(solution)), ratios)


class Network:
    """What the snapshots of one situation share. Arrays run over the variants."""

    def __init__(self, problem: Problem, program: Program, situation: Situation) -> None:
        self.program, self.variables = program, list[Variables]()
        self.grid = grid = problem.study.grid(situation)
        self.snapshots = problem.study.snapshots[grid.snapshots]
        variants, count = grid.variants, len(grid.variants.branch)
        self.nodes = Nodes(problem, situation, np.ones(count, bool), margin=0)
        self.branch, self.ends = variants.branch, grid.ends[variants.branch]
        self.closed = variants.active & self.nodes.closable[self.branch]
        self.admittance = variants.admittance * self.closed[:, None, None]
        # x = today + built is 1 for the variant in use.
        options, candidates = variants.options, variants.candidate[variants.options]
        self.today, a = (variants.candidate == TODAY) * 1.0, Terms.of(problem.build[candidates])
        self.built = a.into(options, count) - a.into(self.branch[options], count)
        self.suffix = "" if len(problem.study.grids) == 1 else f"-topology{situation.grid}"
        self.suffix += "" if situation.outage == INTACT else f"-without {grid.outage}"
        self.node_names = np.full(grid.n_nodes, "", object)
        for node, bus in reversed(list(zip(grid.node_of, grid.buses, strict=True))):
            internal = bus.component != grid.buses[0].component
            self.node_names[node] = f"{bus} node {node}" if internal else bus.name
        # Today's variants come first, so these also name the branches.
        self.names = np.array([str(grid.branches[b]) for b in self.branch], object)
        self.names[options] += [f" option {label}" for label in problem.study.labels[candidates]]

    def change_in(self, values: Floats) -> Terms:
        """sum(x_i value_i) over each branch's variants, less today's value."""
        return (self.built * values).into(self.branch, len(self.grid.branches))

    def add_columns(
        self, name: str, rows: Ints, names: list, low: Floats, high: Floats, whole: bool = False
    ) -> Ints:
        columns = self.program.add_columns(low, high, whole)
        if columns.size:
            labels = self.snapshots[rows], pd.Index(names, name="name")
            self.variables.append(Variables(name + self.suffix, columns, *labels))
        return columns


class Snapshot:
    """One case: a snapshot of a network, with its columns and its limits by [variant, end]."""

    def __init__(self, net: Network, row: int, state: State) -> None:
        self.net, self.row, self.rows, self.state = net, row, np.array([row]), state
        self.at_buses, self.v = state.voltage[net.ends], state.voltage[net.ends]
        self.ratio = np.full_like(self.v, -1)
        for own, inner, ratio in zip(net.grid.regulators, state.inner, state.ratios, strict=True):
            self.v[net.branch == own.branch, own.end] = inner
            self.ratio[net.branch == own.branch, own.end] = ratio
        self.regulated = self.ratio.max(axis=(1, 2), initial=-1) >= 0
        self.v_min, self.v_max = (side[net.ends, 0] for side in net.nodes.voltage_range(self.rows))
        least_ratio, most_ratio = np.moveaxis(ratio_ranges(net.grid), -1, 0)
        self.v_min, self.v_max = self.v_min / most_ratio, self.v_max / least_ratio
        self.allowed = net.nodes.allowed_flow(self.rows, np.arange(len(net.branch)))[..., 0]
        self.s_max = net.nodes.largest_power(row) * net.closed[:, None]
        self.driven = np.einsum("vij,vj->vi", abs(net.admittance), self.v_max)  # most current
        # Power rows are divided by the largest demand; a grid without load needs a scale too.
        least = self.s_max[self.s_max > 0].min(initial=10) / 10
        self.base = max(np.abs(net.grid.power[row]).max(initial=0), least)

    def add(self, name: str, names: Iterable, terms: Terms, low: Side, high: Side) -> None:
        """low <= terms <= high"""
        labels = [f"{element}, {self.net.snapshots[self.row]}" for element in names]
        self.net.program.add(name + self.net.suffix, terms, low, high, labels)

    def add_switched(self, name: str, at: Ints, terms: Terms, high: Side, big_m: Floats) -> None:
        """terms <= high + M (1 - x), for the variants `at`."""
        net, upper = self.net, high + big_m * (1 - self.net.today[at])
        self.add(name, net.names[at], terms + net.built[at] * big_m, -np.inf, upper)
