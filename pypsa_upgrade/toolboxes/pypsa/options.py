"""What an option does to a PyPSA component."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from pypsa_upgrade.errors import UpgradeError
from pypsa_upgrade.problem.curtailment import SHARE, share_faults
from pypsa_upgrade.problem.outputs import CORRECTIVE
from pypsa_upgrade.toolboxes.base import NEW_SLACK
from pypsa_upgrade.toolboxes.editing import assign, changes, edited

# PyPSA overwrites these wherever a type is set.
FROM_TYPE = {
    "Line": ["r", "x", "b"],
    "Transformer": ["r", "x", "g", "b", "s_nom", "phase_shift", "tap_side", "tap_ratio"],
}
# A rating, its limits, and the circuits of which an outage takes one.
RATED = ["active", "s_nom", "s_max_pu", "v_ang_min", "v_ang_max", "num_parallel"]
SHIFT_RANGE = ["phase_shift_min", "phase_shift_max"]  # PyPSA's own from 1.4 on
# What an option may set beside PyPSA's attributes.
ADDED: dict[str, dict[str, type]] = {
    "Line": {"normally_open": bool},
    "Transformer": dict.fromkeys(["normally_open", "controllable"], bool)
    | dict.fromkeys(SHIFT_RANGE, float),
    "Generator": dict.fromkeys([SHARE, "q_min", "q_max", CORRECTIVE], float),
    "StorageUnit": {CORRECTIVE: float},
    "Link": {CORRECTIVE: float},
}
ABSENT: dict[str, float] = {"controllable": False} | dict.fromkeys(SHIFT_RANGE, 0.0)
UNBUILT = (
    "it is extendable from s_nom = 0, so it is not built, yet n.pf() would send power over it. "
    "Give it an s_nom, or set active to False and offer it with active=True and an s_nom"
)


def attributes(n: pypsa.Network, component: str) -> dict[str, type]:
    known = n.c[component].defaults
    known = known[~known.index.str.fullmatch(r"name|bus\d*")]
    inputs = known.type[known.status.str.startswith("Input") & known.static]
    kinds = {"string": str, "boolean": bool, "int": int}
    found = {str(attribute): kinds.get(kind, float) for attribute, kind in inputs.items()}
    return found | ADDED.get(component, {})


def idle_rows(n: pypsa.Network, component: str, names: list[Hashable]) -> pd.DataFrame:
    """Every option replaces the reactance and the rating, so these need only be valid."""
    defaults = n.c[component].defaults.default.to_dict()
    valid: dict[str, object] = {"x": 1.0, "s_nom": 1.0} if component in FROM_TYPE else {}
    valid |= {"carrier": "DC"} if component == "Link" else {}
    return pd.DataFrame(defaults | ABSENT | {"active": False} | valid, names)


def lacking(component: str, options: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    given = options.reindex(columns=["type", "length", "x", "s_nom", "p_nom"]).notna()
    if component == "Link":
        yield ~given.p_nom, "a p_nom"
        return
    yield ~given.type & ~(given.x & given.s_nom), "a type, or x and s_nom"
    if component == "Line":
        yield given.type & ~given.length, "a length"


def faults(component: str, rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    """For rows whose types are resolved."""
    for column in ("r", "x", "g", "b", "s_nom", "s_max_pu", "num_parallel"):
        yield rows[column].isna(), f"{column} is not a number"
    yield (rows.r == 0) & (rows.x == 0), "zero impedance"
    yield rows.s_max_pu <= 0, "s_max_pu must be above zero"
    yield (rows.type != "") & (rows.num_parallel <= 0), "num_parallel must be above zero"
    if component == "Transformer":
        yield rows.s_nom <= 0, "s_nom must be above zero, as the impedance is per unit of it"
        yield ~rows.model.isin(["t", "pi"]), "model must be 't' or 'pi'"
    else:
        yield rows.s_nom < 0, "s_nom is negative"
        yield rows.active.astype(bool) & rows.s_nom_extendable & (rows.s_nom == 0), UNBUILT


def one_port_faults(rows: pd.DataFrame, today: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    if "control" in rows:
        old, new = ((t.control == "Slack") * (1 + t.active) for t in (today, rows))
        yield new != old.to_numpy(), NEW_SLACK
        yield ~rows.control.isin(["PQ", "PV", "Slack", ""]), "control must be PQ, PV or Slack"
    yield from share_faults(rows)
    if "p_nom" in rows:
        yield rows.p_nom < 0, "p_nom is negative"


def electrical(rows: pd.DataFrame) -> pd.DataFrame:
    """For rows whose types are resolved: all that the admittance matrix and the limits rest on."""
    found = rows.filter([*RATED, "r_pu", "x_pu", "g_pu", "b_pu", "phase_shift"]).astype(float)
    if "tap_ratio" in rows:
        ratio = rows.tap_ratio.where(rows.tap_ratio.fillna(0) != 0, 1.0)
        for side in (0, 1):
            found[f"ratio at bus{side}"] = ratio.where(rows.tap_side == side, 1.0)
    return found.assign(bus0=rows.bus0.astype(object), bus1=rows.bus1.astype(object))


def nameplates(n: pypsa.Network, options: pd.DataFrame) -> pd.DataFrame:
    """Each option's taps and phase shift: its own values, else its type's, else today's."""
    columns = [f"tap_{p}" for p in ("position", "neutral", "min", "max", "step", "side", "ratio")]
    today = n.c.transformers.static.loc[options["name"]].set_axis(options.index)
    given = options.get("type", today.type).astype(object)
    types = n.c.transformer_types.static.reindex(given.where(given.notna(), today.type))
    own, typed, present = (
        source.reindex(columns=[*columns, "phase_shift"]).astype(float).set_axis(options.index)
        for source in (options, types, today)
    )
    return own.where(own.notna(), typed.where(typed.notna(), present))


