"""Candidates through the toolboxes' everyday operations: they follow, or the user is told."""

import copy
import json
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from grids import add_line, chain, pandapower_chain, pypsa_chain, table
from judges import assert_holds

from pypsa_upgrade import Plan, UpgradeError
from pypsa_upgrade.files.networks import read_network

DATA = Path(__file__).parents[1] / "data"
LOST = "marked upgradable, but its candidates are not on this network"


def names(network):
    return network.upgrade.candidates["name"].tolist()


def test_renumbered_lines_and_buses(pp):
    net = chain("pandapower")
    net.upgrade.add_at_most(0, ["l1 x2"])
    pp.toolbox.reindex_elements(net, "line", [7, 0])
    pp.toolbox.reindex_buses(net, {0: 12, 1: 11, 2: 10})
    assert names(net) == [7, 7, 0, 0]
    pp.toolbox.create_continuous_elements_index(net)
    net.upgrade.add_candidates(table(("line", 0, 99, {"parallel": 4})))
    assert names(net) == [1, 1, 0, 0, 0]
    plan = net.upgrade.optimize()
    assert plan.upgrades.index.tolist() == ["l1 x3"]
    assert assert_holds(net, plan).line.parallel.tolist() == [1, 3]


def test_swapped_names():
    n = chain("pypsa")
    n.rename_component_names("Bus", b1="middle")
    n.lines = n.lines.rename(index={"l1": "l2", "l2": "l1"})
    plan = n.upgrade.optimize()
    assert (plan.cost, plan.upgrades["name"].tolist()) == (10, ["l2"])


def test_new_line_does_not_inherit_the_price_of_a_dropped_one(pp):
    net = chain("pandapower")
    pp.toolbox.drop_lines(net, [1])
    assert add_line(net, 0, 2) == 1
    with pytest.raises(UpgradeError, match=r"(?s)dropna.*row 'l2 x2'"):
        net.upgrade.optimize()
    net.upgrade.add_candidates(net.upgrade.candidates.dropna(subset="name"), replace=True)
    assert (names(net), net.upgrade.optimize().status) == ([0, 0], "optimal")


def test_line_made_anew_in_its_place_keeps_its_candidates():
    n = chain("pypsa")
    n.remove("Line", "l1")
    n.add("Line", "l1", bus0="b0", bus1="b1", r=2, x=2, s_nom=10)
    assert n.upgrade.optimize().cost == 10


def test_part_of_a_network_says_what_it_lost(toolbox, caplog):
    whole = chain(toolbox, (12.0, 0.0))
    if toolbox == "pypsa":
        part = whole.slice_network(["b0", "b1"])
    else:
        part = pytest.importorskip("pandapower.toolbox").select_subnet(whole, [0, 1])
    part.upgrade.add_budget(50)
    part.upgrade.optimize()
    assert LOST in caplog.text
    caplog.clear()
    part.upgrade.add_candidates(whole.upgrade.candidates[:2])
    assert part.upgrade.optimize().cost == 10
    assert LOST not in caplog.text


@pytest.mark.parametrize("other", [pandapower_chain, lambda: chain("pandapower")])
def test_merged_nets(pp, caplog, other):
    second = other()
    net = pp.toolbox.merge_nets(chain("pandapower"), second, validate=False)
    assert names(net) == [0, 0, 1, 1]
    assert (f"line 2, 3 is {LOST}" in caplog.text) == ("upgradable" in second.line)


def test_merged_networks(caplog):
    other = pypsa.Network()
    other.add("Bus", ["x", "y"])
    other.add("Line", "xy", bus0="x", bus1="y", x=1)
    other.upgrade.add_candidates(table(("Line", "xy", 1, {"s_nom": 2})))
    assert names(chain("pypsa").merge(other)) == ["l1", "l1", "l2", "l2"]
    assert f"Line xy is {LOST}" in caplog.text


def test_lines_can_still_be_created_in_bulk(pp):
    net = pp.from_json_string(pp.to_json(chain("pandapower")))
    pp.create_lines(net, [0], [2], 1.0, "NAYY 4x50 SE")
    assert net.line[net.line.upgradable].index.tolist() == [0, 1]


