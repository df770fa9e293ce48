"""The laws of pandapower's own controllers, for one grid."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import control
from pandapower.control.controller import DERController as der

from pypsa_upgrade.arrays import Floats
from pypsa_upgrade.physics.control.inverters import Inverters
from pypsa_upgrade.physics.control.law import Law
from pypsa_upgrade.physics.control.shunts import SteppedShunt
from pypsa_upgrade.physics.control.taps import Compounding, ContinuousTap, DiscreteTap, TapLaw
from pypsa_upgrade.physics.grid import TODAY, Element, Grid
from pypsa_upgrade.physics.states import Gate
from pypsa_upgrade.toolboxes.editing import same
from pypsa_upgrade.toolboxes.pandapower import memory, options
from pypsa_upgrade.toolboxes.pandapower.control.changers import WINDINGS, changer_of, unlike_a_ratio
from pypsa_upgrade.toolboxes.pandapower.control.running import acting
from pypsa_upgrade.toolboxes.pandapower.reactive_limits import may_be_clipped
from pypsa_upgrade.toolboxes.pandapower.schedules import Schedules
from pypsa_upgrade.toolboxes.pandapower.snapshots import at_snapshot
from pypsa_upgrade.toolboxes.pandapower.topology import controllable, in_use

ALWAYS = Gate(True)
DEMAND_SIGN = {"sgen": -1, "load": 1, "storage": 1}
CURTAILING = {"controllable", "min_p_mw", "max_p_mw", *options.CURTAILMENT}
CONSTANT_Q = (der.QModelConstQ, der.QModelCosphiSn)
Q_OF_P = (der.QModelCosphiP, der.QModelCosphiPQ, der.QModelCosphiPCurve)


class NotModelled(Exception):
    pass


class Reader:
    def __init__(
        self,
        net: Any,
        candidates: pd.DataFrame,
        schedules: Schedules,
        grid: Grid,
        running: bool,
        free: bool,
    ) -> None:
        self.schedules, self.free, cases = schedules, free, schedules.cases()
        self.net = net = at_snapshot(net, cases.structural, grid.snapshots[0])
        self.candidates, self.cases, self.grid = candidates.reset_index(drop=True), cases, grid
        names = net.controller.index[acting(net) & running].tolist()
        own = (Element("controller", name) for name in names)
        self.gates = {element: gate for element in own if (gate := self._gate(element)).possible}
        self._claimed: set[Hashable] = set()
        self._overriding = memory.overriding(net, cases.series)

    def laws(self) -> list[Law]:
        table = self.net.controller.loc[[element.name for element in self.gates]]
        if len({tuple(np.ravel(level)) for level in table.level}) > 1:
            raise NotModelled("the controllers are on several levels")
        readers = {
            control.DiscreteTapControl: self._taps,
            control.ContinuousTapControl: self._taps,
            control.DiscreteShuntController: self._shunt,
            control.DERController: self._inverters,
            control.VmSetTapControl: self._compounding,
        }
        self._found: dict[Hashable, list[Law]] = {}
        # Those that steer another come last, and every law then takes its place in the order.
        for name in sorted(
            table.index, key=lambda n: type(table.object[n]) is control.VmSetTapControl
        ):
            own, self._name = table.object[name], Element("controller", name)
            self._require(type(own) in readers, f"is a {type(own).__name__}")
            self._require(np.size(table.level[name]) == 1, "is on several levels")
            self._found[name] = list(readers[type(own)](own, self.gates[self._name]))
        return [law for name in table.index[np.argsort(table.order)] for law in self._found[name]]

    def _require(self, condition: Any, otherwise: str) -> None:
        if not condition:
            raise NotModelled(f"{self._name} {otherwise}")

    def _claim(self, element: Element) -> None:
        self._require(element not in self._claimed, f"shares {element} with another controller")
        self._claimed.add(element)

    def _options(self, element: Element) -> pd.DataFrame:
        """The element's row with each of its options, by candidate. A snapshot overrides them."""
        table, (component, name) = self.candidates, element
        own = table[(table.component == component) & table["name"].isin([name])]
        rows = options.rebuilt(self.net, component, own)
        for (table_name, column), frame in self.cases.structural.items():
            if table_name == component and name in frame and column in rows:
                rows[column] = self.net[component].at[name, column]
        return rows

    def _gate(self, element: Element) -> Gate:
        today = bool(self.net[element.component].in_service[element.name])
        flipped = self._options(element).in_service.astype(bool) != today
        return Gate(today, tuple(flipped.index[flipped].tolist()))

    def _changed(self, element: Element) -> set[str]:
        """The columns that some option of this element changes."""
        rows = self._options(element)
        today = self.net[element.component].reindex([element.name] * len(rows), columns=[*rows])
        return {column for column in rows if not same(rows[column], today[column]).all()}

    def _node(self, bus: Any) -> Any:
        return self.grid.node_of[self.net.bus.index.get_indexer(np.atleast_1d(bus))]

    def _branches(self, element: Element) -> list[int]:
        return [at for at, branch in enumerate(self.grid.branches) if branch == element]

    def _taps(self, own: Any, gate: Gate) -> Iterator[Law]:
        table, names = self.net[own.element], np.atleast_1d(own.element_index).tolist()
        self._require(getattr(own, "check_tap_bounds", True), "ignores its end stops")
        buses = table.loc[names, f"{own.side}_bus"]
        at_slack = buses.isin(self.net.ext_grid.bus[self.net.ext_grid.in_service])
        self._require(at_slack.nunique() == 1, "watches a slack's bus among others")
        discrete = type(own) is control.DiscreteTapControl
        sides = (own.vm_lower_pu, own.vm_upper_pu) if discrete else (own.vm_set_pu,) * 2
        bands = np.broadcast_to(np.column_stack(np.broadcast_arrays(*sides)), (len(names), 2))
        if at_slack.all():
            return
        elements = [Element(own.element, name) for name in names]
        taps = [self._changers(element, own.side, discrete) for element in elements]
        for element, bus, band, (branch, changers) in zip(
            elements, buses, bands, taps, strict=True
        ):
            self._claim(element)
            fellows = tuple(other for other, _ in taps if other != branch)
            place = self._name, gate, element, branch, int(self._node(bus)[0]), changers
            if discrete:
                fixed = float(np.max(own.vm_delta_pu)) if own.vm_set_pu is None else None
                yield DiscreteTap(*place, tuple(band), own.tol, fixed, fellows=fellows)
            else:
                resting = tuple(band / [1 + own.tol, 1 - own.tol])
                yield ContinuousTap(*place, resting, own.tol, fellows=fellows)

    def _changers(self, element: Element, side: str, discrete: bool) -> tuple[int, dict]:
        today, variants = self.net[element.component].loc[element.name], self.grid.variants
        rows = {TODAY: today} | dict(self._options(element).iterrows())
        branches, winding = self._branches(element), 0
        alive = self.net.bus.in_service[today[options.BUSES[element.component]]]
        self._require(alive.all() or not alive[today[f"{side}_bus"]], f"moves {element} in vain")
        if len(branches) > 1:
            sides = {row.tap_side for row in rows.values()}
            self._require(len(sides) == 1 and sides <= {*WINDINGS}, "has no one tapped winding")
            winding = WINDINGS.index(today.tap_side)
        branch, gear = branches[winding], self.grid.switchgear
        lead = tuple(gear.lead[branch].tolist()) if gear else (0, 0)
        self._require(discrete or not any(lead), f"moves {element}, whose switch may open")
        changers = {}
        for variant in np.flatnonzero(variants.branch == branch).tolist():
            row = rows[variants.candidate[variant]]
            cause = unlike_a_ratio(row, discrete)
            self._require(not cause, f"moves {element}, {cause}")
            changers[variant] = changer_of(row, side, self.net.bus.vn_kv, lead)
        return branch, changers

    def _compounding(self, own: Any, gate: Gate) -> Iterator[Law]:
        curve = self.net.characteristic.object[own.characteristic_index]
        self._require(type(curve) is control.Characteristic, "has no piecewise linear curve")
        quantity, _, rest = own.input_variable.partition("_")
        side, laws = rest.partition("_")[0], self._found.get(own.output_element_index, [])
        self._require(quantity in ("p", "q") and side in WINDINGS, f"reads {own.input_variable}")
        self._require(len(laws) == 1, "steers no single tap changer")
        tap, steered = laws[0], self.net.controller.object[own.output_element_index]
        self._require(steered.vm_set_pu is not None, "steers a controller without a set point")
        read = own.input_element, *np.ravel(own.input_element_index)
        moved = f"res_{steered.element}", *np.ravel(steered.element_index)
        self._require(read == moved, "reads another transformer than it steers")
        assert isinstance(tap, TapLaw)
        self._claim(tap.controller)
        branches = self._branches(tap.element)
        yield Compounding(
            self._name,
            gate,
            tap,
            branch=branches[WINDINGS.index(side) if len(branches) > 1 else 0],
            end=int(side != "hv"),
            part="real" if quantity == "p" else "imag",
            curve=(np.asarray(curve.x_vals, float), np.asarray(curve.y_vals, float)),
            set_point=float(steered.vm_set_pu),
            tolerance=own.tol,
        )

    def _shunt(self, own: Any, gate: Gate) -> Iterator[Law]:
        self._claim(element := Element("shunt", own.shunt_index))
        row, built = self.net.shunt.loc[own.shunt_index], self._gate(element)
        if not built.possible:
            return
        self._require(own.check_step_bounds, "ignores its end stops")
        self._require(own.step_min == 0, "stops short of step 0")
        tabled = row.reindex(["step_dependency_table"]).isin([True]).any()
        self._require(not tabled, "follows a table of steps")
        self._require(row.step % 1 == own.increment % 1 == 0, "takes part steps")
        simple = self._changed(element) <= {"in_service"} and ALWAYS in (gate, built)
        self._require(simple, f"steps {element}, which has options")
        rated = (self.net.bus.vn_kv[row.bus] / row.vn_kv) ** 2 if row.vn_kv > 0 else 1
        yield SteppedShunt(
            self._name,
            built if gate == ALWAYS else gate,
            element,
            node=int(self._node(row.bus)[0]),
            sensor=int(self._node(own.controlled_bus)[0]),
            band=(own.vm_set_pu - own.tol, own.vm_set_pu + own.tol),
            per_step=complex(row.p_mw, row.q_mvar) * rated,
            stored=int(row.step),
            first=0 if own.reset_at_init else int(row.step),
            remembered=0 if own.reset_at_init else float(own.step),
            highest=int(own.step_max),
            increment=int(own.increment),
        )

    def _inverters(self, own: Any, gate: Gate) -> Iterator[Law]:
        net, kind, names = self.net, own.element, list(own.element_index)
        self._require(kind in DEMAND_SIGN, f"controls a {kind}")
        at = net[kind].index.get_indexer(names)
        buses, size = net[kind].bus.to_numpy()[at], np.asarray(own.sn_mva, float)
        self._require((buses == own.bus).all(), f"watches a bus that its {kind} has left")
        self._require((size > 0).all(), f"has a {kind} without sn_mva")
        self._require(own.pqv_area is None and np.isnan(own.saturate_sn_mva).all(), "saturates")
        self._require(own.damping_coef >= 1, "overshoots")
        cases, overriding, name = self.cases, self._overriding, self._name.name
        if name in self.schedules.flips and not gate.today:  # it brings its own profile
            cases = self.schedules.cases(name)
            overriding = memory.overriding(net, cases.series)
        self._require(name not in overriding, "remembers another power")
        dependent = net.load.filter(regex="^const_").fillna(0).any(axis=1) & net.load.in_service
        mixed = np.isin(self._node(buses), self._node(net.load.bus[dependent])).any()
        self._require(not mixed, "acts at a bus with voltage-dependent load")
        clipped = kind == "sgen" and may_be_clipped(net, self.cases.series).isin(names).any()
        self._require(not clipped, "controls an sgen whose limits enforce_q_lims applies")
        offered = set(self.candidates["name"][self.candidates.component == kind])
        for element in (elements := [Element(kind, unit) for unit in names]):
            self._claim(element)
            changed = self._changed(element) if element.name in offered else set()
            if self.free and (
                "controllable" in changed
                or controllable(net, kind)[net[kind].index.get_loc(element.name)]
            ):
                self._require_curtailment_alone(element, own.q_model)
                changed -= CURTAILING
            self._require(not changed, f"controls {element}, which has options")
            others = set(self.schedules.setting(element)) - {name}
            self._require(not others, f"controls {element}, whose profile is on offer")

        def values(column: str) -> Floats:
            found = cases.values(net, kind, column, self.grid.snapshots)[:, at]
            return np.broadcast_to(found, (len(self.grid.snapshots), len(at)))

        p, q = values("p_mw"), values("q_mvar")
        yield Inverters(
            self._name,
            gate,
            elements,
            self._node(buses),
            weight=DEMAND_SIGN[kind] * values("scaling") * in_use(net, kind)[at],
            p=p,
            q=q,
            fixed=q if own.q_model is None else size * self._q_of_p(own.q_model, p / size),
            size=size,
            curve=_q_of_v(own.q_model),
            damping=own.damping_coef,
            tolerance=own.max_q_error,
        )

    def _require_curtailment_alone(self, element: Element, model: Any) -> None:
        """The dispatch may lower an inverter's MW, as long as its law does not depend on them."""
        table, (kind, name) = self.net[element.component], element
        rows = pd.concat([table.loc[[name]], self._options(element)])
        rows = rows.reindex(columns=["min_p_mw", "min_q_mvar", "max_q_mvar", "scaling"]).astype(
            float
        )
        varied = {
            column
            for (own, column), frame in self.cases.series.items()
            if own == kind and name in frame
        }
        moves_q = rows.filter(like="_q_").notna().any(axis=None) or varied & {
            "min_q_mvar",
            "max_q_mvar",
        }
        self._require(not moves_q, f"sets the Mvar of {element}, which the dispatch moves too")
        is_scaled = (rows.scaling != 1).any() or "scaling" in varied
        self._require(not is_scaled, f"controls {element}, whose scaling the dispatch sets to 1")
        follows_p = type(model) in Q_OF_P or (rows.min_p_mw < 0).any()
        self._require(not follows_p, f"follows the MW of {element}, which the dispatch moves")

    def _q_of_p(self, model: Any, p: Floats) -> Floats:
        """Both per unit of the units' size."""
        if type(model) in Q_OF_P:
            return np.reshape(model.step(p_pu=p.clip(0).ravel()), p.shape)
        if type(model) in CONSTANT_Q:
            return np.broadcast_to(model.step(p_pu=p[0]), p.shape)
        self._require(_q_of_v(model), f"follows a {type(model).__name__}")
        return np.broadcast_to(0.0, p.shape)


def _q_of_v(model: Any) -> tuple[Floats, Floats] | None:
    if type(model) is not der.QModelQVCurve or type(model.qv_curve) is not der.QVCurve:
        return None
    v, q = (np.asarray(x, float) for x in (model.qv_curve.vm_points_pu, model.qv_curve.q_points_pu))
    return (v, q) if (np.diff(v, prepend=0) > 0).all() else None
