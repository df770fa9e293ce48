"""The profiles that a network's controllers carry, read as `run_timeseries` reads them."""

import copy
import logging
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, DERController
from pandapower.control.basic_controller import BasicCtrl
from pandapower.control.run_control import get_controller_order
from pandapower.timeseries import DFData

from pypsa_upgrade.errors import UpgradeError, listed, refuse
from pypsa_upgrade.problem.dispatch import Series

logger = logging.getLogger(__name__)

OBJECT = "object."  # before an attribute of the objects in a table, such as a set point
KNOWN_STEPS = (BasicCtrl.time_step, ConstControl.time_step, DERController.time_step)
OWN_SETTINGS = [OBJECT + name for name in ("scale_factor", "profile_scale", "profile_name")]
AS_TABLES = "a dict {(element, column): DataFrame}"
Values: TypeAlias = np.ndarray | pd.DataFrame  # [step, element]; a frame goes by its labels


class Profile(NamedTuple):
    """It sets `max(source[names] * scale * factors, floor)` in a column of some elements."""

    controller: Hashable
    element: str
    column: str
    labels: pd.Index
    source: Any
    names: Any
    scale: Any
    factors: tuple[Any, ...] = ()
    floor: float = -np.inf


def read(net: Any, given: Any) -> tuple[pd.Index | None, Series]:
    """Of these time steps; of all if None. There may be neither steps nor profiles."""
    profiles = list(_profiles(net))
    if given is None and not profiles:
        return None, {}
    steps = _all_steps(profiles) if given is None else _steps(given)
    problems = [
        f"controller {label} reads its data in a time_step of its own, which is not run; "
        f"give snapshots as {AS_TABLES}"
        for label, controller in _with_own_steps(net).items()
        if has_data(controller)
    ]
    if not any(map(has_data, net.controller.object)):
        raise UpgradeError(
            f"snapshots must be {AS_TABLES}, as no ConstControl in service has a profile"
        )
    columns: dict[tuple[str, str], dict[Hashable, Any]] = {}
    for profile in profiles:
        try:
            values = _values(net, profile, steps)
        except UpgradeError as error:
            problems.append(f"controller {profile.controller} {error}")
        else:
            own = columns.setdefault((profile.element, profile.column), {})
            own.update(zip(profile.labels, values.T, strict=True))
    refuse("Bad profiles", problems)
    return steps, {key: pd.DataFrame(own, steps).infer_objects() for key, own in columns.items()}


def describe(net: Any, given: Any, labels: pd.Index, offered: Iterable[Hashable]) -> None:
    """Say what is made of the profiles, where the call does not."""
    serving = [profile.controller for profile in _profiles(net)]
    if not (owners := listed(dict.fromkeys([*serving, *offered]), 3)):
        if given is not None and not isinstance(given, Mapping):
            logger.warning("All time steps are alike, as no controller in service has a profile.")
        return
    if isinstance(given, Mapping):
        logger.warning("The profiles of controller %s are not read: snapshots has tables.", owners)
        return
    if given is None:
        logger.warning(
            "The snapshots are all %d time steps of the profiles of controller %s. Give "
            "snapshots=range(...) for fewer, or snapshots={} for the tables as they stand.",
            *(len(labels), owners),
        )
    if own := _with_own_steps(net):
        logger.warning("The time_step of controller %s is not run.", listed(own, 3))


def _in_order(net: Any) -> Iterator[tuple[Hashable, Any]]:
    """The controllers in service. Of two that set one value, the later counts."""
    if len(net.controller):
        label = {id(controller): label for label, controller in net.controller.object.items()}
        for level in get_controller_order(net, net.controller)[1]:
            yield from ((label[id(controller)], controller) for controller, _ in level)


def _with_own_steps(net: Any) -> dict[Hashable, Any]:
    return {label: c for label, c in _in_order(net) if _time_step(c) not in KNOWN_STEPS}


def _time_step(controller: Any) -> Any:
    return getattr(type(controller), "time_step", BasicCtrl.time_step)


def _profiles(net: Any) -> Iterator[Profile]:
    return filter(None, (of(label, controller) for label, controller in _in_order(net)))


def has_data(controller: Any) -> bool:
    """Whether it reads any in a time step, be it in a way of its own."""
    if _time_step(controller) in KNOWN_STEPS:
        return of(None, controller) is not None
    return getattr(controller, "data_source", None) is not None


def of(label: Hashable, c: Any) -> Profile | None:
    if _time_step(c) not in KNOWN_STEPS[1:] or c.data_source is None:
        return None
    if (labels := pd.Index(np.atleast_1d(c.element_index))).empty:
        return None
    if not isinstance(c, DERController):
        column = OBJECT * (getattr(c, "write_flag", None) == "object") + c.variable
        data = c.data_source, c.profile_name, c.scale_factor
        return Profile(label, c.element, column, labels, *data)
    if c.p_profile is None:
        return None
    factors = c.pq_simultaneity_factor, 1 if c.ts_absolute else c.sn_mva
    data = c.data_source, c.p_profile, c.profile_scale
    return Profile(label, c.element, "p_mw", labels, *data, factors, floor=0.0)


