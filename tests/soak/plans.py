"""The plans of a sketch, each `{label: year}`: what they cost, and which the rules allow."""

import itertools
import math


def cost(sketch, labels):
    return sum(sketch.options[label].cost for label in labels)


def present_value(sketch, plan):
    rate, first = sketch.scope.get("discount_rate", 0), min(sketch.periods)
    return sum(sketch.options[at].cost / (1 + rate) ** (year - first) for at, year in plan.items())


def stages(sketch, plan):
    """(year, what is built by then), the last year first as it fails most often."""
    return [
        (year, frozenset(label for label, built in plan.items() if built <= year))
        for year in reversed(sketch.periods)
    ]


def obeys(sketch, plan, rules):
    def counted(labels, period=None):
        return [
            at for at in plan if (labels is None or at in labels) and period in (None, plan[at])
        ]

    def budget(amount, labels=None, period=None):
        return cost(sketch, counted(labels, period)) <= amount * (1 + 1e-9)

    def at_most(count, labels):
        return len(counted(labels)) <= count

    def requires(label, required):
        return plan.get(required, math.inf) <= plan.get(label, math.inf)

    def together(labels):
        return len({plan.get(label) for label in labels}) == 1

    checks = {check.__name__: check for check in (budget, at_most, requires, together)}
    one_each = len({sketch.options[label][:2] for label in plan}) == len(plan)
    return one_each and all(checks[name](**arguments) for name, arguments in rules)


def count(sketch):
    return math.prod(1 + len(site) * len(sketch.periods) for site in sketch.sites())


def every(sketch):
    choices = ([None, *itertools.product(site, sketch.periods)] for site in sketch.sites())
    return [dict(sorted(filter(None, picks))) for picks in itertools.product(*choices)]


def random_plan(sketch):
    """Open points move in pairs, so that it is likely to be wired as it must."""
    moving = {label for closing, openings in sketch.moves for label in (closing, *openings)}
    plan, share = {}, 0.3 if sketch.kind == "large" else 0.55
    for closing, openings in sketch.moves:
        if sketch.chance(0.7):
            plan |= dict.fromkeys([closing, sketch.pick(*openings)], sketch.pick(*sketch.periods))
    for site in sketch.sites():
        others = [label for label in site if label not in moving]
        if others and not plan.keys() & site and sketch.chance(share):
            plan[sketch.pick(*others)] = sketch.pick(*sketch.periods)
    return dict(sorted(plan.items()))
