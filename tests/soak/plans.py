"""The plans of a sketch, each `{label: year}`: what they cost, and which the rules allow."""

import itertools
import math

import networkx as nx


def cost(sketch, labels):
    return sum(sketch.options[label].cost for label in labels)


def present_value(sketch, plan):
    rate, first = sketch.scope.get("discount_rate", 0), min(sketch.periods)
    return sum(sketch.options[at].cost / (1 + rate) ** (year - first) for at, year in plan.items())


def site_cost(sketch, plan):
    """The present value of a site for each connected stretch of lines in each year."""
    price = sum(own["price"] for name, own in sketch.rules if name == "site_cost")
    rate, first, stretches = sketch.scope.get("discount_rate", 0), min(sketch.periods), {}
    for label, year in plan.items() if price else ():
        table, row, _, changes = sketch.options[label]
        today = sketch.tables[table][row]
        if table == "line":
            switches = today["in_service"] or today["normally_open"]
            if changes.keys() - {"in_service", "normally_open"} or not switches:
                stretches.setdefault(year, nx.Graph()).add_edge(today["from_bus"], today["to_bus"])
    counts = {year: nx.number_connected_components(own) for year, own in stretches.items()}
    return sum(price * count / (1 + rate) ** (year - first) for year, count in counts.items())


def shared(sketch, plan):
    """The part that all scenarios must have in common."""
    last = sketch.scope.get("shared_until", math.inf)
    return tuple((label, year) for label, year in plan.items() if year <= last)


def stages(sketch, plan, scenario=None):
    """(the year of its snapshots, what is built by then), the last first as it fails most."""
    like = sketch.scenarios[scenario][1] if scenario else {}
    return [
        (like.get(year, year), frozenset(label for label, built in plan.items() if built <= year))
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

    def at_least(count, labels, period=None):
        return sum(plan[at] <= (period or math.inf) for at in counted(labels)) >= count

    def site_cost(price):
        return True

    def requires(label, required):
        return plan.get(required, math.inf) <= plan.get(label, math.inf)

    def together(labels):
        return len({plan.get(label) for label in labels}) == 1

    kinds = budget, at_most, at_least, site_cost, requires, together
    checks = {check.__name__: check for check in kinds}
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
