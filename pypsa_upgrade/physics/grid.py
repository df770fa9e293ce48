"""A network as immutable arrays, in per unit of each bus's voltage and of 1 MVA."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_upgrade.arrays import Bools, Complexes, Floats, Ints
from pypsa_upgrade.physics.devices import Devices, SetPoints
from pypsa_upgrade.physics.references import RelativeBand
from pypsa_upgrade.physics.regulators import Regulator
from pypsa_upgrade.physics.states import Alternatives, Gate
from pypsa_upgrade.physics.switchgear import Switchgear

TODAY = -1  # in place of a candidate
NO_SLACK = np.iinfo(np.int64).max
DEFAULT_BAND = (0.9, 1.1)
# Star points and open line ends have no band of their own, but every proof needs one.
INTERNAL_BAND = (0.25, 2.0)
EQUIVALENT, THREE_WINDINGS = "xward", "trafo3w"
FEW_VALUES = 10_000  # are added up before a sparse matrix would be set up
COMMON_MODE = "common mode"  # in place of a component; the name holds the elements that fail as one


class Element(NamedTuple):
    component: str
    name: Hashable

    def __str__(self) -> str:
        return " and ".join(f"{component} {name}" for component, name in self.members)

    @property
    def members(self) -> tuple["Element", ...]:
        """Of an outage."""
        return cast(tuple[Element, ...], self.name) if self.component == COMMON_MODE else (self,)

    @staticmethod
    def of_members(members: Sequence["Element"]) -> "Element":
        return Element(COMMON_MODE, tuple(members)) if members[1:] else members[0]


class SlackUnit(NamedTuple):
    """The unit that takes up what a power flow leaves over at its node. In MW, by snapshot."""

    unit: Element
    node: int
    given: Floats  # before that
    low: Floats
    high: Floats


class Obstacle(NamedTuple):
    """What keeps a grid from being described by equations alone, and why."""

    subject: str
    cause: str


class Controlled(Protocol):
    """A grid's controllers. `control/loop.py` runs them, and so has to lie above the grid."""

    @property
    def gates(self) -> Mapping[Element, Gate]: ...
    @property
    def laws(self) -> Sequence[object]: ...
    @property
    def modelled(self) -> bool: ...
    @property
    def obstacle(self) -> Obstacle: ...
    @property
    def intricate(self) -> list[int]: ...
    def circuit(self, grid: "Grid", built: Bools) -> Any: ...
    def alternatives(self, row: int) -> Iterator[Alternatives]: ...
    def on_the_way(self) -> "Controlled": ...


@dataclass(frozen=True, eq=False)
class Variants:
    """Every state a branch can be in. Variant i is branch i as it is today; options follow."""

    branch: Ints
    candidate: Ints  # the one that builds it, or TODAY; a candidate need not have a variant
    active: Bools
    admittance: Complexes  # [variant, 2, 2]: end currents from end voltages
    rating: Floats  # [variant, end]; inf where there is none
    limit: Floats  # the share of the rating that may be used
    shift: Floats  # radians
    angle: Floats  # [variant, (lowest, highest)], net of the shift; inf where there is none
    circuits: Floats
    normally_open: Bools | None = None  # not active, but with the admittance that closing gives
    original: Ints | None = None  # the variant of which each is a copy, or else its own number

    @property
    def tie(self) -> Bools:
        """The variants that may be closed to restore the supply."""
        return np.zeros_like(self.active) if self.normally_open is None else self.normally_open

    def originals(self, variants: Ints) -> Ints:
        """Over several periods, an option has a copy for each year in which it may be built."""
        return variants if self.original is None else self.original[variants]

    @cached_property
    def options(self) -> Ints:
        """The variants that candidates build."""
        return np.flatnonzero(self.candidate != TODAY)


