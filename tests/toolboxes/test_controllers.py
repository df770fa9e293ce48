"""Small studies with each kind of controller, against enumeration in runpp(run_control=True)."""

import numpy as np
import pandas as pd
import pytest
from controlled_grids import (
    KINDS,
    assert_cuts_keep_every_sound_plan,
    assert_true_verdicts,
    cheapest,
    discrete,
    holds,
    q_of_v,
    random_study,
    settled,
    station,
    stepped_shunt,
    taps_and_q_of_v,
    users_own,
)
from grids import table
from judges import all_plans, assert_optimum, written

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.search import strategy
from pypsa_upgrade.search.heuristics import local_search
from pypsa_upgrade.search.progress import Incumbent

DOUBLED = table(*[("line", at, 10.0 + at, {"parallel": 2}) for at in range(3)])


def made(kind):
    net, snapshots = station(kind, np.random.default_rng(1))
    net.upgrade.add_candidates(DOUBLED)
    return net, snapshots


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_each_kind_equals_enumeration(pp, kind):
    assert_true_verdicts(kind, seed=0)


def test_cuts_keep_every_sound_plan(pp):
    assert_cuts_keep_every_sound_plan(taps_and_q_of_v, seed=1)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (taps_and_q_of_v, [("trafo", "tap_pos"), ("sgen", "q_mvar")]),
        (stepped_shunt, [("shunt", "step")]),
    ],
)
def test_plan_shows_where_the_controls_rest(pp, kind, settings):
    net, snapshots = made(kind)
    plan = net.upgrade.optimize(snapshots, run_control=True)
    assert set(plan.controls) == set(settings)
    for at, state in enumerate(settled(written(net, plan.upgrades), snapshots)):
        for element, column in settings:
            rest = plan.controls[element, column].iloc[at]
            np.testing.assert_allclose(rest, state[element][column][rest.index], atol=1e-6)
        np.testing.assert_allclose(plan.voltages_after.iloc[at], state.res_bus.vm_pu, atol=1e-7)


def test_planning_moves_no_stored_tap(pp):
    net, snapshots = made(taps_and_q_of_v)
    before = net.trafo.tap_pos.tolist(), net.sgen.q_mvar.tolist()
    net.upgrade.apply(net.upgrade.optimize(snapshots, run_control=True))
    assert (net.trafo.tap_pos.tolist(), net.sgen.q_mvar.tolist()) == before


def test_run_control_false_wins_over_user_pf_options(pp):
    net, _ = made(discrete)
    pp.set_user_pf_options(net, run_control=True)
    planned = net.upgrade.optimize(run_control=False).voltages_before.iloc[0]
    assert not np.allclose(planned, next(settled(net, {})).res_bus.vm_pu, atol=1e-3)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(planned, net.res_bus.vm_pu, atol=1e-7)


def test_tap_that_hunts_does_not_hold_and_is_named(pp):
    net, snapshots = made(discrete)
    tap = net.controller.object[0]
    tap.vm_lower_pu, tap.vm_upper_pu = 1.0, 1.0001  # far narrower than a step
    assert None in list(settled(net, snapshots))
    found = net.upgrade.check(snapshots, run_control=True)
    assert found[["component", "name", "limit"]].iloc[0].tolist() == ["controller", 0, "control"]
    assert net.upgrade.optimize(snapshots, run_control=True).status == "infeasible"


@pytest.mark.parametrize(
    ("kind", "aim", "broken"),
    [("ContinuousTapControl", [1.02], ["control"]), ("DiscreteTapControl", [1.01, 1.04], [])],
)
def test_controller_of_two_transformers_goes_on_moving_the_one_that_is_out(pp, kind, aim, broken):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for busbar in (1, 2):
        pp.create_transformer(net, 0, busbar, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2], 3, 1)
    getattr(pp.control, kind)(net, [0, 1], *aim)
    assert net.upgrade.check(run_control=True, outages=[("trafo", 1)]).limit.tolist() == broken
    net.trafo.loc[1, "in_service"] = False
    state = next(settled(net, {}))
    assert (state is None) == bool(broken)
    if state is not None:
        taps = net.upgrade.optimize(run_control=True).controls["trafo", "tap_pos"]
        assert taps.iloc[0].tolist() == state.trafo.tap_pos.tolist()
        assert state.trafo.tap_pos[1] != 0


def test_what_cannot_run_controllers_is_refused_by_name(pp):
    net, snapshots = made(discrete)
    with pytest.raises(UpgradeError, match=r"run_control .* method="):
        net.upgrade.optimize(snapshots, run_control=True, method="miqcqp")


def test_option_whose_tap_the_power_flow_ignores_is_named(pp, caplog):
    net, snapshots = made(discrete)
    net.upgrade.add_candidates(table(("trafo", 0, 5.0, {"tap_step_percent": 0.0})), replace=True)
    net.upgrade.optimize(snapshots, run_control=True)
    assert "no effect in runpp: trafo 0 with candidate 0" in caplog.text


def test_search_among_many_plans_ends_where_pandapower_runs_the_controllers(pp, caplog):
    net, snapshots = made(users_own)
    net.line.loc[:2, "max_i_ka"] /= 4
    rows = [("line", at, k + at / 10, {"parallel": k}) for at in range(4) for k in range(2, 9)]
    net.upgrade.add_candidates(table(*rows), replace=True)
    plan = net.upgrade.optimize(snapshots, run_control=True)
    assert "is a Curtailment" in caplog.text
    assert plan.status == "optimal"  # of 4,096 plans, few are cheaper
    assert holds(written(net, plan.upgrades), snapshots)


def test_local_search_swaps_several_upgrades_at_once(pp):
    """From the dearest sound plan, and with no bound to help."""
    net, candidates, snapshots = study = random_study(q_of_v, seed=2)
    net.upgrade.add_candidates(candidates)
    plans = [labels for labels in all_plans(candidates) if len(labels) > 1]
    dearest = next(p for p in plans[::-1] if holds(written(net, candidates.loc[p]), snapshots))

    def start(search):
        built = candidates.index.isin(dearest)
        search.progress.offer(Incumbent(built, search.rules.complete(built), search.check, {}))

    def descend(search):
        local_search.repair(search, search.progress.incumbent.solution)

    with strategy.only(start, descend):
        plan = net.upgrade.optimize(snapshots, run_control=True)
    assert plan.cost == cheapest(study) < candidates.cost[dearest].sum()


@pytest.mark.parametrize(
    ("kind", "row", "blank"),
    [
        (q_of_v, ("sgen", 0, 1.0, {"scaling": 0.5}), "curve_style"),
        (stepped_shunt, ("shunt", 0, 1.0, {"in_service": False}), "step_dependency_table"),
        (discrete, ("trafo", 0, 1.0, {"parallel": 2}), "tap_at_star_point"),
    ],
)
def test_a_controlled_element_with_an_option_may_have_blank_cells(pp, kind, row, blank):
    net, snapshots = station(kind, np.random.default_rng(1))
    net[row[0]][blank] = pd.array([pd.NA] * len(net[row[0]]), "boolean")
    net.upgrade.add_candidates(table(row))
    plan = net.upgrade.optimize(snapshots, run_control=True)
    net[row[0]][blank] = False
    assert_optimum(plan, cheapest((net, table(row), snapshots)))
