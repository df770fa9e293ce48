"""Plans a trial in several ways, and holds each verdict against the truth."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import plans
import wiring
from judge import ROUNDING
from judges import TOLERANCE
from witness import Witness

from pypsa_upgrade.plan.data import caution_of
from pypsa_upgrade.search.strategy import bounds_only

FAILURES = ("false", "error", "given up")
GAP, LOSS_PRECISION = 1e-4, 2e-5
SECONDS = {"small": 20, "pypsa": 20, "free": 2, "large": 2}
QCQP_EVERY = 8  # seeds, unless the study has what `method="miqcqp"` refuses


class Way(NamedTuple):
    heuristics: bool = False  # a good plan hides a false bound
    solver_name: str | None = None
    method: str = "auto"
    budget: float = np.inf

    def __str__(self):
        said = f"{self.method} on {self.solver_name or 'the default solver'}"
        said += ", heuristics on" if self.heuristics else ", heuristics off"
        return said + f", budget {self.budget:.9g}" * (self.budget < np.inf)

    def seam(self):
        if self.heuristics:
            return nullcontext()
        return bounds_only(every_method=self.solver_name == "scip" and self.budget == np.inf)


def ways_to_plan(trial, seed):
    """The solvers take turns by seed, so that a thousand studies stay cheap."""
    first, second = ("highs", "scip") if seed % 2 else ("scip", "highs")
    # A budget just above the optimum leaves a wrong cut no dearer plan to fall back on.
    budget = 1.001 * max(
        (plans.cost(trial.sketch, own) for own in trial.bests or ()), default=np.inf
    )
    ways = [Way(solver_name=first), Way(heuristics=True), Way(solver_name=second, budget=budget)]
    refused = {"run_control", "resupply"} & trial.sketch.scope.keys()
    if seed % QCQP_EVERY == 3 and not refused and trial.sketch.kind in ("small", "pypsa"):
        limit = budget if seed // QCQP_EVERY % 2 else np.inf
        ways.append(Way(solver_name="scip", method="miqcqp", budget=limit))
    return ways


def faults_of_proof(trial, plan):
    """`trial.best` is allowed and holds, so nothing proven may lie above it."""
    if trial.best is None:
        return
    prices = [option.cost for option in trial.sketch.options if option.cost]
    slack = _precision(trial.sketch) * max(abs(trial.objective), min(prices, default=1))
    if plan.status == "infeasible":
        yield "a plan holds"
    elif plan.bound > trial.objective + slack:
        yield "the bound is too high"
    if plan.status == "optimal" and (
        plan.objective - GAP * abs(plan.objective) > trial.objective + slack
    ):
        yield "a cheaper plan holds"


def faults_of_plan(trial, plan, budget):
    sketch, objective, early = trial.sketch, 0.0, set()
    for name, (share, _) in sketch.scenarios.items():
        upgrades = plan.upgrades.sort_index()
        upgrades = upgrades[upgrades.scenario.fillna(name) == name] if name else upgrades
        years = upgrades.period.tolist() if len(sketch.periods) > 1 else [0] * len(upgrades)
        built = dict(zip(upgrades.index.tolist(), years, strict=True))
        early.add(plans.shared(sketch, built))
        excess, value = _operated(trial, plan, built, name)
        if not plans.obeys(sketch, built, [*sketch.rules, ("budget", {"amount": budget})]):
            yield f"{built} breaks a rule"
        if excess == np.inf and caution_of(plan).startswith("Not confirmed"):
            return  # the toolbox does not converge, and the plan says so
        if excess > TOLERANCE + ROUNDING:
            yield f"{built} breaks a limit by {excess:.3g}"
            return
        objective += share * value
    if len(early) > 1:
        yield f"the scenarios start differently: {early}"
    if not np.isclose(
        plan.objective, objective, _precision(sketch), 1e-3 * (sketch.kind == "free")
    ):
        yield f"{built} comes to {objective:.9g}"


def _precision(sketch):
    """Losses are a small difference of flows, and inverters rest only near their curves."""
    return LOSS_PRECISION if "loss_price" in sketch.scope else 1e-6


def _operated(trial, plan, built, scenario):
    """The worst excess, and the objective."""
    if trial.sketch.kind != "free":
        excess = trial.judge.excess(built, scenario=scenario)
        return excess, trial.judge.objective(built, scenario) if excess < np.inf else np.inf
    excess, objective = trial.judge.operated(built, _set_points(plan.dispatch))
    for outage in wiring.outages(trial.sketch):
        title = " ".join(map(str, outage))
        acts = any(title in frame.index.unique("outage") for frame in plan.corrective.values())
        tables = {key: frame.loc[title] for key, frame in plan.corrective.items()} if acts else {}
        set_points = _set_points(plan.dispatch | tables)
        excess = max(excess, trial.judge.operated(built, set_points, outage)[0])
    return excess, objective


def _set_points(tables):
    found = {}
    for (table, column), frame in tables.items():
        for row, value in frame.iloc[0].dropna().items():
            found.setdefault((table, row), {})[column] = value
    return found


def judged(trial, way, gains=None):
    """The outcome of one call, and what to say about it. `gains` counts each method's."""
    witness = Witness(trial.bests, trial.sketch.periods)
    seconds = SECONDS[trial.sketch.kind]
    settings = {"method": way.method, "solver_name": way.solver_name, "mip_gap": GAP}
    try:
        network, scope = trial.posed()
        if way.budget < np.inf:
            network.upgrade.add_budget(way.budget)
        with way.seam(), witness.watching():
            plan = network.upgrade.optimize(**scope, **settings, time_limit=seconds)
    except Exception as error:  # the study's other calls are still of interest
        return "error", repr(error)
    if gains is not None:
        gains.update(witness.gains)
    faults = [*faults_of_proof(trial, plan), *dict.fromkeys(witness.faults)]
    faults += faults_of_plan(trial, plan, way.budget) if plan.holds else []
    verdict = f"{plan.status} at {plan.objective:.9g} with bound {plan.bound:.9g}"
    if faults:
        return "false", f"{verdict}, but {' and '.join(faults)}"
    if plan.status in ("optimal", "infeasible"):
        return "proven", verdict
    if plan.seconds > 0.9 * seconds:
        return "out of time", verdict
    if trial.sketch.kind == "free":
        return "open under free dispatch", verdict
    # A plan whose power flow finds no solution may be beyond proof.
    is_plain = (
        trial.sketch.kind != "large" and not caution_of(plan) and trial.judge.always_converged()
    )
    return "given up" if is_plain else "unproven", verdict
