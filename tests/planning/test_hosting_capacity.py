"""Hosting capacities, against the toolboxes' own power flows with the unit added."""

import copy

import numpy as np
import pandas as pd
import pytest
from controlled_grids import KINDS, discrete, settled, station, taps_and_q_of_v, users_own
from grids import add_line, chain, pandapower, pandapower_chain, pypsa_chain, random_study, soaked
from judges import TOLERANCE, excess, is_pypsa
from matplotlib import pyplot

from pypsa_upgrade import UpgradeError


def connected(network, bus, mw, kind="generation"):
    network, supply = copy.deepcopy(network), mw if kind == "generation" else -mw
    if is_pypsa(network):
        network.add("Load", "new", bus=bus, p_set=-supply)
    else:
        pandapower().create_sgen(network, bus, supply)
    return network


def assert_boundary(judge, mw, below=(1,)):
    assert 0 < mw < np.inf
    assert all(judge(share * mw) <= TOLERANCE for share in below)
    assert judge(1.001 * mw) > TOLERANCE


def controlled_excess(net, snapshots):
    found = []
    for state in settled(net, snapshots):
        if state is None:
            return np.inf
        vm = state.res_bus.vm_pu
        found += [(state.bus.min_vm_pu - vm).max(), (vm - state.bus.max_vm_pu).max()]
        found += [
            state[f"res_{c}"].loading_percent.max() / 100 - 1 for c in ("line", "trafo", "trafo3w")
        ]
    return np.nanmax(found)


@pytest.mark.parametrize(
    ("seed", "kind", "step"),
    [(2, "generation", 5), *soaked(*((s, k, 1) for s in range(8) for k in ("generation", "load")))],
)
@pytest.mark.once
def test_boundary_is_the_toolbox_s(toolbox, seed, kind, step):
    network, _, snapshots = random_study(toolbox, seed, meshed=seed % 2 == 0, stress=0.3)
    table = network.upgrade.hosting_capacity(None, kind, snapshots)
    if excess(network, snapshots) > TOLERANCE:
        assert (table.mw == 0).all()
        return
    assert table.iloc[0].tolist() == [np.inf, "", "", "", "", ""]
    for bus, row in table[:0:-step].iterrows():
        assert_boundary(
            lambda mw, bus=bus: excess(connected(network, bus, mw, kind), snapshots), row.mw
        )
        broken = connected(network, bus, 1.001 * row.mw, kind).upgrade.check(snapshots)
        assert row[1:].tolist() in broken[table.columns[1:]].to_numpy().tolist()


def test_voltage_that_rises_above_its_band_and_falls_back(pp):
    net = pandapower_chain((0.0,), r=1.0, x=4.0, mva=100.0, band=(0.9, 1.03))
    mw = net.upgrade.hosting_capacity(1).mw[1]
    assert_boundary(lambda mw: excess(connected(net, 1, mw)), mw, below=(0.5, 1))
    assert excess(connected(net, 1, 1.6 * mw)) <= 0


def test_limit_that_breaks_just_before_a_tap_steps(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20], min_vm_pu=0.9, max_vm_pu=[1.1, 1.1, 1.0298])
    pp.create_ext_grid(net, 0)
    taps = {"tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": 0, "tap_side": "hv"}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 40, 110, 20, 5, 6, 0, 0, **taps)
    add_line(net, 1, 2, 0.01, 0.01, mva=50)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.03)
    mw = net.upgrade.hosting_capacity(2, run_control=True).mw[2]
    assert_boundary(lambda mw: controlled_excess(connected(net, 2, mw), None), mw)
    assert controlled_excess(connected(net, 2, 1.1 * mw), None) <= 0


@pytest.mark.parametrize(
    "kind",
    [taps_and_q_of_v, *soaked(*(kind for kind in KINDS if kind is not taps_and_q_of_v))],
    ids=lambda kind: kind.__name__,
)
def test_control(pp, kind):
    net, snapshots = station(kind, np.random.default_rng(1))
    net.bus["max_vm_pu"] = 1.08
    mw = net.upgrade.hosting_capacity(4, snapshots=snapshots, run_control=True).mw[4]
    assert_boundary(lambda mw: controlled_excess(connected(net, 4, mw), snapshots), mw)