@dataclass(frozen=True, eq=False)
class Grid:
    """One topology with its snapshots. Buses that switches fuse share a node.

    Arrays with a snapshot axis have it first. Demand at a node is
    `power + current * |v| + shunt * |v|^2`.
    """

    snapshots: Ints  # positions among the study's snapshots
    buses: list[Element]  # the toolbox's buses in table order, then internal ones
    node_of: Ints
    needs_supply: Bools  # per bus
    v_min: Floats  # per bus
    v_max: Floats
    branches: list[Element]
    ends: Ints  # [branch, end]: nodes
    apparent: Bools  # per branch: its rating limits power, not current
    variants: Variants
    limit_series: Floats  # per branch; where not NaN it overrides the variant's limit
    power: Complexes
    current: Complexes
    shunt: Complexes
    v_set: Complexes
    holds_voltage: Bools
    slack_rank: Ints  # in each island the nodes of lowest rank are slacks
    named_slack: Bools | None = None  # where others are slacks only while their island has none
    switchgear: Switchgear | None = None  # None where the toolbox has no switches
    devices: Devices | None = None
    set_points: SetPoints | None = None
    outage_rows: Ints | None = None  # the snapshots in which outages must be met
    controls: Controlled | None = None
    load: Floats | None = None  # per toolbox bus, under resupply: what its consumers alone draw
    period: Any = 0  # the grids of one period of one scenario meet an outage by the same tie
    outage_band: tuple[Floats, Floats] | None = None  # v_min and v_max during an outage
    outage_loading: tuple[Floats, Floats] | None = None  # the variants' limit, and limit_series
    reactive_range: tuple[Floats, Floats] | None = None  # of the supply at controlled nodes
    power_without_units: Complexes | None = None  # `power`, but for the units with that range
    relative_band: RelativeBand | None = None
    reactive_limits: tuple[Floats, Floats] | None = None  # at which a node lets go of its voltage
    slack_share: Floats | None = None  # per node: its weight in a distributed slack
    regulators: Sequence[Regulator] = ()
    ratios: Complexes | None = None  # of those, once a dispatch has set them
    slack_units: Sequence[SlackUnit] = ()
    slack_is_limited: bool = False  # if not, it may exceed the limits of its unit
    without_unit: Mapping[Element, Mapping[str, Any]] | None = None  # the fields that change
    outage: Element | None = None
    tie: Element | None = None  # that is closed after it

    @property
    def n_nodes(self) -> int:
        return len(self.slack_rank)

    @cached_property
    def has_angle_limits(self) -> bool:
        return bool(np.isfinite(self.variants.angle).any())

    @property
    def closed_today(self) -> Bools:
        return self.variants.active[: len(self.branches)]

    @property
    def counted_in_outages(self) -> Ints:
        return np.arange(len(self.snapshots)) if self.outage_rows is None else self.outage_rows

    @cached_property
    def is_toolbox_bus(self) -> Bools:
        """Internal buses are named after their branch."""
        branches = set(self.branches)
        return np.array([bus not in branches for bus in self.buses], bool)

    @cached_property
    def is_lossy(self) -> Bools:
        """Per branch. What an equivalent's inner impedance takes is demand.

        A stiff switch loses nothing, but with large rounding errors.
        """
        counted = np.array([branch.component != EQUIVALENT for branch in self.branches], bool)
        return counted & ~self.switchgear.stiff if self.switchgear else counted

    @cached_property
    def is_star(self) -> Bools:
        """Per node: the star point of three windings, whose shunt stands for their iron losses."""
        stars = self.node_of[[bus.component == THREE_WINDINGS for bus in self.buses]]
        return np.isin(np.arange(self.n_nodes), stars)

    def is_branch(self, element: Element) -> Bools:
        """A three-winding transformer is three branches."""
        found = np.zeros(len(self.branches), bool)
        found[self.positions.get(element, [])] = True
        return found

    @cached_property
    def positions(self) -> dict[Element, list[int]]:
        """Of each element's branches."""
        found: dict[Element, list[int]] = {}
        for at, element in enumerate(self.branches):
            found.setdefault(element, []).append(at)
        return found

    def variants_of(self, element: Element) -> Bools:
        return self.is_branch(element)[self.variants.branch]

    def chosen(self, built: Bools) -> Ints:
        """Each branch's variant when these candidates are built."""
        chosen, options = np.arange(len(self.branches)), self.variants.options
        upgrades = options[built[self.variants.candidate[options]]]
        chosen[self.variants.branch[upgrades]] = upgrades
        return chosen

    def alternatives(self, row: int, site: Ints) -> list[Alternatives]:
        """Of the elements whose demand depends on the plan, or on a controller."""
        found = list(self.devices.alternatives(row, site)) if self.devices else []
        return found + list(self.controls.alternatives(row) if self.controls else [])

    def may_close_and_open(self, usable: Bools) -> tuple[Bools, Bools]:
        """For each branch, whether one of these variants closes it, and whether one opens it."""
        branch, active, count = self.variants.branch, self.variants.active, len(self.branches)
        closing, opening = (
            np.bincount(branch, usable & state, count) for state in (active, ~active)
        )
        return closing > 0, opening > 0

    def limits(self, rows: Ints, variants: Ints) -> Floats:
        """The usable share of each variant's rating, [snapshot, variant]."""
        series = self.limit_series[rows][:, self.variants.branch[variants]]
        return np.where(np.isnan(series), self.variants.limit[variants], series)

    def node_band(self, rows: Ints) -> tuple[Floats, Floats]:
        """The tightest voltage band of each node's buses, [node, snapshot]."""
        low = np.zeros((self.n_nodes, len(rows)))
        high = np.zeros_like(low)
        high[self.node_of] = np.inf
        np.maximum.at(low, self.node_of, self.v_min[rows].T)
        np.minimum.at(high, self.node_of, self.v_max[rows].T)
        return low, high

    def islands(self, closed: Bools) -> tuple[Ints, Ints]:
        """Each node's island with these branches closed, and the island's best slack rank."""
        if (found := self._last_islands.get(key := closed.tobytes())) is None:
            self._last_islands.clear()
            found = self._last_islands[key] = self._islands(closed)
        return found[0].copy(), found[1].copy()

    @cached_property
    def _last_islands(self) -> dict[bytes, tuple[Ints, Ints]]:
        """Most plans close the same branches."""
        return {}

    def _islands(self, closed: Bools) -> tuple[Ints, Ints]:
        start, end = self.ends[closed].T
        links = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(self.n_nodes,) * 2)
        count, island = connected_components(links, directed=False)
        best = np.full(count, NO_SLACK)
        np.minimum.at(best, island, self.slack_rank)
        return island, best[island]

    def supplied(self, closed: Bools) -> Bools:
        """The nodes that these branches join to a slack."""
        return self.islands(closed)[1] != NO_SLACK

    def eased(self, least_limit: float, least_band: tuple[float, float]) -> "Grid":
        """With the limits that hold during outages, none of them tighter than these."""
        v_min, v_max = self.outage_band or (self.v_min, self.v_max)
        limit, series = self.outage_loading or (self.variants.limit, self.limit_series)
        return replace(
            self,
            v_min=_clipped(v_min, -np.inf, least_band[0]),
            v_max=_clipped(v_max, least_band[1], np.inf),
            variants=replace(self.variants, limit=np.maximum(limit, least_limit)),
            limit_series=_clipped(series, least_limit, np.inf),
            relative_band=self.relative_band and replace(self.relative_band, granted=least_band),
        )

    def keeping_supply(self) -> "Grid":
        """Every bus that has supply today needs it."""
        today = self.supplied(self.closed_today)[self.node_of] & self.is_toolbox_bus
        return replace(self, needs_supply=self.needs_supply | today)

    def without(self, outage: Element) -> "Grid":
        """With each member out: a unit, a bus, or one circuit of a branch."""
        grid = replace(self, outage=outage, **(self.without_unit or {}).get(outage, {}))
        for member in outage.members:
            if member in self.positions:
                grid = grid.with_circuit_out(self.variants_of(member))
        return grid._without_buses(buses) if (buses := self.buses_in(outage)) else grid

    def buses_in(self, outage: Element) -> list[int]:
        """The positions of those that fail."""
        kind = self.buses[0].component
        return [self.buses.index(own) for own in outage.members if own.component == kind]

    def _without_buses(self, buses: list[int]) -> "Grid":
        """Their load is lost with them, and so needs no supply."""
        dead, old = np.isin(np.arange(self.n_nodes), self.node_of[buses]), self.variants
        kept = ~dead[self.ends[old.branch]].any(axis=1)
        return replace(
            self,
            variants=replace(old, active=old.active & kept, normally_open=old.tie & kept),
            needs_supply=self.needs_supply & ~dead[self.node_of],
            slack_rank=np.where(dead, NO_SLACK, self.slack_rank),
        )

    def with_circuit_out(self, hit: Bools) -> "Grid":
        """Of each of these variants."""
        old = self.variants
        active = old.active & ~(hit & (old.circuits <= 1))
        left = np.where(hit & active, 1 - 1 / np.maximum(old.circuits, 1), 1.0)
        admittance = old.admittance * left[:, None, None]
        if self.switchgear is not None:
            admittance[hit] = self.switchgear.scaled(
                old.admittance[hit], old.branch[hit], left[hit]
            )
        variants = replace(
            old,
            active=active,
            admittance=admittance,
            rating=old.rating * left[:, None],
            circuits=old.circuits * left,
            normally_open=old.tie & ~hit,
        )
        return replace(self, variants=variants)

    def switched(self, closed: Bools, opened: Bools | bool = False) -> "Grid":
        """With these variants closed, and those opened."""
        active = (self.variants.active | closed) & np.logical_not(opened)
        return replace(self, variants=replace(self.variants, active=active))


