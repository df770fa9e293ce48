"""A network with scenarios. It is seen through its first one, and what is written goes to all."""

import copy
import logging
from collections.abc import Iterator
from typing import Any, Self

import linopy
import pandas as pd
import pypsa

from pypsa_upgrade.errors import listed, refuse
from pypsa_upgrade.toolboxes.base import Tables, Toolbox
from pypsa_upgrade.toolboxes.editing import same
from pypsa_upgrade.toolboxes.pypsa import PyPSA

logger = logging.getLogger(__name__)


class Stochastic(PyPSA):
    def __init__(self, whole: pypsa.Network) -> None:
        self.whole, self.first, self._is_view = whole, str(whole.scenarios[0]), False
        self._parts = {self.first: _alone(whole, self.first)}  # as they were then
        self._changes: dict[Any, pd.DataFrame] = {}  # to the first
        super().__init__(self._parts[self.first].view({}).network)

    def current(self) -> Toolbox:
        return self if self._is_view else Stochastic(self.whole)

    @property
    def scenarios(self) -> dict[str, float]:
        return dict(
            zip(map(str, self.whole.scenarios), self.whole.scenario_weightings.weight, strict=True)
        )

    def in_scenario(self, name: str | None) -> Toolbox:
        name = name or self.first
        if name not in self._parts:
            self._parts[name] = _alone(self.whole, name)
            refuse("Scenarios must share one grid", self._differences(name))
            if len(self._parts) == len(self.scenarios) and self.whole.has_risk_preference:
                logger.warning("The risk preference is not used: a plan has the least mean cost.")
        return self._parts[name].view(self._carried_over(name, self._changes))

    def _differences(self, name: str) -> Iterator[str]:
        first, own = (self._parts[each].electrical({}) for each in (self.first, name))
        for component, table in first.items():
            if len(odd := table.index.symmetric_difference(own[component].index)):
                yield f"{component} {listed(odd)} is not in both {self.first} and {name}"
                continue
            for column in table.columns.intersection(own[component].columns):
                if not (equal := same(table[column], own[component][column][table.index])).all():
                    where = f"{component} {listed(table.index[~equal])}"
                    yield f"{column} of {where} differs between {self.first} and {name}"

    def _carried_over(self, name: str, tables: dict[Any, pd.DataFrame]) -> dict[Any, pd.DataFrame]:
        """New tables of the first scenario, as those of this one."""
        networks = self._parts[self.first].network, self._parts[name].network
        return {
            key: _merged(new, *(_table(n, key) for n in networks)) for key, new in tables.items()
        }

    def view(self, tables: Tables) -> Self:
        view = copy.copy(self)
        PyPSA.__init__(view, PyPSA(self.network).view({}).network)
        view._is_view = True
        view.replace_tables(tables)
        return view

    def replace_tables(self, tables: dict[Any, pd.DataFrame]) -> None:
        self._changes = self._changes | tables
        super().replace_tables(tables)
        if self._is_view:
            return
        for name in self.scenarios.keys() - self._parts.keys():
            self._parts[name] = _alone(self.whole, name)
        own = {name: self._carried_over(name, tables) for name in self.scenarios}
        stacked = {
            key: pd.concat(
                {name: own[name][key] for name in own},
                axis=int(isinstance(key, tuple)),
                names=["scenario", "name"],
            )
            for key in tables
        }
        PyPSA(self.whole).replace_tables(stacked)

    def replace_store(self, entries: dict[str, str]) -> None:
        super().replace_store(entries)
        if not self._is_view:
            PyPSA(self.whole).replace_store(entries)

    @property
    def model(self) -> linopy.Model | None:
        return PyPSA(self.whole).model

    @model.setter
    def model(self, model: linopy.Model | None) -> None:
        PyPSA(self.whole).model = model


def _alone(whole: pypsa.Network, name: str) -> PyPSA:
    """`get_scenario` fails on a series that only other scenarios have."""
    lacking: dict[Any, pd.DataFrame] = {
        (component.name, attribute): frame.iloc[:, :0]
        for component in whole.components.values()
        for attribute, frame in component.dynamic.items()
        if len(frame.columns) and name not in frame.columns.get_level_values(0)
    }
    n = PyPSA(whole).view(lacking).network.get_scenario(name)
    n.name = whole.name
    return PyPSA(n)


def _table(n: pypsa.Network, key: Any) -> pd.DataFrame:
    return n.c[key[0]].dynamic[key[1]] if isinstance(key, tuple) else n.c[key].static


def _merged(new: pd.DataFrame, old: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """Where the first scenario's table stays as it was, another's does too."""
    if old is own:
        return new
    merged, rows = new.copy(), new.index.intersection(old.index).intersection(own.index)
    for column in new.columns.intersection(old.columns).intersection(own.columns):
        kept = rows[same(new[column][rows], old[column][rows])]
        merged[column] = new[column].mask(new.index.isin(kept), own[column].reindex(new.index))
    only_own = own.columns.difference(old.columns).difference(new.columns)
    only_first = old.columns.difference(own.columns).intersection(new.columns)
    merged = merged.drop(columns=only_first).join(own[only_own])
    further = own.drop(index=old.index, errors="ignore")
    return pd.concat([merged, further]) if len(further) else merged
