"""What a plan claims, and what it does not, in plain words."""

import numpy as np

from pypsa_upgrade.plan.data import PlanData, caution_of
from pypsa_upgrade.plan.reports.amounts import money
from pypsa_upgrade.plan.reports.measures import periods, scenarios

RULES_IN_THE_WAY = "The rules stand in the way:"  # starts a warning that the headline repeats
HEADLINES = {
    "optimal": "Optimal plan",
    "feasible": "Sound plan, not proven optimal",
    "infeasible": "Infeasible: no choice of the candidates makes every case hold",
    "unknown": "Unknown: no sound plan was found, and none was ruled out",
    "given, feasible": "The given upgrades hold",
    "given, infeasible": "Infeasible: the given upgrades do not hold",
    "given, unknown": "Unknown: the given upgrades were neither found to hold nor ruled out",
}
RULING_ARGUMENTS = ("extra_functionality", "radial", "unlike")


def is_given(plan: PlanData) -> bool:
    """Whether its upgrades were evaluated, and not searched for."""
    return any(row[:2] == ("Arguments", "upgrades") for row in plan._subject.assumptions)


def shown_plan(plan: PlanData) -> str:
    """What the reports show if there is no sound plan."""
    return "given upgrades" if is_given(plan) else "closest plan"


def after(plan: PlanData) -> str:
    return "after" if plan.holds or is_given(plan) else "closest plan"


def grade(plan: PlanData) -> str:
    """The end of a headline, if the plan is not fully confirmed."""
    word = caution_of(plan).partition(":")[0].lower()
    return word and f"; {word}"


def verdict(plan: PlanData) -> str:
    """A proof that no plan holds is one about the plans that the rules allow."""
    if is_given(plan):
        return HEADLINES[f"given, {plan.status}"]
    if plan.status != "infeasible":
        return HEADLINES[plan.status]
    rows = plan._subject.assumptions
    ruled = any(
        (topic == "Candidates and rules" and item != "candidates")
        or (topic == "Arguments" and item in RULING_ARGUMENTS)
        for topic, item, _ in rows
    )
    found = [f". {text[:-1]}" for _, _, text in rows if text.startswith(RULES_IN_THE_WAY)]
    return HEADLINES[plan.status] + " within the rules" * ruled + "".join(found)


def objective_name(plan: PlanData) -> str:
    """What the objective, the bound and the gap refer to."""
    further = [kind for kind, cost in plan.costs.items() if kind != "investment" and abs(cost) > 0]
    further = further or ["operation"] * bool(plan.dispatch)
    name = "present value" if periods(plan) else "cost"
    if name == "cost" and plan.costs.get("investment", 0) > plan.cost * (1 + 1e-9):
        further.append("building sites")
    expected = "expected " * bool(scenarios(plan) and (further or name != "cost"))
    if further[1:] or further == ["other"]:
        return f"{expected}total {name}"
    name = expected + name
    return f"{name} with {further[0]}" if further else name


def has_bound(plan: PlanData) -> bool:
    """That nothing costs less than nothing is not worth saying."""
    is_trivial = plan.gap != 0 and (plan.bound == 0 or plan.bound < 0 < plan.objective)
    return bool(np.isfinite(plan.bound)) and not is_trivial and not is_given(plan)


def proof(plan: PlanData) -> str:
    """How much another plan could save."""
    name, bound = objective_name(plan), money(plan.bound, plan.currency)
    if is_given(plan):
        return "No search was run, so cheaper upgrades may hold too." * plan.holds
    if not plan.holds:
        return f"If there is a plan, its {name} is at least {bound}." * has_bound(plan)
    if plan.gap == 0:
        return f"No plan has a lower {name}."
    if not has_bound(plan):
        return "The plan holds, but nothing is proven about its cost: a far cheaper one may exist."
    saving, investment = plan.objective - plan.bound, plan.costs.get("investment", np.nan)
    text = f"No plan has a {name} below {bound}, so at most {money(saving, plan.currency)}"
    if not (investment > 0 and abs(investment - plan.objective) > 1e-9 * investment):
        return f"{text} could be saved."
    share = f"{saving / investment:.1%} of the investment of {money(investment, plan.currency)}"
    return f"{text} could be saved. That is {share}."