def _clipped(series: Floats, low: float, high: float) -> Floats:
    """A static series stays one."""
    distinct = series if series.strides[0] else series[:1]
    return over_time(np.clip(distinct, low, high), len(series))


def over_time(values: Floats, count: int) -> Floats:
    """Static values as a read-only series that takes no memory."""
    return np.broadcast_to(values, (count, values.shape[-1]))


def sum_at(values: Floats, positions: Ints, count: int) -> Floats:
    """Sum the columns of `values` into `count` columns."""
    if values.size < FEW_VALUES:
        sums = np.zeros((count, len(values)), np.result_type(values, float))
        np.add.at(sums, positions, values.T)
        return sums.T
    size = len(positions)
    spread = sparse.csr_array((np.ones(size), (positions, np.arange(size))), shape=(count, size))
    return (spread @ values.T).T


def angle_range(lowest: Floats, highest: Floats, shift: Floats) -> Floats:
    """Angle limits in degrees, as radians net of the shift.

    A missing lower limit mirrors the upper one, as in PyPSA. A range is cut to a
    quarter turn either side, which keeps it convex.
    """
    highest = np.where(np.abs(highest) < 180, highest, np.inf)
    lowest = np.where(np.abs(lowest) < 180, lowest, -highest)
    net = np.radians(np.column_stack([lowest, highest])) - shift[:, None]
    limited = np.isfinite(net).any(axis=1, keepdims=True)
    return np.where(limited, np.clip(net, -np.pi / 2, np.pi / 2), net)