class _Scratch(threading.local):
    """An empty network takes longer to make than a small study to plan, so a thread keeps one."""

    def __init__(self) -> None:
        self.network: pypsa.Network | None = None

    @contextmanager
    def holding(self, tables: dict[str, pd.DataFrame]) -> Iterator[pypsa.Network]:
        if self.network is None:
            self.network = pypsa.Network(ignore_standard_types=True)
        empty = {component: self.network.c[component].static for component in tables}
        try:
            for component, table in tables.items():
                self.network.c[component].static = table
            yield self.network
        finally:
            for component, table in empty.items():
                self.network.c[component].static = table


_scratch = _Scratch()


class Resolver:
    """Runs PyPSA's own type and per-unit arithmetic on rows, away from the user's network."""

    def __init__(self, n: pypsa.Network) -> None:
        self.n = n

    def resolved(self, component: str, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows as `n.pf()` would see them."""
        if rows.empty:
            return rows.copy()
        work = rows.reset_index(drop=True)
        stale = [c for c in FROM_TYPE[component] if c in ("r", "x", "g", "b", "s_nom")]
        work.loc[work.type != "", stale] = 0.0  # or PyPSA warns that it overrides them
        shared = {c: self.n.c[c].static for c in ("Bus", "LineType", "TransformerType")}
        with _scratch.holding(shared | {component: work}) as scratch:
            try:
                scratch.calculate_dependent_values()
            except ValueError as error:
                raise UpgradeError(f"Cannot plan this network: {error}") from error
            result = scratch.c[component].static
        return result.set_axis(rows.index).assign(**rows.filter(["carrier"]))

    def rebuilt(self, component: str, options: pd.DataFrame) -> pd.DataFrame:
        """Each option's branch, with values that a later `n.pf()` leaves as they are."""
        table = self.n.c[component].static
        today = self.resolved(component, table.loc[options["name"]].set_axis(options.index))
        values = dict(changes(options))
        if not values:
            return today
        given = options.reindex(columns=list(attributes(self.n, component))).notna()
        plain = options.drop(columns=FROM_TYPE[component], errors="ignore")
        rows = self.resolved(component, edited(today.copy(), plain, ABSENT))
        typed = rows.type != ""
        # PyPSA ignores num_parallel without a type, and never applies it to a rating.
        more = rows.num_parallel / today.num_parallel.where(today.num_parallel > 0, 1.0)
        more = more.where(given.num_parallel, 1.0)
        keeps_type = typed & ~given[FROM_TYPE[component]].any(axis=1)
        if component == "Line":
            self._add_circuits(rows, more, typed, given)
        else:
            # A type fixes s_nom at one unit's, so several units are written out.
            units = rows.num_parallel.where(typed & (given.type | given.num_parallel), 1.0)
            rows["s_nom"] *= units.where(typed, more)
            rows[["r", "x"]] = rows[["r", "x"]].mul(units, axis=0)
            rows[["g", "b"]] = rows[["g", "b"]].div(units, axis=0)
            keeps_type &= units == 1
        for column in values.keys() & set(FROM_TYPE[component]):
            assign(rows, values[column].index, column, values[column])
        rows.loc[~keeps_type, "type"] = ""
        return self.resolved(component, rows)

    def _add_circuits(
        self, rows: pd.DataFrame, more: pd.Series, typed: pd.Series, given: pd.DataFrame
    ) -> None:
        rows[["r", "x"]] = rows[["r", "x"]].div(more.where(~typed, 1.0), axis=0)
        rows["b"] *= more.where(~typed, 1.0)
        rows["g"] *= more.where(~given.g, 1.0)
        amps = rows.type.map(self.n.c.line_types.static.i_nom).astype(float)
        by_type = np.sqrt(3) * rows.v_nom * amps * rows.num_parallel
        rating = by_type.where(given.type & typed, rows.s_nom * more)
        rows["s_nom"] = rating.where(~given.s_nom, rows.s_nom)
