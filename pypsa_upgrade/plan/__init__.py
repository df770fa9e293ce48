"""The answer to a planning problem."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Literal

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Status = Literal["optimal", "feasible", "infeasible", "unknown"]
SHOWN_ROWS = 30
HEADLINES = {
    "optimal": "Optimal plan",
    "feasible": "Sound plan, not proven optimal",
    "infeasible": "Infeasible: no choice of the candidates makes every case hold",
    "unknown": "Unknown: no sound plan was found, and none was ruled out",
}


@dataclass(frozen=True, eq=False)
class Subject:
    """The network that a plan was made for."""

    toolbox: str
    name: str
    before: dict[str, pd.DataFrame]  # by component, the electrical data of every row
    after: dict[str, pd.DataFrame]  # the same, of the upgraded rows
    buses: pd.DataFrame  # x, y, node, and the tightest v_min and v_max
    branches: pd.DataFrame  # start and end node, whether closed, and the tightest limit
    notes: list[str] = field(default_factory=list)  # the candidates' columns that set nothing


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `optimize` returns. docs/reference.md describes each attribute.

    Without a sound plan `upgrades` is empty and `cost` is NaN; `violations` and the values
    "after" are then those of `closest`.
    """

    status: Status
    upgrades: pd.DataFrame
    cost: float
    objective: float
    bound: float
    gap: float
    seconds: float
    reasons: pd.DataFrame
    violations: pd.DataFrame
    closest: pd.DataFrame
    voltages_before: pd.DataFrame
    voltages_after: pd.DataFrame
    angles_after: pd.DataFrame
    loadings_before: pd.DataFrame
    loadings_after: pd.DataFrame
    dispatch: dict[tuple[str, str], pd.DataFrame]
    capacities: pd.DataFrame
    _subject: Subject = field(kw_only=True)

    @property
    def holds(self) -> bool:
        """Whether there is a plan to apply."""
        return self.status in ("optimal", "feasible")

    def plot(self) -> Figure:
        """The grid with its upgrades, and voltages and loadings before and after."""
        from pypsa_upgrade.plan.reports.figure import figure_of

        return figure_of(self)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write a report that needs no other file."""
        from pypsa_upgrade.plan.reports.page import write_page

        write_page(self, path)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the upgrades, each with its reason."""
        from pypsa_upgrade.plan.reports.sheets import write_csv

        write_csv(self, path)

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write a workbook with a sheet for each table of the report."""
        from pypsa_upgrade.plan.reports.sheets import write_workbook

        write_workbook(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole plan, for `Plan.load`."""
        from pypsa_upgrade.plan.file import save

        save(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> Plan:
        """Read a plan that this release or an earlier one saved."""
        from pypsa_upgrade.plan.file import load

        return load(path)

    def _headline(self) -> str:
        count = len(self.upgrades)
        parts = [f"{count} upgrade{'s' * (count != 1)}", f"cost {self.cost:,.8g}"]
        if self.dispatch:
            parts.append(f"with operation {self.objective:,.8g}")
        parts += [f"bound {self.bound:,.8g}", f"gap {self.gap:.2%}"]
        figures = {"infeasible": "", "unknown": f" (bound {self.bound:,.8g})"}
        return HEADLINES[self.status] + figures.get(self.status, ": " + ", ".join(parts))

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        keys = ["component", "name", "option", "cost", *self._subject.notes]
        broken = self.violations.loc[:, (self.violations != "").any()]
        chosen = {"": self.upgrades, "Closest plan": self.closest}
        tables = [
            (title, rows[keys].fillna(dict.fromkeys(keys[4:], "")))
            for title, rows in chosen.items()
        ]
        return [(title, t) for title, t in [*tables, ("Limits that stay broken", broken)] if len(t)]

    def __repr__(self) -> str:
        lines = [self._headline()]
        for title, table in self._tables():
            text = table.to_string(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
            lines += [f"{title}:", text] if title else [text]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self._headline())}</strong></p>"]
        for title, table in self._tables():
            shown = table.to_html(max_rows=SHOWN_ROWS, index="option" in table, na_rep="")
            parts += [f"<p>{title}</p>", shown] if title else [shown]
        return "\n".join(parts)
