"""The forecasts of a study, from its arguments or from a stochastic network."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.toolboxes.base import Toolbox

ROUNDING = 1e-6  # in the sum of the probabilities


class Scenario(NamedTuple):
    probability: float
    cases: Any  # its periods or snapshots; None for those of the study


def scenarios_of(toolbox: Toolbox, scope: Scope) -> dict[str, Scenario]:
    """By name; none in a study of one forecast."""
    own, given = toolbox.scenarios, {str(k): v for k, v in (scope.scenarios or {}).items()}
    if own and given:
        raise UpgradeError("The network brings its own scenarios: leave out scenarios")
    if not (cases := given or dict.fromkeys(own)):
        for name in ("probabilities", "shared_until"):
            if getattr(scope, name) is not None:
                raise UpgradeError(f"{name} needs scenarios")
        return {}
    if scope.free:
        raise UpgradeError(
            "Scenarios are planned with the set points as they are, not with dispatch='free'"
        )
    shares = (own or None) if scope.probabilities is None else scope.probabilities
    shares = dict.fromkeys(cases, 1 / len(cases)) if shares is None else _vetted(shares, [*cases])
    return {name: Scenario(shares[name], cases[name]) for name in cases}


def _vetted(given: Any, names: list[str]) -> dict[str, float]:
    """By name, or else in the order of the scenarios."""
    if not hasattr(given, "items"):
        if not pd.api.types.is_list_like(given) or len(given) != len(names):
            raise UpgradeError(f"probabilities needs one for each scenario, not {given!r:.60}")
        given = dict(zip(names, given, strict=True))
    given = {str(name): value for name, value in given.items()}
    problems = [f"there is no scenario {name!r}" for name in given if name not in names]
    problems += [f"scenario {name!r} has none" for name in names if name not in given]
    problems += [
        f"{value!r} for {name!r} is no share from 0 to 1"
        for name, value in given.items()
        if not (isinstance(value, int | float | np.number) and 0 <= float(value) <= 1)
    ]
    refuse("Bad probabilities", problems)
    if abs((total := sum(given.values())) - 1) > ROUNDING:
        raise UpgradeError(f"Bad probabilities: they add up to {total:g}, not to 1")
    return {name: float(given[name] / total) for name in names}
