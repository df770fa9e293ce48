"""`network.upgrade`: the public methods."""

import logging
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import linopy
import pandas as pd

from pypsa_upgrade.accessor.offers import OfferMethods
from pypsa_upgrade.candidates import store
from pypsa_upgrade.clock import OutOfTime
from pypsa_upgrade.errors import UpgradeError, refuse
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.plan import Plan
from pypsa_upgrade.planning import alternatives, applying, evaluating, solving
from pypsa_upgrade.planning.arguments import (
    Band,
    Effort,
    Functions,
    Hook,
    Outages,
    Periods,
    Scenarios,
    Scope,
    documented,
)
from pypsa_upgrade.planning.assumptions import recorded
from pypsa_upgrade.planning.checking import broken_today
from pypsa_upgrade.planning.closest import as_if_sound
from pypsa_upgrade.planning.declaration import one_of
from pypsa_upgrade.planning.given import built_by
from pypsa_upgrade.planning.hosting import hosting_figure, hosting_table
from pypsa_upgrade.planning.modelling import Planning
from pypsa_upgrade.planning.schedule import in_scenario
from pypsa_upgrade.qcqp.model import Qcqp
from pypsa_upgrade.qcqp.standard_form import StandardForm
from pypsa_upgrade.toolboxes import toolbox_for
from pypsa_upgrade.toolboxes.base import Toolbox

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

# What `create_model` made, by network. Kept here so that it is never copied or saved with one.
_created: dict[int, Planning] = {}