def test_clustering_merges_the_marks(caplog):
    n = pypsa_chain((12.0,))
    n.add("Line", "twin", bus0="b0", bus1="b1", r=2, x=2, s_nom=1)
    n.upgrade.add_candidates(table(("Line", "twin", 5, {"s_nom": 10})))
    n.upgrade.apply(n.upgrade.optimize())
    clustered = n.cluster.spatial.cluster_by_busmap(pd.Series({"b0": "a", "b1": "b"}))
    marks = clustered.lines[["upgradable", "upgrade_option", "upgrade_cost"]]
    assert marks.to_numpy().tolist() == [[True, "option 0", 5]]
    assert clustered.upgrade.candidates.empty
    assert LOST in caplog.text


@pytest.mark.parametrize(
    ("kind", "copied"),
    [
        ("pypsa", lambda n: n.copy(snapshots=n.snapshots)),
        ("pypsa", copy.copy),
        ("pandapower", copy.copy),
    ],
)
def test_copy_has_candidates_and_rules_of_its_own(kind, copied):
    network = chain(kind)
    other = copied(network)
    other.upgrade.add_candidates(other.upgrade.candidates[2:], replace=True)
    other.upgrade.add_budget(1)
    assert (len(network.upgrade.candidates), len(network.upgrade.rules)) == (4, 0)
    assert network.upgrade.optimize().cost == 10


def test_long_table_survives_a_spreadsheet(toolbox, tmp_path):
    network = chain(toolbox)
    network.upgrade.add_candidates(
        network.upgrade.candidates.assign(remarks="=1 " * 9000), replace=True
    )
    path = tmp_path / "grid.xlsx"
    if toolbox == "pypsa":
        network.export_to_excel(path, engine="openpyxl")
        reopened = pypsa.Network()
        reopened.import_from_excel(path, engine="openpyxl")
    else:  # as to_excel does, which needs xlsxwriter
        import pandapower

        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            sheets = pandapower.io_utils.to_dict_of_dfs(network, include_empty_tables=False)
            for name, sheet in sheets.items():
                sheet.to_excel(writer, sheet_name=name)
        reopened = pandapower.from_excel(path)
    pd.testing.assert_frame_equal(reopened.upgrade.candidates, network.upgrade.candidates)
    reopened.upgrade.apply(network.upgrade.optimize())
    assert reopened.upgrade.check().empty
    reopened.upgrade.add_candidates(reopened.upgrade.candidates.iloc[:, :-1], replace=True)
    entries = reopened.meta if toolbox == "pypsa" else reopened
    assert len([key for key in entries if key.startswith("pypsa_upgrade")]) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_each_format_open(toolbox, version):
    stem = f"version-{version}-{toolbox}"
    network = read_network(DATA / (stem + (".nc" if toolbox == "pypsa" else ".json")))
    head = (network.meta if toolbox == "pypsa" else network)["pypsa_upgrade"]
    assert json.loads(head)["version"] == version
    assert network.upgrade.rules.to_numpy().tolist() == [["at_most", ["l1 x2"], 0]]
    plan = Plan.load(DATA / f"{stem}.plan")
    assert network.upgrade.optimize().upgrades.to_dict() == plan.upgrades.to_dict()
    assert ("remarks" in plan.upgrades) == (version == 2)
    upgraded = assert_holds(assert_holds(network, plan), plan)
    assert (upgraded.lines if toolbox == "pypsa" else upgraded.line).upgrade_cost.sum() == 16
    with pytest.raises(UpgradeError, match="another network"):
        chain(toolbox, r=1.9).upgrade.apply(plan)


def test_renumbering_under_format_1_is_refused(pp):
    net = read_network(DATA / "version-1-pandapower.json")
    pp.toolbox.reindex_elements(net, "line", [1, 2])
    with pytest.raises(UpgradeError, match="row 'l2 x2'"):
        net.upgrade.optimize()
