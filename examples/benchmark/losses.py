"""Studies with priced losses.

python examples/benchmark/losses.py [--folder FOLDER] [--limit 60] [STUDY ...]

A study is `case33bw`, the name of a MATPOWER feeder in the folder, or one of the suite's. A feeder
is reconfigured for the least losses. In the suite, today's losses are priced at a third of the best
known investment. Each plan's losses are those of `runpp`, or its row is WRONG.
"""

import argparse
import copy
import math
from pathlib import Path

import judge
import pandapower as pp
import pandapower.networks
import pandas as pd
import published_studies
import studies
import suite
from compare import quiet
from measures import Case, with_switching

from pypsa_upgrade import Plan

FEEDERS = ["case33bw", "case118zh", "case136ma"]


def feeder(name: str, folder: Path) -> Case:
    """With a free switch on every line, and losses at 1 a kW."""
    if name == "case33bw":
        net = pandapower.networks.case33bw()
        lines = net.line
        pp.create_switches(
            net, lines.from_bus.to_numpy(), lines.index, "l", lines.in_service.to_numpy()
        )
        net.line["in_service"] = True
    else:
        net = published_studies.feeder(folder / f"{name}.m")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.85, 1.05
    case = with_switching(Case(net, pd.DataFrame(), {}))
    return case._replace(candidates=case.candidates.assign(cost=0.0)).adding(loss_price=1000)


def lost(case: Case, plan: Plan | None) -> float:
    """In MW by `runpp`, summed over the snapshots and discounted; without a plan, today."""
    total, periods = 0.0, case.periods()
    for year, snapshots in periods.items():
        rows = case.candidates[:0] if plan is None else plan.upgrades
        rows = rows[rows.period <= year] if plan is not None and year else rows
        built = studies.upgraded(case.net, case.candidates.loc[rows.index])
        discount = (1 + case.options["discount_rate"]) ** (min(periods) - year) if year else 1
        for label in next(iter(snapshots.values())).index if snapshots else [None]:
            net = copy.deepcopy(built)
            for (element, column), frame in (snapshots or {}).items():
                net[element].loc[frame.columns, column] = frame.loc[label].to_numpy()
            pp.runpp(net, run_control=case.options.get("run_control", False), numba=False)
            total += discount * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    return total


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=FEEDERS + list(suite.BEST_KNOWN)[:17])
    parser.add_argument("--folder", type=Path, default=Path(), help="with the published grids")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each study")
    parser.add_argument("--no-judge", action="store_true", help="skip the limits in runpp")
    arguments = parser.parse_args()
    quiet()
    for name in arguments.names:
        if name in suite.BEST_KNOWN:
            case = suite.load(name, arguments.folder)
            price = suite.BEST_KNOWN[name] / 3 / lost(case, None)
            case = case.adding(loss_price=price, mip_gap=suite.GAP)
        else:
            case = feeder(name, arguments.folder)
        plan = case.posed().upgrade.optimize(**case.options, time_limit=arguments.limit)
        paid = judge.present_value(case, plan) + case.options["loss_price"] * lost(case, plan)
        wrong = not math.isclose(paid, plan.objective, rel_tol=1e-4)
        wrong |= not arguments.no_judge and judge.violation(case, plan) > studies.TOLERANCE
        figures = f"{plan.objective:12.2f}  gap {plan.gap:6.2%}{plan.seconds:5.0f} s"
        print(f"{name:44}{figures}" + "  WRONG" * bool(wrong), flush=True)


if __name__ == "__main__":
    main()