class UpgradeAccessor(OfferMethods):
    """Plans line and transformer upgrades, as `upgrade` of a PyPSA or pandapower network.

    Bad input raises an `UpgradeError` and changes nothing.

    Examples
    --------
    Every other example starts from this `n`, whose feeder is overloaded, and this `plan`.

    >>> import pandas as pd, pypsa, pypsa_upgrade
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", ["station", "town"], v_nom=20, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
    >>> _ = n.add("Generator", "grid", bus="station", control="Slack")
    >>> _ = n.add("Load", "town", bus="town", p_set=12)
    >>> _ = n.add("Line", "feeder", bus0="station", bus1="town", r=1, x=1, s_nom=10, length=3)
    >>> offers = {"component": "Line", "name": "feeder", "num_parallel": [2, 3], "cost": [240, 450]}
    >>> n.upgrade.add_candidates(pd.DataFrame(offers, index=["twin", "triple"]))
    >>> plan = n.upgrade.optimize()
    >>> plan.upgrades.index.tolist()
    ['twin']
    """

    def __init__(self, network: Any) -> None:
        self._network = network
        self._own = toolbox_for(network)

    @property
    def _toolbox(self) -> Toolbox:
        return self._own.current()

    def __repr__(self) -> str:
        stored = store.load(self._toolbox)
        return f"<upgrade accessor: {len(stored.candidates)} candidates, {len(stored.rules)} rules>"

    @documented
    def check(
        self,
        snapshots: Any = None,
        *,
        flow_limit: Literal["current", "apparent"] = "current",
        run_control: bool | None = None,
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        outage_voltage_band: Band = None,
        outage_snapshots: Any = None,
        resupply: bool = False,
        periods: Periods = None,
        scenarios: Scenarios = None,
        checks: Functions = (),
    ) -> pd.DataFrame:
        """List every limit that the grid breaks today.

        Parameters
        ----------
        {arguments}

        Returns
        -------
        pandas.DataFrame
            A row a broken limit, the worst first, with `component`, `name`, `limit`, `snapshot`,
            `outage`, `value`, `allowed` and `excess`. Empty if the grid holds.

        Examples
        --------
        >>> n.upgrade.check()[["name", "limit", "value"]].round()
             name    limit  value
        0  feeder  loading  124.0
        """
        return broken_today(self._toolbox, Scope.among(locals()))

    @documented
    def hosting_capacity(
        self,
        buses: Any = None,
        kind: Literal["generation", "load"] = "generation",
        snapshots: Any = None,
        *,
        flow_limit: Literal["current", "apparent"] = "current",
        run_control: bool | None = None,
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        outage_voltage_band: Band = None,
        outage_snapshots: Any = None,
        resupply: bool = False,
        periods: Periods = None,
        scenarios: Scenarios = None,
        checks: Functions = (),
        upgrades: Any = None,
    ) -> pd.DataFrame:
        """Find the most that can connect at each bus alone, with all smaller amounts holding too.

        Parameters
        ----------
        buses : labels, optional
            All by default.
        kind : {"generation", "load"}, default "generation"
            What is added, at unity power factor and in every snapshot.
        {arguments}
        upgrades : labels, dict or Plan, optional
            As in `evaluate`: the capacities once these are built, each from its year on.

        Returns
        -------
        pandas.DataFrame
            A row a bus, with `mw`. `limit`, `component`, `name`, `snapshot` and `outage` say what
            stops it. They are blank where `mw` is infinite, as at a slack.

        Examples
        --------
        >>> table = n.upgrade.hosting_capacity("town", "load", upgrades=plan)
        >>> table[["mw", "limit", "name"]].round(1).to_dict("index")
        {'town': {'mw': 7.5, 'limit': 'loading', 'name': 'feeder'}}
        """
        return hosting_table(self._toolbox, Scope.among(locals()), buses, kind, upgrades)

    def plot_hosting_capacity(
        self, before: pd.DataFrame, after: pd.DataFrame | None = None
    ) -> "Figure":
        """Draw hosting capacities on a map of the network as it stands.

        Parameters
        ----------
        before : pandas.DataFrame
            A table of `hosting_capacity`.
        after : pandas.DataFrame, optional
            Another, which is drawn beside it on the same scale.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> tables = [n.upgrade.hosting_capacity(upgrades=given) for given in (None, plan)]
        >>> n.upgrade.plot_hosting_capacity(*tables).savefig("hosting.png")
        """
        return hosting_figure(self._toolbox, before, after)

    @recorded
    @documented
    def optimize(
        self,
        snapshots: Any = None,
        *,
        method: Literal["auto", "miqcqp"] = "auto",
        dispatch: Literal["fixed", "free"] = "fixed",
        flow_limit: Literal["current", "apparent"] = "current",
        run_control: bool | None = None,
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        outage_voltage_band: Band = None,
        outage_snapshots: Any = None,
        resupply: bool = False,
        periods: Periods = None,
        scenarios: Scenarios = None,
        checks: Functions = (),
        corrective: bool = False,
        lost_load_price: float | None = None,
        radial: bool = False,
        discount_rate: float = 0,
        probabilities: Any = None,
        shared_until: int | None = None,
        loss_price: float = 0,
        snapshot_weightings: Any = None,
        chronological: bool = False,
        extra_functionality: Hook | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 1e-4,
        absolute_gap: float = 0,
        cuts: bool = True,
        currency: str = "",
        start: Any = None,
        unlike: Any = (),
    ) -> Plan:
        """Find the cheapest upgrades with which every case holds. Changes no network data.

        At `time_limit`, or on Ctrl-C, it returns the best sound plan so far with its bound.

        Parameters
        ----------
        {arguments}

        Returns
        -------
        Plan
            See its `status`: a study without a sound plan raises no error.

        Examples
        --------
        >>> plan = n.upgrade.optimize(outages="n-1", time_limit=60)
        >>> plan.status, plan.cost
        ('optimal', 450.0)
        """
        effort, scope = Effort.among(locals()), Scope.among(locals())
        with effort.clock.catching_interrupts():
            planning = Planning(self._toolbox, scope)
            first = None if start is None else built_by(planning.horizon, start, "start")
            earlier = alternatives.element_sets(planning.candidates, unlike)
            alternatives.require_other_elements(planning, earlier)
            if method == "miqcqp":
                try:
                    planning.add_qcqp(extra_functionality is not None, effort.clock)
                except OutOfTime:
                    if first is None or extra_functionality is not None:
                        return solving.unsolved(planning, self._toolbox, effort)
            with self._showing(planning.model):
                self._extend(planning, effort)
                plan = solving.solve(planning, self._toolbox, effort, first)
        alternatives.warn_of_padding(plan, earlier)
        return plan

    @recorded
    @documented
    def evaluate(
        self,
        upgrades: Any,
        snapshots: Any = None,
        *,
        method: Literal["auto", "miqcqp"] = "auto",
        dispatch: Literal["fixed", "free"] = "fixed",
        flow_limit: Literal["current", "apparent"] = "current",
        run_control: bool | None = None,
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        outage_voltage_band: Band = None,
        outage_snapshots: Any = None,
        resupply: bool = False,
        periods: Periods = None,
        scenarios: Scenarios = None,
        checks: Functions = (),
        corrective: bool = False,
        lost_load_price: float | None = None,
        radial: bool = False,
        discount_rate: float = 0,
        probabilities: Any = None,
        shared_until: int | None = None,
        loss_price: float = 0,
        snapshot_weightings: Any = None,
        chronological: bool = False,
        extra_functionality: Hook | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 1e-4,
        absolute_gap: float = 0,
        cuts: bool = True,
        currency: str = "",
    ) -> Plan:
        """Judge and price upgrades of your own choice. Changes no network data.

        Parameters
        ----------
        upgrades : labels, dict or Plan
            The candidates to build, or `{label: year}`. Without a year, one is built in the first
            period.
        {arguments}

        Returns
        -------
        Plan
            "feasible" with these upgrades, or else "infeasible" with them as `closest`, and with
            its `violations`. It claims no bound.

        Examples
        --------
        >>> plan = n.upgrade.evaluate(["triple"])
        >>> plan.status, plan.cost
        ('feasible', 450.0)
        >>> n.upgrade.evaluate(["twin"], outages="n-1").violations.limit.tolist()
        ['loading']
        """
        effort, scope = Effort.among(locals()), Scope.among(locals())
        with effort.clock.catching_interrupts():
            planning = Planning(self._toolbox, scope)
            built = built_by(planning.horizon, upgrades, "upgrades")
            if method == "miqcqp" and extra_functionality is not None:  # it may name AC variables
                planning.add_qcqp(every_snapshot=True)
            with self._showing(planning.model):
                self._extend(planning, effort)
                return evaluating.evaluate(planning, self._toolbox, built, effort)

    @recorded
    @documented
    def create_model(
        self,
        snapshots: Any = None,
        *,
        dispatch: Literal["fixed", "free"] = "fixed",
        flow_limit: Literal["current", "apparent"] = "current",
        run_control: bool | None = None,
        outages: Outages = None,
        outage_loading_percent: float | None = None,
        outage_voltage_band: Band = None,
        outage_snapshots: Any = None,
        resupply: bool = False,
        periods: Periods = None,
        scenarios: Scenarios = None,
        checks: Functions = (),
        corrective: bool = False,
        lost_load_price: float | None = None,
        radial: bool = False,
        discount_rate: float = 0,
        probabilities: Any = None,
        shared_until: int | None = None,
        loss_price: float = 0,
        snapshot_weightings: Any = None,
        chronological: bool = False,
    ) -> linopy.Model:
        """Build the QCQP, to be extended and then given to `solve_model`.

        Parameters
        ----------
        {arguments}

        Returns
        -------
        linopy.Model
            Also kept as `network.model`. Its variable "Upgrade-build" has a binary a candidate
            or, with periods, one for each candidate and year of building.

        Examples
        --------
        >>> n.upgrade.create_model()["Upgrade-build"].shape
        (2,)
        """
        planning, key = Planning(self._toolbox, Scope.among(locals())), id(self._network)
        planning.add_qcqp(every_snapshot=True)
        if key not in _created:
            weakref.finalize(self._network, _created.pop, key, None)
        _created[key] = planning
        self._toolbox.model = planning.model
        return planning.model

    @recorded
    @documented
    def solve_model(
        self,
        *,
        extra_functionality: Hook | None = None,
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 1e-4,
        absolute_gap: float = 0,
        cuts: bool = True,
        currency: str = "",
    ) -> Plan:
        """Solve the model of `create_model`, with whatever was added to it.

        Parameters
        ----------
        {arguments}

        Returns
        -------
        Plan
            See its `status`: a study without a sound plan raises no error.

        Examples
        --------
        >>> model = n.upgrade.create_model()
        >>> _ = model.add_constraints(model["Upgrade-build"].loc["twin"] == 0)
        >>> n.upgrade.solve_model().cost
        450.0
        """
        effort = Effort.among(locals() | {"method": "miqcqp"})
        planning, _ = self._created()
        changes = applying.differences(planning.with_defaults(self._toolbox), {}, planning.before)
        refuse("The network changed after create_model", changes)
        with effort.clock.catching_interrupts():
            self._extend(planning, effort)
            return solving.solve(planning, self._toolbox, effort)

    def standard_form(self) -> StandardForm:
        """Give the network rows of the model of `create_model` as sparse matrices.

        Returns
        -------
        StandardForm
            Row k is `alpha[k] <= z' Q[k] z + y' R[k] y + q[k] y + m[k] a <= beta[k]`. `rows` names
            the rows, and `z`, `y` and `a` the variables.

        Examples
        --------
        >>> _ = n.upgrade.create_model()
        >>> len(n.upgrade.standard_form().a)
        2
        """
        return self._created()[1].standard_form()

    def write_model(self, path: str | PathLike[str]) -> None:
        """Write the whole model of `create_model`, for another solver.

        Parameters
        ----------
        path : path
            Ends in .lp or .mps.

        Examples
        --------
        >>> _ = n.upgrade.create_model()
        >>> n.upgrade.write_model("feeder.lp")
        """
        one_of("The model file's suffix", Path(path).suffix, ".lp", ".mps")
        _, qcqp = self._created()
        with replacing(path) as draft:
            qcqp.write(draft)

    def apply(
        self,
        plan: Plan,
        *,
        period: int | None = None,
        scenario: str | None = None,
        dispatch: bool = True,
        closest: bool = False,
    ) -> None:
        """Write a plan to the network: all of it or nothing.

        Parameters
        ----------
        plan : Plan
            A sound plan for this network. Applying it again builds nothing.
        period : int, optional
            Build only what is due by this year; by default everything.
        scenario : str, optional
            Also build the later upgrades of this scenario; by default only the shared ones.
        dispatch : bool, default True
            Also write the plan's dispatch, if it has one.
        closest : bool, default False
            Of a plan that does not hold, build the upgrades in `plan.closest`, with a warning.

        Raises
        ------
        UpgradeError
            If the plan does not hold, or the grid differs from the planned one.

        Examples
        --------
        >>> n.upgrade.apply(plan)
        >>> n.upgrade.check().empty
        True
        """
        falls_short = closest and isinstance(plan, Plan) and not plan.holds
        plan = in_scenario(plan, scenario) if isinstance(plan, Plan) else plan
        sound = as_if_sound(plan, self._toolbox) if falls_short else plan
        applying.apply(self._toolbox, sound, dispatch, period)
        if falls_short:
            logger.warning("The closest plan is applied, which does not hold: see its violations.")

    def _created(self) -> tuple[Planning, Qcqp]:
        planning = _created.get(id(self._network))
        if planning is None or planning.qcqp is None or planning.model is not self._toolbox.model:
            raise UpgradeError(
                "There is no upgrade model on this network: call upgrade.create_model()"
            )
        return planning, planning.qcqp

    @contextmanager
    def _showing(self, model: linopy.Model) -> Iterator[None]:
        previous, self._toolbox.model = self._toolbox.model, model
        try:
            yield
        except BaseException:
            self._toolbox.model = previous
            raise

    def _extend(self, planning: Planning, effort: Effort) -> None:
        if effort.extra_functionality is not None:
            effort.extra_functionality(self._network, planning.horizon.snapshots)
