"""Candidate tables from a price list."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from pypsa_upgrade.candidates.transformers import fitted_in
from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.toolboxes.base import Toolbox
from pypsa_upgrade.toolboxes.editing import KEYS

logger = logging.getLogger(__name__)

SAME = "same"


def catalogue(
    toolbox: Toolbox, prices: Mapping[str, Mapping[str, float] | None], circuits: Iterable[int]
) -> pd.DataFrame:
    counts = sorted(set(circuits))
    bad = [count for count in counts if count < 1 or count % 1]
    problems = [f"circuits must be whole numbers from 1, not {count!r}" for count in bad]
    tables: list[pd.DataFrame] = []
    for component, price_list in prices.items():
        known = toolbox.types(component).index
        for type_name, price in dict(price_list if price_list is not None else {}).items():
            if type_name != SAME and type_name not in known:
                problems.append(f"unknown {component} type {type_name!r}")
            elif not price >= 0:
                problems.append(f"the price of {type_name!r} must be zero or more, not {price!r}")
            else:
                tables += _options(toolbox, component, type_name, price, counts, problems)
    refuse("Bad price list", problems)
    columns = [*KEYS, toolbox.type_column, toolbox.circuits_column]
    rows = [row for table in tables for row in table.to_dict("records")]
    table = pd.DataFrame(rows, columns=columns)
    table.index = pd.Index([f"{row['component']} {row['name']}: {row['option']}" for row in rows])
    table = fitted_in(table, toolbox)
    return table.drop(columns=[c for c in columns[len(KEYS) :] if table[c].isna().all()])


def _options(
    toolbox: Toolbox,
    component: str,
    type_name: str,
    price: float,
    counts: list[int],
    problems: list[str],
) -> Iterator[pd.DataFrame]:
    table = toolbox.table(component)
    table = table[table[toolbox.active_column].astype(bool)]
    if type_name != SAME:
        table = table[toolbox.suits(component, type_name).loc[table.index]]
        if table.empty:
            logger.warning("No %s in service has the voltage of type %r.", component, type_name)
    units: Any = table[toolbox.length_column] if component == toolbox.line else 1.0
    if component == toolbox.line and len(short := table.index[~(units > 0)]):
        names = listed(short)
        problems.append(f"{component} {names} has no length, so a price per km says nothing")
    same = (table[toolbox.type_column] == type_name).fillna(False) | (type_name == SAME)
    today = table[toolbox.circuits_column].where(same, 0)
    for count in counts:
        options = pd.DataFrame(
            {
                "component": component,
                "name": table.index,
                "option": f"x{count}" if type_name == SAME else f"{type_name} x{count}",
                "cost": price * units * (count - today),
                toolbox.type_column: pd.Series(type_name, table.index, object).where(~same, None),
                toolbox.circuits_column: int(count),
            }
        )
        yield options[count > today]
