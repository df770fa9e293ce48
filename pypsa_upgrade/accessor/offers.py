"""The methods of `network.upgrade` that store candidates and rules."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any

import pandas as pd

from pypsa_upgrade.candidates import following, idle, offers, store
from pypsa_upgrade.candidates.catalogue import catalogue
from pypsa_upgrade.candidates.catalogue.prices import Price, Prices
from pypsa_upgrade.candidates.rules import SITE_COST, Rule, as_list, rule_on
from pypsa_upgrade.toolboxes.base import Toolbox


class OfferMethods(ABC):
    _network: Any

    @property
    @abstractmethod
    def _toolbox(self) -> Toolbox: ...

    @property
    def candidates(self) -> pd.DataFrame:
        """A copy of the stored candidates.

        Returns
        -------
        pandas.DataFrame
            A row an option. `name` is None where the element is gone.

        Examples
        --------
        >>> n.upgrade.candidates.cost.to_dict()
        {'twin': 240.0, 'triple': 450.0}
        """
        table = following.followed(store.load(self._toolbox), self._toolbox)
        following.warn_of_lost_candidates(table, self._toolbox)
        return table

    @property
    def rules(self) -> pd.DataFrame:
        """A copy of the stored rules.

        Returns
        -------
        pandas.DataFrame
            A row a rule, with its `kind`, `labels` and `limit`, and `period` if any has one.

        Examples
        --------
        >>> n.upgrade.add_budget(300)
        >>> n.upgrade.rules.kind.tolist()
        ['budget']
        """
        rules = pd.DataFrame(store.load(self._toolbox).rules, columns=list(Rule._fields))
        return rules if rules.period.notna().any() else rules.drop(columns="period")

    def add_candidates(
        self,
        table: pd.DataFrame | str | PathLike[str],
        *,
        replace: bool = False,
        encoding: str | None = None,
    ) -> None:
        """Store options on the network. An element gets at most one of its options.

        Parameters
        ----------
        table : pandas.DataFrame or path
            A row an option, or a CSV or xlsx file of them. The index holds the labels. The columns
            are `component`, `name`, `cost`, optionally `option`, and the native attributes that
            the option sets. A row with an unknown name and both ends is a new branch. `requires`
            names a candidate without which the row is not built. Any other column is a note.
        replace : bool, default False
            First drop the stored candidates and their rules.
        encoding : str, optional
            The code page of a CSV file, such as "cp1250".

        Raises
        ------
        UpgradeError
            One error that lists every bad row.

        Examples
        --------
        >>> offer = {"component": "Line", "name": "feeder", "s_nom": 15, "cost": 100}
        >>> n.upgrade.add_candidates(pd.DataFrame(offer, index=["uprated"]))
        >>> n.upgrade.candidates.index.tolist()
        ['twin', 'triple', 'uprated']
        """
        offers.add(self._toolbox, table, replace, encoding)

    def catalogue(
        self,
        *,
        lines: Mapping[str, Price] | None = None,
        transformers: Mapping[str, Price] | None = None,
        circuits: Iterable[int] = (1, 2),
        trench: Price = 0,
        switching: Price | None = None,
        feeders: Mapping[str, Price] | None = None,
        feeder_points: int = 3,
        detour: float | None = None,
        regulated: Mapping[str, Price] | None = None,
        capacitors: Mapping[float, Price] | None = None,
        beside: Mapping[str, Price] | None = None,
        stations: Mapping[str, Price] | None = None,
        flexible: Mapping[float, Price] | None = None,
        storage: Mapping[tuple[float, float], Price] | None = None,
        extendable: bool = False,
    ) -> pd.DataFrame:
        """Make a table of the usual offers from prices. Nothing is stored or changed.

        Each branch in service gets every type made for its voltage. The type `"same"` adds
        circuits like those the branch has. Any price may be `{kV: price}`; a level that it
        leaves out gets no offer.

        Parameters
        ----------
        lines : mapping of str to price, optional
            Each line type's price per km and circuit.
        transformers : mapping of str to price, optional
            Each transformer type's price per unit. Its level is that of its lower side.
        circuits : iterable of int, default (1, 2)
            The numbers of circuits to offer. Circuits that stay are not paid for.
        trench : price, default 0
            Per km of any line that is offered, paid once however many circuits are laid.
        switching : price, optional
            For opening or closing a line or a coupler. Plan with `radial=True`.
        feeders : mapping of str to price, optional
            As `lines`, for new lines from a station's busbar to points along each feeder. In a
            radial feeder, each requires opening the line that feeds its point today.
        feeder_points : int, default 3
            How many points of each feeder.
        detour : float, optional
            A new feeder's length per straight distance; by default the median of the grid's own
            lines, and at least 1.3. A feeder is never longer than the present route, which it
            follows where there are no coordinates.
        regulated : mapping of str to price, optional
            pandapower: each type's price as a regulated unit with its controller, for the
            transformers with an idle one; see `add_idle_elements`. Plan with `run_control=True`.
        capacitors : mapping of float to price, optional
            The price of a bank of so many Mvar, at each empty shunt; see `add_idle_elements`.
            A negative size is a reactor.
        beside : mapping of str to price, optional
            Each line type's price per km, as one new cable beside a closed line that stays.
        stations : mapping of str to price, optional
            For new secondary stations at `feeder_points` of each feeder: each transformer type's
            price for a whole station, and each line type's price per km for its connection. A
            station requires opening the feeder. Plan with `radial=True`.
        flexible : mapping of float to price, optional
            The price of a contract by which a unit may be curtailed by this share of its energy,
            such as 0.03. It is offered to each `sgen` that is not controllable, each such `load`
            with a `curtailment_cost`, and each unit with a smaller `max_curtailed_share`. Plan
            with `dispatch="free"`.
        storage : mapping of (float, float) to price, optional
            The price of a battery of so many MW and MWh, at each empty storage unit; see
            `add_idle_elements`. Plan with `dispatch="free"` and `chronological=True`.
        extendable : bool, default False
            PyPSA: whole circuits for the extendable lines and transformers, at their
            `capital_cost`, within `s_nom_min` and `s_nom_max`.

        Returns
        -------
        pandas.DataFrame
            A table for `add_candidates`. Its column `requires` holds the ties between rows.

        Examples
        --------
        >>> n.upgrade.catalogue(lines={"same": 80}).cost.to_dict()
        {'Line feeder: x2': 240.0}
        >>> n.upgrade.catalogue(lines={"same": {20: 30}}, trench=50, circuits=[2, 3]).cost.to_dict()
        {'Line feeder: x2': 240.0, 'Line feeder: x3': 330.0}
        """
        return catalogue(
            self._toolbox, Prices(**{k: v for k, v in locals().items() if k != "self"})
        )

    def add_idle_elements(
        self,
        *,
        tap_control: tuple[float, float] | None = None,
        shunts: Iterable[Hashable] | None = None,
        storage: Iterable[Hashable] | None = None,
    ) -> None:
        """Add what `catalogue` needs to offer control and storage. It changes no power flow.

        Parameters
        ----------
        tap_control : (float, float), optional
            pandapower: each transformer without a tap controller gets a `DiscreteTapControl`
            out of service, which would hold its lower side in this band, in p.u.
        shunts : iterable of buses, optional
            Each gets a shunt of no size, unless it has one.
        storage : iterable of buses, optional
            Each gets a storage unit of no size, likewise.

        Examples
        --------
        >>> n.upgrade.add_idle_elements(shunts=["town"])
        >>> n.upgrade.catalogue(capacitors={2: 30}).cost.to_dict()
        {'ShuntImpedance bank at town: 2 Mvar capacitor': 30.0}
        """
        idle.add(self._toolbox, tap_control, shunts, storage)

    def add_budget(
        self, amount: float, labels: Iterable[Hashable] | None = None, *, period: int | None = None
    ) -> None:
        """Store a limit on spending.

        Parameters
        ----------
        amount : float
            The most that may be spent, without discounting.
        labels : iterable of labels, optional
            The candidates that count; all by default.
        period : int, optional
            The year whose spending is limited; by default that of all periods together.

        Examples
        --------
        >>> n.upgrade.add_budget(200)
        >>> n.upgrade.optimize().status
        'infeasible'
        """
        self._add_rule("budget", labels, amount, period)

    def add_at_most(self, count: int, labels: Iterable[Hashable] | None = None) -> None:
        """Store a limit on the number of upgrades.

        Parameters
        ----------
        count : int
            The most that may be built.
        labels : iterable of labels, optional
            The candidates that count; all by default.

        Examples
        --------
        >>> n.upgrade.add_at_most(0, ["twin"])
        >>> n.upgrade.optimize().upgrades.index.tolist()
        ['triple']
        """
        self._add_rule("at_most", labels, count)

    def add_at_least(
        self, count: int, labels: Iterable[Hashable], period: int | None = None
    ) -> None:
        """Store the rule to build so many of these candidates: a replacement that is due anyway.

        Parameters
        ----------
        count : int
            The fewest that must be built. One that `apply` has built counts, at no cost.
        labels : iterable of labels
            The candidates that count.
        period : int, optional
            The year by which they are built; by default the last period.

        Examples
        --------
        >>> n.upgrade.add_at_least(1, ["triple"])
        >>> n.upgrade.optimize().upgrades.index.tolist()
        ['triple']
        """
        self._add_rule("at_least", labels, count, period)

    def add_together(self, labels: Iterable[Hashable]) -> None:
        """Store the rule to build all of these candidates or none.

        Parameters
        ----------
        labels : iterable of labels
            Two candidates or more.

        Examples
        --------
        >>> n.upgrade.add_together(["twin", "triple"])
        >>> n.upgrade.optimize().status  # a branch gets only one option
        'infeasible'
        """
        self._add_rule("together", labels)

    def add_requires(self, label: Hashable, required: Hashable | Iterable[Hashable]) -> None:
        """Store the rule to build a candidate only along with others.

        Parameters
        ----------
        label : label
            The candidate that needs the others.
        required : label or iterable of labels
            The others. They may be built without it.

        Examples
        --------
        >>> n.upgrade.add_requires("twin", "triple")
        >>> n.upgrade.optimize().upgrades.index.tolist()
        ['triple']
        """
        self._add_rule("requires", [label, *as_list(required)])

    def add_site_cost(self, price: float) -> None:
        """Store the cost of a building site. It takes the place of an earlier one.

        It is paid once for each connected stretch of lines that are worked on in one period, and
        is part of a plan's `objective`. Switching is no work, and budgets count candidates only.

        Parameters
        ----------
        price : float
            Of one site, in the unit of the candidates' costs.

        Examples
        --------
        >>> n.upgrade.add_site_cost(15)
        >>> plan = n.upgrade.optimize()
        >>> plan.cost, plan.objective
        (240.0, 255.0)
        """
        self._add_rule(SITE_COST, None, price)

    def clear_rules(self) -> None:
        """Drop every stored rule but those in the candidates' column `requires`.

        Examples
        --------
        >>> n.upgrade.add_budget(200)
        >>> n.upgrade.clear_rules()
        >>> n.upgrade.rules.empty
        True
        """
        offers.clear_rules(self._toolbox)

    def _add_rule(self, kind: str, labels: Any, limit: Any = None, period: Any = None) -> None:
        stored = store.load(self._toolbox)
        rule = rule_on(stored.candidates, kind, labels, limit, period)
        kept = [other for other in stored.rules if not other.kind == kind == SITE_COST]
        store.save(self._toolbox, stored._replace(rules=[*kept, rule]))
