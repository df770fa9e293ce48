"""The answer to a planning problem."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from pypsa_upgrade.plan import file
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.data import Subject as Subject  # older pickles look for it here
from pypsa_upgrade.plan.reports import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanData):
    """What `optimize` returns. docs/reference.md describes each attribute.

    Without a sound plan `upgrades` is empty and `cost` is NaN; `violations` and the values
    "after" are then those of `closest`.
    """

    def plot(self) -> "Figure":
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
        file.save(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Plan":
        """Read a plan that this release or an earlier one saved."""
        return Plan(**file.load(path))

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
