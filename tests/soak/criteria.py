"""The outages and rules of a study, chosen with its target plan in mind."""

import numpy as np
import plans
import wiring
from traits.units import plants_of

EMERGENCY_PERCENT = 120
MOST_OUTAGES = 9  # beyond it, "n-1" makes the truth too dear


def choose_outages(sketch, target, every_branch):
    """Some in which the target keeps up supply, or with `every_branch` now and then "n-1"."""
    scope, tables, chosen = sketch.scope, sketch.tables, []
    states = [sketch.changes(labels) for _, labels in plans.stages(sketch, target)]

    def is_met(outage):
        return all(wiring.ways_to_meet(sketch, state, outage) for state in states)

    def choose(outages, most):
        chosen.extend(sketch.some([own for own in outages if is_met(own)], most))

    stations = [("trafo", at) for at in range(len(tables["trafo"]))]
    if "resupply" in sketch.traits:
        scope["resupply"] = True
        sources = [("ext_grid", 0)] * ("second substation" in sketch.traits)
        lines = sorted({("line", line) for _, loop in sketch.rings for line in loop})
        choose(lines + stations + sources, 3)
    if "outages" in sketch.traits:
        choose([("line", at) for at in range(len(tables["line"]))] + stations, 2)
    if "unit outages" in sketch.traits:
        units = [("gen", at) for at, row in enumerate(tables["gen"]) if row["bus"] < sketch.size]
        choose(units + [("sgen", at) for at in plants_of(sketch)], 2)
    if not chosen:
        scope.pop("resupply", None)
        return
    scope["outages"] = "n-1"
    every = wiring.outages(sketch)
    fits = every_branch and "unit outages" not in sketch.traits and 0 < len(every) <= MOST_OUTAGES
    if not (fits and all(map(is_met, every)) and sketch.chance(0.5)):
        scope["outages"] = list(dict.fromkeys(chosen))
    if sketch.chance(0.4):
        scope["outage_loading_percent"] = EMERGENCY_PERCENT
    if sketch.chance(0.5):
        at = sketch.integer(len(sketch.periods[min(sketch.periods)]))
        scope["outage_snapshots"] = [snapshots[at] for snapshots in sketch.periods.values()]


def choose_rules(sketch, target, may_exclude_it):
    count, rules = len(sketch.options), []
    if len(sketch.periods) > 1 and sketch.chance(0.5):
        year = sketch.pick(*sketch.periods)
        spent = plans.cost(sketch, [label for label in target if target[label] == year])
        rules.append(("budget", {"amount": spent * sketch.pick(1.001, 1.3), "period": year}))
    for _ in range(sketch.integer(1, 4) if "rules" in sketch.traits and count > 2 else 0):
        labels = sketch.distinct(count, 3)
        rules.append(
            sketch.pick(
                ("budget", {"amount": plans.cost(sketch, target) * sketch.uniform(0.6, 1.1)}),
                ("budget", {"amount": 1.001 * plans.cost(sketch, labels[:2]), "labels": labels}),
                ("at_most", {"count": 1, "labels": labels}),
                ("at_least", {"count": 1, "labels": labels}),
                ("requires", {"label": labels[0], "required": labels[1]}),
                ("together", {"labels": labels[:2]}),
            )
        )
    sketch.rules += [
        rule for rule in rules if may_exclude_it or plans.obeys(sketch, target, [rule])
    ]


def choose_scenarios(sketch):
    """In the slow one, each year has the load cases of the year before."""
    years, share = list(sketch.periods), sketch.uniform(0.3, 0.7)
    behind = dict(zip(years[1:], years, strict=False))
    sketch.scenarios = {"fast": (share, {}), "slow": (1 - share, behind)}
    sketch.scope["shared_until"] = sketch.pick(years[0], *years)


def capacitance(lines):
    """Of a table of them, in nF."""
    lines = lines[lines.in_service.astype(bool)]
    return float((lines.c_nf_per_km * lines.length_km * lines.parallel).sum())


def choose_prices(sketch, target, rivals, most, lost):
    """Of building sites and losses. With them, few plans must be left that could beat the target.

    `lost` is the target's discounted MWh.
    """
    values = np.array([plans.present_value(sketch, plan) for plan in rivals])
    paid, prices = plans.present_value(sketch, target), [own.cost for own in sketch.options]
    extra = sketch.uniform(0.2, 1.5) * (paid or min(filter(None, prices), default=1))
    for _ in range(8):
        if len({frozenset(rivals[at]) for at in np.flatnonzero(values <= paid + extra)}) > 2 * most:
            extra /= 2
    if "site cost" in sketch.traits:
        sketch.rules.append(("site_cost", {"price": extra / 4}))
    if "losses" in sketch.traits and lost > 1e-6 * sketch.mva:
        sketch.hours = sketch.pick(1.0, 2190.0)
        sketch.scope["loss_price"] = extra / lost / sketch.hours
