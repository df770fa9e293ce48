"""Compares a plan's power flows with the toolbox's own."""

import time
from dataclasses import dataclass, field

import numpy as np

from pypsa_upgrade.arrays import Bools, Complexes, Ints
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.limits import TOLERANCE
from pypsa_upgrade.physics.powerflow import Circuit
from pypsa_upgrade.physics.study import INTACT, Cases, Situation, Study
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.planning.assembling import Verdict
from pypsa_upgrade.planning.binding import Pick, binding_cases, samples
from pypsa_upgrade.planning.own_flows import OwnFlows, Result
from pypsa_upgrade.toolboxes.confirmation import NoFlow

SHARE, LEAST_SECONDS = 0.1, 2.0  # of the time so far
LOADING_TOLERANCE = 1e-4  # of the rating; a current across a short line has few exact digits


@dataclass
class Findings:
    binding: int = 0  # cases
    complete: bool = True  # if not, an outage that was not looked at may bind too
    left_out: int = 0  # of those, for want of time
    agreeing: int = 0  # of all that were run
    needs: str = ""  # arguments without which the toolbox does not converge
    failure: str = ""  # what it does instead of agreeing, to follow its name
    differs: bool = False  # then our model of the grid is wrong
    diverged: bool = False
    seconds: float = np.inf  # of the quickest run
    failed: Cases = field(default_factory=dict)


def confirm(flows: OwnFlows, verdict: Verdict, plan: PlanData) -> Findings:
    """A sound plan in the cases that bind it; of any other, the figures of its extreme cases.

    A difference ends it. The first case is run whatever the time.
    """
    study, built, best = verdict.study, verdict.shown, verdict.progress.incumbent
    started, seconds = time.thread_time(), _allowance(verdict.progress.clock)

    def has_time(share: float = 1.0) -> bool:
        return time.thread_time() - started < share * seconds

    binding, complete = list[Pick](), True
    if best:
        binding, complete = binding_cases(best, plan, flows.period_of, lambda: has_time(0.4))
    picks = binding + samples(study, built, flows.period_of, binding)
    found, waiting = Findings(len(binding), complete), set(binding)
    for situation, rows in _batches(picks, flows.toolbox.own_power_flow.batch):
        for _, circuit, own, voltage in study.flows(built, {situation: rows}):
            began = time.thread_time()
            results = list(flows.results(circuit, own, voltage))
            found.seconds = min(found.seconds, time.thread_time() - began)
            for row, planned, result in zip(own.tolist(), voltage, results, strict=True):
                waiting.discard(Pick(situation, row))
                if not np.isnan(planned).any():  # as it may be without a sound plan
                    _note(found, study, Pick(situation, row), circuit, planned, result)
        if found.differs or not has_time():
            break
    found.left_out = len(waiting)
    return found


def _allowance(clock: Clock) -> float:
    """In processor time, so that a busy machine does not change what a plan says."""
    return max(SHARE * clock.elapsed, min(LEAST_SECONDS, clock.limit))


def _batches(picks: list[Pick], size: int) -> list[tuple[Situation, list[int]]]:
    """In the order of their first cases."""
    batches: list[tuple[Situation, list[int]]] = []
    filling: Cases = {}
    for situation, row in picks:
        if situation not in filling or len(filling[situation]) == size:
            filling[situation] = []
            batches.append((situation, filling[situation]))
        filling[situation].append(row)
    return batches


def _note(
    found: Findings,
    study: Study,
    pick: Pick,
    circuit: Circuit,
    planned: Complexes,
    result: Result | NoFlow,
) -> None:
    situation, row = pick
    if isinstance(result, NoFlow):
        cause, found.diverged = result.cause, found.diverged or result.diverged
    elif cause := _difference(circuit, np.array([row]), planned, result):
        found.differs, found.failure = True, found.failure * found.differs
    else:
        found.agreeing, found.needs = found.agreeing + 1, found.needs or result.flow.needs
        return
    snapshot = study.snapshots[circuit.grid.snapshots[row]]
    during = f" with {study.outages[situation.outage]} out" if situation.outage != INTACT else ""
    found.failure = found.failure or f"{cause} in snapshot {snapshot}{during}"
    found.failed.setdefault(situation._replace(tie=None), []).append(row)


def _difference(circuit: Circuit, rows: Ints, planned: Complexes, result: Result) -> str:
    grid, theirs = circuit.grid, np.nan_to_num(abs(result.voltage))
    ours = np.where(circuit.supplied, abs(planned), 0)[grid.node_of[: len(theirs)]]
    if (apart := abs(ours - theirs)).max(initial=0) > TOLERANCE:
        at = int(np.argmax(apart))
        return f"gives {grid.buses[at]} {theirs[at]:.6f} p.u., and not {ours[at]:.6f},"
    shares = np.where(circuit.live, circuit.loading(rows, planned[None])[0], np.nan)
    first = {branch: at for at, branch in reversed(list(enumerate(grid.branches)))}
    ours = np.full(len(shares), np.nan)  # the windings of a three-winding transformer are one
    np.fmax.at(ours, [first[branch] for branch in grid.branches], shares)
    wrong: Bools = abs(ours - result.loading) > LOADING_TOLERANCE * np.maximum(ours, 1)
    for at in np.flatnonzero(wrong).tolist():
        return f"loads {grid.branches[at]} to {result.loading[at]:.2%}, and not {ours[at]:.2%},"
    return ""
