"""Whether batteries hold the energy that their set points take. No power flow asks that."""

import logging

import numpy as np

from pypsa_upgrade.arrays import Floats

logger = logging.getLogger(__name__)

ROUNDING = 1e-6


def warn_of_overdrawn(
    names: list[str], gained: Floats, room: Floats, start: Floats, timing: str
) -> None:
    """All in MWh: `gained` by [snapshot, battery], and `start` above empty; NaN where unknown."""
    path = np.vstack([np.zeros(len(names)), np.cumsum(gained, axis=0)])
    start = np.where(np.isnan(start), -path.min(axis=0), start)
    lacking, surplus = -(start + path).min(axis=0), (start + path).max(axis=0) - room
    found = [
        f"{name} would {verb} {amount:.4g} MWh more than it {can}"
        for verb, amounts, can in (("give", lacking, "holds"), ("take", surplus, "has room for"))
        for name, amount, size in zip(names, amounts, room, strict=True)
        if amount > ROUNDING * max(size, 1) and np.isfinite(size)
    ]
    if found:
        logger.warning(
            "The set points of a battery exceed its energy, if the snapshots follow each other "
            "%s: %s%s.",
            timing,
            "; ".join(found[:5]),
            f"; and {len(found) - 5} more" * (len(found) > 5),
        )
