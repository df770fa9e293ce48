"""Three periods of growth, planned at once and one after another.

python examples/benchmark/periods.py [STUDY ...]
"""

import sys
from typing import Any

import judge
import pandas as pd
import studies
from compare import quiet
from measures import RATE, copper, with_periods
from studies import Snapshots, Study

# Every load and plant, as a multiple of the study's.
GROWTHS = (0.8, 1.0, 1.2), (1.0, 1.2, 1.4), (1.0, 1.5, 2.0)
EFFORT = {"time_limit": 55, "mip_gap": 0.01}


def one_after_another(study: Study, periods: dict[int, Snapshots]) -> float:
    """The present value if each period gets its cheapest plan, on top of what stands by then.

    A branch may be rebuilt a second time, at the full price of the new option.
    """
    built, value = study.candidates.iloc[:0], 0.0
    for year, snapshots in periods.items():
        net = studies.upgraded(study.net, built)
        net.upgrade.add_candidates(study.candidates.drop(built.index))
        plan = net.upgrade.optimize(snapshots, time_limit=EFFORT["time_limit"])
        value += plan.cost / (1 + RATE) ** (year - min(periods))
        built = pd.concat([built, study.candidates.loc[plan.upgrades.index]])
    return value


def measure(name: str, growth: tuple[float, ...]) -> dict[str, Any]:
    study = studies.load(name)
    case = with_periods(copper(study), growth)
    plan = case.posed().upgrade.optimize(**case.options, **EFFORT)
    row = {"study": name, "growth": growth, "status": plan.status}
    row |= {"present value": plan.objective, "gap %": 100 * plan.gap, "s": plan.seconds}
    if plan.holds:
        row["violation"] = judge.violation(case, plan)
    row["one after another"] = stepwise = one_after_another(study, case.periods())
    return row | {"saving %": 100 * (1 - plan.objective / stepwise)}


if __name__ == "__main__":
    quiet()
    names = sys.argv[1:] or ["mv_semiurb"]
    table = pd.DataFrame(measure(name, growth) for name in names for growth in GROWTHS)
    print(table.to_string(index=False, float_format="{:.7g}".format))
