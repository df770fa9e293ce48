"""From arrays and breaches to the tables that users read."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.arrays import Bools, Floats
from pypsa_upgrade.candidates.rules import Rule
from pypsa_upgrade.physics import limits
from pypsa_upgrade.physics.grid import NO_SLACK
from pypsa_upgrade.physics.loops import Loops
from pypsa_upgrade.physics.losses import branch_losses
from pypsa_upgrade.physics.study import INTACT, Breach, Study, breaches_in
from pypsa_upgrade.planning.switched_pairs import switched_pairs
from pypsa_upgrade.problem.dispatch import Series
from pypsa_upgrade.problem.radiality import forbidden_loops
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.inventory import key

BREACH_COLUMNS = ["component", "name", "limit", "snapshot", "outage", "value", "allowed", "excess"]
UNITS = {limits.LOADING: 100.0, limits.ANGLE: 180 / np.pi}


class Profiles(NamedTuple):
    voltages: pd.DataFrame
    angles: pd.DataFrame
    loadings: pd.DataFrame
    losses: pd.Series
    controls: Series


def breach_table(study: Study, breaches: Iterable[Breach]) -> pd.DataFrame:
    """A row a breach: voltages in p.u., loadings in percent, angles in degrees, MW and Mvar."""
    rows, snapshots = [], study.snapshots.tolist()
    for breach in breaches:
        grid, unit = study.grids[breach.situation.grid], UNITS.get(breach.kind, 1.0)
        outage = study.outages[breach.situation.outage] if breach.situation.outage != INTACT else ""
        if breach.kind == limits.ACTIVE:  # an outage may bring another slack
            grid = study.grid(breach.situation)
        where = limits.element_of(grid, breach.kind, breach.element)
        snapshot = snapshots[grid.snapshots[breach.row]]
        is_power = breach.kind in (limits.ACTIVE, limits.REACTIVE)
        excess = abs(breach.value - breach.bound) if is_power else breach.excess
        sizes = breach.value * unit, breach.bound * unit, excess
        rows.append((*where, breach.kind, snapshot, str(outage), *sizes))
    table = pd.DataFrame(rows, columns=BREACH_COLUMNS)
    return table.astype(dict.fromkeys(BREACH_COLUMNS[5:], float))


def violations(study: Study, built: Bools) -> pd.DataFrame:
    """Every broken limit in every case, the worst first."""
    flows = study.flows(built, study.cases())
    table = breach_table(study, (b for flow in flows for b in breaches_in(*flow, worst_only=False)))
    table = table.sort_values("excess", ascending=False, kind="stable")
    # The windings of a three-winding transformer share one name.
    return table.drop_duplicates(BREACH_COLUMNS[:5]).reset_index(drop=True)


def reason_table(
    study: Study,
    built: Bools,
    reasons: dict[int, Breach | None],
    titles: Mapping[str, str],
    rules: list[Rule],
) -> pd.DataFrame:
    """For each upgrade, the worst breach without it, or else the rule that calls for it."""
    candidates = np.flatnonzero(built).tolist()
    needed = {at: breach for at in candidates if (breach := reasons.get(at))}
    without = dict.fromkeys(needed, "it")
    for at, (partner, breach) in switched_pairs(study, built, needed).items():
        needed[at], without[at] = breach, f"it and {study.labels.tolist()[partner]!r}"
    table = breach_table(study, needed.values()).set_axis(list(needed))
    texts = {at: f"without {without[at]}, {in_words(row, titles)}" for at, row in table.iterrows()}
    table = table.astype({"name": object, "snapshot": object}).reindex(candidates)
    if others := [at for at in candidates if at in reasons and at not in needed]:
        loops = forbidden_loops(study)
        texts |= {at: _called_for(study, built, at, rules, loops) for at in others}
    table["reason"] = [texts.get(at, "not examined: time ran out") for at in candidates]
    return table.set_axis(study.labels[candidates])


def _called_for(
    study: Study, built: Bools, candidate: int, rules: list[Rule], loops: list[Loops]
) -> str:
    """Why an upgrade is built although no limit breaks without it."""
    rest = built & (np.arange(len(built)) != candidate)
    if any(own.closed_by(rest) is not None for own in loops):
        return "without it, the plan closes a loop"
    label, others = study.labels[candidate], set(study.labels[rest])
    for rule in rules:
        if rule.limit is None and rule.labels and label in rule.labels:
            needing = rule.labels if rule.kind == "together" else rule.labels[:1]
            if tied := [other for other in needing if other in others]:
                return f"no limit breaks without it, but {tied[0]!r} requires it"
    return "no limit breaks without it: a rule, the losses or the operating cost call for it"


def in_words(breach: pd.Series, titles: Mapping[str, str]) -> str:
    element = key(breach.component, breach["name"])
    where, value, allowed = titles.get(element, element), breach.value, breach.allowed
    what = {
        limits.VOLTAGE: f"{where} is at {value:.4f} p.u. (limit {allowed:g})",
        limits.DROP: f"{where} is {value:.4f} p.u. below its reference (limit {allowed:g})",
        limits.RISE: f"{where} is {value:.4f} p.u. above its reference (limit {allowed:g})",
        limits.LOADING: f"{where} is loaded {value:.1f}% (limit {allowed:g}%)",
        limits.ANGLE: f"{where} spans {value:.2f} degrees (limit {allowed:g})",
        limits.REACTIVE: f"the units at {where} give {value:.4g} Mvar (limit {allowed:g})",
        limits.ACTIVE: f"the slack {where} gives {value:.4g} MW (limit {allowed:g})",
        limits.CONTROL: f"{where} comes to no rest",
        limits.SUPPLY: f"{where} has no supply",
        limits.CONVERGENCE: "the power flow finds no solution",
    }[breach.limit]
    outage = f" with {titles.get(breach.outage, breach.outage)} out" if breach.outage else ""
    return f"{what} in snapshot {breach.snapshot}{outage}"


def profiles(toolbox: Toolbox, study: Study, built: Bools) -> Profiles:
    """The intact grid in every snapshot; NaN where there is no supply or no solution."""
    count, grid = len(study.snapshots), study.grids[0]
    buses = pd.Index([bus.name for bus in grid.buses if bus.component == toolbox.bus])
    rated = dict.fromkeys(b for b in grid.branches if b.component in toolbox.can_fail)
    branches = pd.MultiIndex.from_tuples(list(rated), names=["component", "name"])
    voltages = np.full((count, len(buses)), np.nan, complex)
    loadings = np.full((len(branches), count), np.nan)
    losses = np.full(count, np.nan)
    position = {branch: at for at, branch in enumerate(branches)}
    columns = [np.array([position.get(b, -1) for b in grid.branches], int) for grid in study.grids]
    settings: dict[tuple[str, str], dict[Hashable, Floats]] = {}
    for situation, circuit, rows, voltage in study.flows(built, study.cases(outages=False)):
        grid, column = circuit.grid, columns[situation.grid]
        at = grid.snapshots[rows]
        voltages[at] = np.where(circuit.supplied, voltage, np.nan)[:, grid.node_of[: len(buses)]]
        shares = circuit.loading(rows, voltage)
        shown, batch = circuit.live & (column >= 0), np.full((len(branches), len(at)), np.nan)
        np.fmax.at(batch, column[shown], 100 * shares.T[shown])
        loadings[:, at] = batch
        losses[at] = branch_losses(circuit, rows, voltage)
        solved = ~np.isnan(voltage).any(axis=1)
        for ((component, name), attribute), values in circuit.settings(rows).items():
            own = settings.setdefault((component, attribute), {})
            if name not in own:
                own[name] = np.full(count, np.nan)
            own[name][at[solved]] = values[solved]
    return Profiles(
        pd.DataFrame(np.abs(voltages), study.snapshots, buses),
        pd.DataFrame(np.angle(voltages, deg=True), study.snapshots, buses),
        pd.DataFrame(loadings.T, study.snapshots, branches),
        pd.Series(losses, study.snapshots),
        {
            key: pd.DataFrame(own, study.snapshots).sort_index(axis=1)
            for key, own in settings.items()
        },
    )


def bus_layout(study: Study, coordinates: pd.DataFrame) -> pd.DataFrame:
    count, first = len(coordinates), study.grids[0]
    node, (_, best_rank) = first.node_of[:count], first.islands(first.closed_today)
    return coordinates.assign(
        node=node,
        slack=((first.slack_rank == best_rank) & (best_rank != NO_SLACK))[node],
        v_min=np.max([grid.v_min[:, :count].max(axis=0) for grid in study.grids], axis=0),
        v_max=np.min([grid.v_max[:, :count].min(axis=0) for grid in study.grids], axis=0),
    )


def branch_layout(study: Study, built: Bools) -> pd.DataFrame:
    grid = study.grids[0]
    chosen = grid.chosen(built)
    limit = grid.limits(np.arange(len(grid.snapshots)), chosen).min(axis=0)
    columns = {"closed": grid.variants.active[chosen], "limit": 100 * limit}
    table = pd.DataFrame(grid.branches, columns=["component", "name"])
    return table.assign(start=grid.ends[:, 0], end=grid.ends[:, 1], **columns)
