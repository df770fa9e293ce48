"""The local solver: POUNCE, a port of Ipopt. It finds points and proves nothing."""

import functools
import importlib
import logging
import os
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.solvers.smooth import Smooth

logger = logging.getLogger(__name__)

SOLVED = (0, 1)  # to the tolerance asked for, or to an acceptable one
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "feral_min_par_flops": 1e18,  # the other core has its own work
    "bound_relax_factor": 1e-10,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 3,
    "acceptable_progress_kappa": 0.0,
    "max_iter": 200,
}
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-3, "max_iter": 100}
WARM |= dict.fromkeys(
    ["warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push"], 1e-3
)


class Care(NamedTuple):
    tolerance: float
    restoration_steps: int = 3_000_000  # Ipopt's own; most of a failing solve is spent on them


class Point(NamedTuple):
    values: Floats
    row_prices: Floats | None = None  # with the next, they let a later solve start warm
    column_prices: Floats | None = None  # [(lower, upper), column]


@functools.cache
def _library() -> ModuleType:
    """POUNCE reads RUST_LOG as it loads, and by default prints notes to the terminal."""
    given = "RUST_LOG" in os.environ
    os.environ.setdefault("RUST_LOG", "off")
    try:
        return importlib.import_module("pounce")
    finally:
        if not given:
            os.environ.pop("RUST_LOG", None)


def minimise(
    smooth: Smooth, box: tuple[Floats, Floats], start: Point, clock: Clock, care: Care
) -> Point | None:
    """A local optimum within these bounds on the columns, or None."""
    clock.require_time()
    if (reduced := smooth.reduced(*box)) is None:
        return None
    free, rows = reduced.free, np.flatnonzero(reduced.rows)[1:]
    if not free.any():
        return Point(smooth.completed(reduced.point))
    reduced.clock = clock
    (low, high), (least, most) = (
        np.clip(pair, -2e19, 2e19) for pair in (reduced.box, reduced.sides)
    )
    problem = _library().Problem(
        n=len(low), m=len(rows), problem_obj=reduced, lb=low, ub=high, cl=least, cu=most
    )
    options, warm = OPTIONS | {"max_resto_iter": care.restoration_steps}, {}
    options |= {"tol": max(care.tolerance, 1e-7), "constr_viol_tol": care.tolerance}
    if start.row_prices is not None and start.column_prices is not None:
        options |= WARM
        below, above = start.column_prices[:, free]
        warm = {"lagrange": start.row_prices[rows], "zl": below, "zu": above}
    for key, value in options.items():
        problem.add_option(key, value)
    with np.errstate(all="ignore"):
        x, info = problem.solve(x0=np.clip(start.values[free] / reduced.size, low, high), **warm)
    logger.debug("Local solve: %s after %s iterations", info["status_msg"], info["iter_count"])
    clock.require_time()
    if info["status"] not in SOLVED:
        return None
    row_prices, column_prices = reduced.all_prices(info["mult_g"]), np.zeros((2, len(free)))
    column_prices[:, free] = info["mult_x_L"], info["mult_x_U"]
    return Point(smooth.completed(reduced.whole(x)), row_prices, column_prices)
