"""Open rings that must restore their peak load after any outage, each in a process of its own.

python examples/benchmark/resupply.py [SIMBENCH CODE ...]
"""

import sys
from typing import Any

import judge
import studies
from compare import in_own_processes, peak_megabytes
from measures import target_grid

TIME_LIMIT, GAP = 58, 0.01
OPEN_RINGS = studies.SIMBENCH["mv_semiurb"]


def mv_open_rings(code: str) -> dict[str, Any]:
    case = target_grid(code, "r")
    plan = case.posed().upgrade.optimize(**case.options, time_limit=TIME_LIMIT, mip_gap=GAP)
    row = {"grid": code, "status": plan.status, "cost": plan.cost, "gap %": 100 * plan.gap}
    row |= {"s": plan.seconds, "MB": peak_megabytes(), "outages": len(plan.restoration)}
    row["by a tie"] = plan.restoration.close_name.notna().sum()
    if plan.holds:
        row["violation"] = judge.violation(case, plan)
    return row


if __name__ == "__main__":
    in_own_processes(mv_open_rings, sys.argv[1:] or [OPEN_RINGS])
