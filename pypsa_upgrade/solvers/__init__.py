"""The bridge to the solvers: the only code that knows their APIs."""

import importlib
from typing import Any

from pypsa_upgrade.clock import Clock
from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.solvers.base import Request, Solver
from pypsa_upgrade.solvers.program import Program

INSTALL = {
    "highs": "pip install highspy",
    "scip": "pip install pyscipopt",
    "gurobi": 'pip install gurobipy (the extra "gurobi"), or use solver_name="scip"',
}


def solver_named(name: str, options: dict[str, Any], clock: Clock) -> Solver:
    if name not in INSTALL:
        raise UpgradeError(f"solver_name must be one of {', '.join(INSTALL)}, not {name!r}")
    try:
        module = importlib.import_module(f"{__name__}.{name}")
    except ImportError as error:
        raise UpgradeError(f"The solver {name} is not installed: {INSTALL[name]}") from error
    solver: Solver = module.SOLVER(options, clock)
    if options:  # a wrong one is refused at once, as many studies are proven without the solver
        trial = Program()
        trial.add_columns([0.0], 1.0, integer=True)
        solver.solve(trial, Request(gap=0))
    return solver