def _steps(given: Any) -> pd.Index:
    if isinstance(given, pd.DataFrame | Iterator):
        raise UpgradeError(f"snapshots must be a range or list of time steps, or {AS_TABLES}")
    if isinstance(given, tuple) and len(given) == 2 and all(map(pd.api.types.is_integer, given)):
        given = range(given[0], given[1] + 1)
    steps = list(given) if pd.api.types.is_list_like(given) else [given]
    refuse(
        "Bad snapshots",
        (
            f"{step!r:.60} is no time step"
            for step in steps
            if not isinstance(step, Hashable) or pd.api.types.is_bool(step)
        ),
    )
    if not steps:
        raise UpgradeError("Bad snapshots: no time steps are given")
    return pd.Index(steps, tupleize_cols=False).unique()


def _all_steps(profiles: list[Profile]) -> pd.Index:
    known = [
        source.df.index if isinstance(source, DFData) else range(source.get_time_steps_len())
        for source in (profile.source for profile in profiles)
        if hasattr(source, "get_time_steps_len")
    ]
    if not any(map(len, known)):
        raise UpgradeError(
            f"The profile of controller {profiles[0].controller} does not tell its time steps: "
            "give snapshots=range(...), or snapshots={} for the tables as they stand"
        )
    return pd.Index(max(known, key=len)).unique()


def _values(net: Any, profile: Profile, steps: pd.Index) -> np.ndarray:
    """[step, element]"""
    table, count = net.get(profile.element), len(profile.labels)
    if not isinstance(table, pd.DataFrame):
        raise UpgradeError(f"sets {profile.element!r}, which is no element table")
    if len(unknown := profile.labels[~profile.labels.isin(table.index)]):
        raise UpgradeError(f"sets {profile.element} {listed(unknown)}, which does not exist")
    if profile.column in OWN_SETTINGS:
        raise UpgradeError(f"varies {profile.column} of another profile, which is not supported")
    if (profile.element, profile.column) == ("controller", "in_service"):
        raise UpgradeError(
            f"switches a controller, which run_timeseries ignores; give snapshots as {AS_TABLES}"
        )
    plain = type(profile.source).get_time_step_value is DFData.get_time_step_value
    values = (_from_frame if plain else _step_by_step)(profile, steps)
    for factor in profile.factors:
        values = _scaled(values, factor)
    if isinstance(values, pd.DataFrame) and not profile.column.startswith(OBJECT):
        if values.columns.has_duplicates or not profile.labels.isin(values.columns).all():
            raise UpgradeError(
                f"has a Series whose labels, {listed(values.columns, 3)}, do not name each of "
                f"{profile.element} {listed(profile.labels, 3)} once"
            )
        values = values[profile.labels]
    if (values := np.asarray(values)).shape[1] not in (1, count):
        raise UpgradeError(f"has {values.shape[1]} profiles for {count} elements")
    if profile.floor > -np.inf:
        values = np.maximum(values, profile.floor)
    return np.broadcast_to(values, (len(steps), count))


def _scaled(values: Values, factor: Any) -> Values:
    """As pandas multiplies each step: a Series lends its labels to values that have none."""
    if isinstance(factor, pd.Series) and isinstance(values, pd.DataFrame):
        return values * factor
    if np.size(factor) > 1 and values.shape[1] not in (1, np.size(factor)):
        raise UpgradeError(f"has {np.size(factor)} factors for {values.shape[1]} profiles")
    product = values * np.asarray(factor)
    return pd.DataFrame(product, columns=factor.index) if isinstance(factor, pd.Series) else product


def _from_frame(profile: Profile, steps: pd.Index) -> Values:
    frame = profile.source.df
    names = list(profile.names) if pd.api.types.is_list_like(profile.names) else [profile.names]
    if isinstance(profile.names, tuple) and profile.names in frame.columns:
        names = [profile.names]
    if unknown := [repr(name) for name in names if name not in frame.columns]:
        raise UpgradeError(f"has no profile {listed(unknown)} in its data")
    if not frame.index.is_unique:
        raise UpgradeError(f"has time step {listed(frame.index[frame.index.duplicated()])} twice")
    rows = frame.index.get_indexer(steps)
    if (rows < 0).any():
        raise UpgradeError(f"has no time step {listed(map(repr, steps[rows < 0].tolist()), 5)}")
    values = frame[names].to_numpy()[rows]
    if np.isscalar(profile.scale) and profile.scale == 1:
        return values
    first = profile.source.get_time_step_value(frame.index[rows[0]], profile.names)
    if np.asarray(first).dtype.kind in "iuf":
        return _scaled(values, profile.scale)
    logger.warning(
        "As in run_timeseries, controller %s does not scale data that are not all numbers.",
        profile.controller,
    )
    return values


def _step_by_step(profile: Profile, steps: pd.Index) -> Values:
    source, values = _own_copy(profile.source), []
    for step in steps.tolist():
        try:
            value = source.get_time_step_value(
                time_step=step, profile_name=profile.names, scale_factor=profile.scale
            )
        except Exception as error:  # the user's own code
            raise UpgradeError(f"has no time step {step!r}: its data raise {error!r}") from error
        if value is None:
            raise UpgradeError(f"has no value in time step {step!r}")
        values.append(value.copy() if isinstance(value, pd.Series) else np.array(value, ndmin=1))
        if values[-1].shape != values[0].shape:
            raise UpgradeError(f"changes its number of values in time step {step!r}")
    return pd.DataFrame(values) if isinstance(values[0], pd.Series) else np.array(values)


def _own_copy(source: Any) -> Any:
    """A source may keep a state, such as a random generator's."""
    try:
        return copy.deepcopy(source)
    except TypeError:  # such as an open file
        return source
