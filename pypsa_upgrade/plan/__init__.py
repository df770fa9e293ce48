"""The answer to a planning problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_upgrade.plan import file
from pypsa_upgrade.plan.data import PlanData
from pypsa_upgrade.plan.data import Subject as Subject  # older pickles look for it here
from pypsa_upgrade.plan.migration import completed
from pypsa_upgrade.plan.reports import comparison, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanData):
    """What `network.upgrade.optimize` returns.

    Attributes
    ----------
    status : {"optimal", "feasible", "infeasible", "unknown"}
        "optimal" and "infeasible" are proven. "feasible" holds, with a gap. "unknown" has neither a
        plan nor a proof.
    upgrades : pandas.DataFrame
        The chosen candidate rows; empty without a sound plan. With periods, `period` is the year
        of building. With scenarios, `scenario` names the one that builds it, or is missing for all.
    cost, objective : float
        Their sum, and that plus the operating cost under free dispatch; NaN without a sound plan.
        With periods, `objective` is the present value. With scenarios, both are expected values.
    costs : pandas.Series
        `objective` by kind: `investment` with its building sites, `losses` and `operation`. Where
        there are any, also `capacities` that a free dispatch extends, its `lost load`, and a
        hook's `other` costs.
    currency : str
        The unit of all prices, as the reports show it.
    bound, gap : float
        A proven lower bound on `objective`, and `(objective - bound) / abs(objective)`.
    seconds : float
        How long it took.
    reasons : pandas.DataFrame
        For each upgrade, the worst limit that breaks without it.
    closest, violations : pandas.DataFrame
        Without a sound plan: the upgrades that come nearest, and the limits that they leave broken.
        The values "after" are then theirs.
    voltages_before, voltages_after, angles_after : pandas.DataFrame
        In p.u. and degrees, a row a snapshot and a column a bus; NaN without supply or solution.
        With periods, a row is a `(period, snapshot)`; a scenario stands before the snapshot.
    loadings_before, loadings_after : pandas.DataFrame
        In percent of the rating, a column a `(component, name)`.
    losses_before, losses_after : pandas.Series
        In MW by snapshot, in the branches of the intact grid. NaN without a solution, and in a
        plan that a release without them has saved.
    dispatch : dict
        Under free dispatch, the set points as `{(component, attribute): DataFrame}`.
    corrective : dict
        Under corrective security, the set points after each outage that needs an action. They
        have the form of `dispatch`, with a row an `(outage, snapshot)`.
    prices : pandas.DataFrame
        Under free dispatch, the marginal price of a MWh by snapshot and bus, with the upgrades
        fixed.
    capacities : pandas.DataFrame
        Under free dispatch, the optimised capacities.
    controls : dict
        Where taps, steps and inverters come to rest, in the form of `dispatch`.
    restoration : pandas.DataFrame
        A row an outage, given by `component` and `name`. `close_component` and `close_name` are
        the switch or branch to close, missing if there is none. `lost_mw` is the load that a stub
        loses.

    Examples
    --------
    The examples use `n` and `plan` from `help(network.upgrade)`.

    >>> plan.status, plan.cost, plan.gap
    ('optimal', 240.0, 0.0)
    >>> print(plan.reasons.reason["twin"])
    without it, Line feeder is loaded 123.9% (limit 100%) in snapshot now
    """

    def compare(self, other: "Plan", names: Sequence[str] = ("this", "other")) -> pd.DataFrame:
        """Set this plan beside another.

        Parameters
        ----------
        other : Plan
            Usually of the same grid and load cases.
        names : pair of str
            The headings of the two columns.

        Returns
        -------
        pandas.DataFrame
            A row a `(part, item)`. The parts are `summary`, `costs`, `grid` with its extremes and
            losses, and `upgrades` with a row for each element that either plan works on.

        Examples
        --------
        >>> plan.compare(n.upgrade.optimize(outages="n-1")).loc["summary", "cost"].to_dict()
        {'this': 240.0, 'other': 450.0}
        """
        return comparison.side_by_side(self, other, names)

    def plot(self) -> "Figure":
        """Draw the grid with its upgrades, and voltages and loadings before and after.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> plan.plot().savefig("plan.png")
        """
        from pypsa_upgrade.plan.reports.figure import figure_of

        return figure_of(self)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write a report, with a map to zoom and hover over, that needs no other file.

        Parameters
        ----------
        path : path
            The file, which is written whole or not at all.

        Examples
        --------
        >>> plan.to_html("report.html")
        """
        from pypsa_upgrade.plan.reports.page import write_page

        write_page(self, path)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the upgrades, each with its reason.

        Parameters
        ----------
        path : path
            The file, which is written whole or not at all.

        Examples
        --------
        >>> plan.to_csv("upgrades.csv")
        >>> pd.read_csv("upgrades.csv").label.tolist()
        ['twin']
        """
        from pypsa_upgrade.plan.reports.sheets import write_csv

        write_csv(self, path)

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write a workbook with a sheet for each table of the report.

        Parameters
        ----------
        path : path
            The file, which is written whole or not at all.

        Examples
        --------
        >>> plan.to_excel("plan.xlsx")
        >>> list(pd.read_excel("plan.xlsx", sheet_name=None))[:5]
        ['Summary', 'Upgrades', 'Costs', 'Cost by kind', 'Losses (MW)']
        """
        from pypsa_upgrade.plan.reports.sheets import write_workbook

        write_workbook(self, path)

    def to_geojson(self, path: str | PathLike[str]) -> None:
        """Write the buses, branches, open points and upgrades as GeoJSON features, for GIS.

        Parameters
        ----------
        path : path
            The file, which is written whole or not at all.

        Raises
        ------
        UpgradeError
            If no bus has coordinates.

        Examples
        --------
        >>> n.buses[["x", "y"]] = [[8.40, 49.01], [8.43, 49.03]]
        >>> n.upgrade.optimize().to_geojson("plan.geojson")
        >>> import geopandas
        >>> geopandas.read_file("plan.geojson").query("upgraded").label.tolist()
        ['twin']
        """
        from pypsa_upgrade.plan.reports.geojson import write_geojson

        write_geojson(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole plan, for `Plan.load`.

        Parameters
        ----------
        path : path
            The file, which is written whole or not at all.

        Examples
        --------
        >>> plan.save("feeder.plan")
        """
        file.save(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Plan":
        """Read a plan that this release or an earlier one saved.

        Parameters
        ----------
        path : path
            A file that `save` wrote.

        Returns
        -------
        Plan

        Raises
        ------
        UpgradeError
            If the file is missing, damaged or of a later format.

        Examples
        --------
        >>> plan.save("feeder.plan")
        >>> pypsa_upgrade.Plan.load("feeder.plan").cost
        240.0
        """
        return Plan(**file.load(path))

    def __setstate__(self, state: dict[str, Any]) -> None:
        plan = PlanData(**state)  # an older pickle lacks the newer fields
        vars(self).update(vars(plan if "costs" in state else completed(plan)))

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
