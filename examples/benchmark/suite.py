"""One yardstick for the search: many grids and mixes of measures, all given the same time.

python examples/benchmark/suite.py [--folder FOLDER] [--limit 60] [--busy] [PART OF A NAME ...]

A row has the plan's objective, that as a multiple of the best one known, the proven gap and the
time. The last line sums them up. A row is WRONG if its plan fails in `runpp` or misstates its
cost, or if its bound is above a known plan. A name says how its study is made, so --study runs
a twin such as "target_grid 1-MV-urban--1-sw cs" or "sweden 1.8 1".
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import judge
import pandas as pd
import published_studies
from compare import quiet
from measures import Case, target_grid
from studies import TOLERANCE

# The studies, each with the cost of the best plan known. Lower it when a sound plan beats it.
BEST_KNOWN = json.loads(Path(__file__).with_name("best_known.json").read_text())
ROUNDING = 5e-4  # of those costs
GAP = 1e-3


def load(name: str, folder: Path) -> Case:
    match name.split():
        case "target_grid", code, letters:
            return target_grid(code, letters)
        case "sweden", growth, switching:
            return published_studies.sweden(folder, float(growth), switching == "1")
        case "norway", scenario:
            return published_studies.norway(folder, scenario)
        case "kassel", grid, seed:
            return published_studies.kassel(folder, grid, int(seed))
    raise ValueError(f"{name!r} is not named like any study of best_known.json")


def _spin(started: Any) -> None:
    started.set()
    while True:
        pass


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    context, processes = get_context("spawn"), []
    try:
        for _ in range(count):
            started = context.Event()
            process = context.Process(target=_spin, args=[started], daemon=True)
            process.start()
            processes.append(process)
            started.wait()
        yield
    finally:
        for process in processes:
            process.terminate()
            process.join()


def measure(case: Case, best: float, limit: float, busy: int, judged: bool) -> dict[str, Any]:
    with busy_processes(busy):
        started = time.perf_counter()
        plan = case.posed().upgrade.optimize(**case.options, time_limit=limit, mip_gap=GAP)
        row = {"seconds": time.perf_counter() - started}
    paid = judge.present_value(case, plan) if plan.holds else math.inf
    best = min(best, paid)
    wrong = plan.bound > best * (1 + 1e-6) + ROUNDING
    if not plan.holds:
        wrong |= plan.status == "infeasible" and best < math.inf
        return row | {"objective": paid, "of best": math.inf, "gap": 1.0, "wrong": wrong}
    wrong |= not math.isclose(paid, plan.objective, rel_tol=1e-6)
    wrong |= judged and judge.violation(case, plan) > TOLERANCE
    multiple = paid / best if best else 1.0
    return row | {"objective": paid, "of best": multiple, "gap": plan.gap, "wrong": wrong}


def summary(table: pd.DataFrame) -> str:
    excess = table["of best"] - 1
    planless = excess == math.inf
    return (
        f"{len(table)} studies: {table.wrong.sum()} wrong, {planless.sum()} without a plan, "
        f"{(excess <= 0.01).sum()} within 1% of the best known, "
        f"worst {excess[~planless].max():.0%} above; "
        f"gap median {table.gap.median():.1%}, {(table.gap > 0.1).sum()} above 10%"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="run only the studies with one in their name")
    parser.add_argument("--study", action="append", help="run this one, listed or not")
    parser.add_argument("--folder", type=Path, help="with the grids of published_studies.py")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each study")
    parser.add_argument("--busy", action="store_true", help="plan beside two busy processes")
    parser.add_argument("--no-judge", action="store_true", help="skip the runs of runpp")
    arguments = parser.parse_args()
    quiet()
    listed = [name for name in BEST_KNOWN if any(p in name for p in arguments.parts or [""])]
    rows = []
    for name in arguments.study or listed:
        if arguments.folder is None and not name.startswith("target_grid"):
            print(f"{name:44}skipped without --folder")
            continue
        case, best = load(name, arguments.folder), BEST_KNOWN.get(name, math.inf)
        row = measure(case, best, arguments.limit, 2 * arguments.busy, not arguments.no_judge)
        rows.append(row)
        figures = "{objective:12.2f}{of best:8.3f}x  gap {gap:6.1%}{seconds:5.0f} s".format(**row)
        print(f"{name:44}{figures}" + "  WRONG" * bool(row["wrong"]), flush=True)
    print(summary(pd.DataFrame(rows)) if rows else "No study was run.")


if __name__ == "__main__":
    main()
