"""Many grids in one call."""

import logging
from collections.abc import Hashable, Iterable, Mapping
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import loky
import pandas as pd
from tqdm.auto import tqdm

from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.fleet.jobs import FILES, Job, Result
from pypsa_upgrade.fleet.workers import results_of, standard_streams
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.plan.data import caution_of
from pypsa_upgrade.plan.reports.tables import summary
from pypsa_upgrade.planning.arguments import DECLARED

logger = logging.getLogger(__name__)

FIGURES = ["status", "cost", "objective", "bound", "gap", "upgrades", "seconds"]


def plan_many(
    grids: Mapping[Hashable, Any] | Iterable[Any],
    *,
    results: str | PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Plan many grids side by side. No network is changed.

    Parameters
    ----------
    grids : mapping or iterable
        Each is a network, a path, or a function that returns one; or a pair of that and a dict of
        its own options.
    results : path, optional
        A folder in which each plan is saved as it comes, and from which a later call resumes.
    workers : int, optional
        The number of local processes; one a core by default.
    client : distributed.Client, optional
        A Dask cluster to use instead.
    progress : bool, default True
        Whether to show a bar.
    **options
        The arguments of `network.upgrade.optimize`, and three more. `candidates` is a table, a
        path, or a function of the network. `load_cases` is the path of a load-case file.
        `encoding` is the code page of these files.

    Returns
    -------
    pandas.DataFrame
        A row a grid, with `status`, `cost`, `objective`, `bound`, `gap`, `upgrades`, `seconds`,
        `resumed`, `error`, `warnings` and `plan`. A grid that fails has the status "error".

    Examples
    --------
    With `n` from `help(network.upgrade)`:

    >>> grids = {"intact": n, "secure": (n, {"outages": "n-1"})}
    >>> pypsa_upgrade.plan_many(grids, workers=1, progress=False).cost.to_dict()
    {'intact': 240.0, 'secure': 450.0}
    """
    jobs = _jobs(grids, options)
    if workers is not None and (workers < 1 or client is not None):
        raise UpgradeError(
            "workers must be 1 or more, and is for local processes, not for a client"
        )
    files: dict[Hashable, Path] = {}
    done: dict[Hashable, Result] = {}
    if results is not None:
        Path(results).mkdir(parents=True, exist_ok=True)
        for job in jobs:
            paths = [Path(results) / name for name in job.file_names()]
            files[job.name] = paths[0]
            for path in paths:
                with suppress(UpgradeError):  # a missing or damaged result is planned again
                    plan = Plan.load(path)
                    done[job.name] = Result(plan, warnings=caution_of(plan))
                    break
    resumed, todo = set(done), [job for job in jobs if job.name not in done]
    with (
        standard_streams(),
        tqdm(total=len(jobs), initial=len(done), unit="grid", disable=not progress) as bar,
        closing(results_of(todo, workers or loky.cpu_count(), client)) as finished,
    ):
        for job, result in finished:
            done[job.name] = result
            if result.plan is None:
                logger.warning("Grid %s failed: %s", job.name, result.error)
            elif files:
                _save(result.plan, files[job.name], job.name)
            bar.update()
    rows = [
        (summary(result.plan) if result.plan else {"status": "error"})
        | {"resumed": job.name in resumed, **result._asdict()}
        for job in jobs
        for result in [done[job.name]]
    ]
    names = pd.Index([job.name for job in jobs], name="grid", tupleize_cols=False)
    return pd.DataFrame(rows, names, [*FIGURES, "resumed", "error", "warnings", "plan"])


def _save(plan: Plan, path: Path, name: Hashable) -> None:
    """A full disk is no reason to lose the plans that the call returns."""
    try:
        plan.save(path)
    except (OSError, UpgradeError) as error:
        logger.warning("The plan of grid %s is not saved: %s", name, error)


def _jobs(grids: Any, options: dict[str, Any]) -> list[Job]:
    if isinstance(grids, str | PathLike) or hasattr(grids, "upgrade"):
        raise UpgradeError("grids must be a dict or a list of grids, not a single one")
    if isinstance(grids, Mapping):
        entries = list(grids.items())
    else:
        paths = str | PathLike
        entries = [(str(g) if isinstance(g, paths) else at, g) for at, g in enumerate(grids)]
    jobs = [Job.of(name, entry, options) for name, entry in entries]
    known = {*DECLARED, *FILES, "encoding"}
    names = pd.Index([job.name for job in jobs], tupleize_cols=False)
    unknown = [f"unknown option {o!r}" for job in jobs for o in job.options if o not in known]
    refuse("Bad fleet", unknown + [f"{name} is listed twice" for name in names[names.duplicated()]])
    return jobs