@pytest.mark.soak
def test_controller_that_only_pandapower_can_run(pp):
    net, _ = station(users_own, np.random.default_rng(1))
    same, _ = station(discrete, np.random.default_rng(1))  # the user's own never acts here
    found, expected = (n.upgrade.hosting_capacity(5, "load", run_control=True) for n in (net, same))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_voltage_dependent_load_and_reactive_limits(pp):
    net = pandapower_chain((2.0, 2.0), band=(0.95, 1.05), mva=30.0)
    net.load.loc[1, ["const_z_p_percent", "const_i_p_percent"]] = 60.0, 20.0
    for _ in range(2):
        mw = net.upgrade.hosting_capacity().mw[2]
        assert_boundary(lambda mw: excess(connected(net, 2, mw)), mw)
        pp.create_gen(net, 1, 0.0, 1.0, min_q_mvar=-1, max_q_mvar=1)
        pp.set_user_pf_options(net, enforce_q_lims=True)


@pytest.mark.once
def test_outages(toolbox):
    network = chain(toolbox, (3.0, 0.0), r=0.2, x=0.2)
    outage = ("Line", "l1") if toolbox == "pypsa" else ("line", 0)
    study = {"outages": [outage], "outage_loading_percent": 120}
    row = network.upgrade.hosting_capacity(None, "load", upgrades="l1 x2", **study).iloc[1]
    network.upgrade.apply(network.upgrade.evaluate("l1 x2"))
    assert_boundary(lambda mw: excess(connected(network, row.name, mw, "load"), **study), row.mw)
    assert row.outage == "{} {}".format(*outage)


def test_only_a_load_needs_supply_during_an_outage(pp):
    net = pandapower_chain((1.0, 0.0), r=0.2, x=0.2)
    net.load = net.load[:1]
    pp.create_bus(net, 20)
    load, units = (
        net.upgrade.hosting_capacity([2, 3], kind, outages=[("line", 1)])
        for kind in ("load", "generation")
    )
    assert load[["mw", "limit", "outage"]].to_numpy().tolist() == [
        [0, "supply", "line 1"],
        [0, "supply", ""],
    ]
    assert units.limit.tolist() == ["loading", "supply"]


def test_one_tie_goes_on_where_another_stops(pp):
    net = pandapower_chain((1.0,), r=0.2, x=0.2, mva=20.0)
    for mva in (4.0, 9.0, 6.0):
        pp.create_switch(net, 1, add_line(net, 0, 1, 0.2, 0.2, mva), "l", closed=False)
    row = net.upgrade.hosting_capacity(1, "load", outages=[("line", 0)], resupply=True).loc[1]
    assert row[["limit", "name", "outage"]].tolist() == ["loading", 2, "line 0"]
    net.line.loc[0, "in_service"], net.switch.loc[1, "closed"] = False, True
    assert_boundary(lambda mw: excess(connected(net, 1, mw, "load")), row.mw)


def test_an_upgrade_counts_from_its_year_on(caplog):
    n = chain("pypsa", (4.0, 4.0), r=0.2, x=0.2)
    n.set_snapshots(["early", "late"])
    n.loads_t.p_set["d1"] = [4.0, 8.0]
    study = {"buses": "b1", "kind": "load", "periods": {2030: ["early"], 2040: ["late"]}}
    before = n.upgrade.hosting_capacity(**study)
    assert before.iloc[0].tolist() == [0, "loading", "Line", "l1", 2040, "late", ""]
    assert "can host nothing" in caplog.text
    late, early = (n.upgrade.hosting_capacity(upgrades={"l1 x2": y}, **study) for y in (2040, 2030))
    assert (late.period["b1"], early.period["b1"]) == (2030, 2040)
    assert [late.mw["b1"], early.mw["b1"]] == pytest.approx([2, 8], abs=0.12)
    figure = n.upgrade.plot_hosting_capacity(before, early)
    assert figure.axes[1].collections[1].get_array().tolist() == early.mw.tolist()
    pyplot.close(figure)


def test_bad_arguments():
    n = pypsa_chain()
    with pytest.raises(UpgradeError, match="no AC bus 'b9'"):
        n.upgrade.hosting_capacity(["b1", "b9"])
    with pytest.raises(UpgradeError, match="kind must be 'generation' or 'load'"):
        n.upgrade.hosting_capacity(kind="storage")
    with pytest.raises(UpgradeError, match="takes the tables of hosting_capacity"):
        n.upgrade.plot_hosting_capacity([1])
    assert n.upgrade.hosting_capacity([]).empty
