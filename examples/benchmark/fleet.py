"""Forty low-voltage grids on one worker and on two, start-up included."""

import copy
import logging
import time

import studies

from pypsa_upgrade import plan_many

KINDS = ["rural1", "rural2", "rural3", "semiurb4", "semiurb5"]
GROWTH = [1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7]

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    grids = {}
    for kind in KINDS:
        net, candidates, snapshots = studies.from_simbench(f"1-LV-{kind}--2-sw")
        net.upgrade.add_candidates(candidates)
        for growth in GROWTH:
            grown = {
                key: frame * (growth if key[0] == "load" else 1) for key, frame in snapshots.items()
            }
            grids[f"{kind} x{growth}"] = copy.deepcopy(net), {"snapshots": grown}
    seconds = {}
    for workers in (1, 2):
        started = time.perf_counter()
        table = plan_many(grids, workers=workers, progress=False)
        seconds[workers] = time.perf_counter() - started
        print(
            f"{workers} workers: {seconds[workers]:.1f} s, {table.status.value_counts().to_dict()}"
        )
    print(f"speed-up {seconds[1] / seconds[2]:.2f}")
