"""Many grids, on real processes and a real cluster."""

import os

import pytest
from grids import chain, pandapower, pypsa_chain
from judges import assert_holds

from pypsa_upgrade import UpgradeError, cores, plan_many


@pytest.mark.once
def test_failures_and_crashes_stay_with_their_grid(tmp_path):
    pypsa_chain((6.0, 6.0)).export_to_netcdf(tmp_path / "grid.nc")
    prices = chain("pypsa").upgrade.candidates
    grids = {
        "crash": lambda: os._exit(1),
        "network": chain("pypsa"),
        "missing": tmp_path / "missing.nc",
        "file": (tmp_path / "grid.nc", {"candidates": prices.assign(cost=2 * prices.cost)}),
        "hopeless": chain("pypsa", (40.0,)),
    }
    table = plan_many(grids, workers=2)
    assert table.status.tolist() == ["error", "optimal", "error", "optimal", "infeasible"]
    assert table.cost.dropna().to_dict() == {"network": 10, "file": 20}
    assert "worker was lost" in table.error["crash"]
    assert "missing.nc" in table.error["missing"]
    assert_holds(grids["network"], table.plan["network"])


@pytest.mark.once
def test_resume_takes_only_results_that_are_whole_and_current(toolbox, tmp_path, capsys):
    def fleet(last):
        return {"a/1": chain(toolbox), "a:1": chain(toolbox, (1.0, 1.0)), "c": chain(toolbox, last)}

    first = plan_many(fleet((6.0, 6.0)), results=tmp_path, workers=1)
    assert "3/3" in capsys.readouterr().err
    again = plan_many(fleet((6.0, 6.0)), results=tmp_path)
    assert (again.resumed.all(), again.cost.tolist()) == (True, first.cost.tolist())
    for file in tmp_path.glob("a_1-*"):
        if file.stat().st_size == min(f.stat().st_size for f in tmp_path.glob("a_1-*")):
            file.write_bytes(b"cut short")
            break
    changed = plan_many(fleet((1.0, 1.0)), results=tmp_path, workers=1)
    assert (changed.resumed.sum(), changed.cost.tolist()) == (1, [10, 0, 0])


def test_cluster_that_loses_a_worker_returns_every_plan(tmp_path):
    distributed = pytest.importorskip("distributed")
    network, marker = chain("pypsa"), tmp_path / "died"

    def dies_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return network

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        table = plan_many([network, network, dies_once, network, network], client=client)
    assert marker.exists()
    assert table.cost.tolist() == [10] * 5


def test_unknown_option_is_refused_before_any_work():
    with pytest.raises(UpgradeError, match="unknown option 'timelimit'"):
        plan_many([chain("pypsa")], timelimit=3)


@pytest.mark.once
def test_networks_that_have_been_solved_reach_a_worker(toolbox, tmp_path):
    network = chain(toolbox)
    prices = network.upgrade.candidates
    if toolbox == "pypsa":
        network.generators["marginal_cost"] = 1.0
        network.lines["s_max_pu"] = 2.0
        network.optimize(include_objective_constant=False)
        network.lines["s_max_pu"] = 1.0
        network.pf()
    else:
        pandapower().runpp(network, numba=False)
        network.upgrade.create_model()

    def solved_on_the_worker():
        if toolbox == "pypsa":
            network.optimize(include_objective_constant=False)
        return network

    grids = {"itself": network, "function": (solved_on_the_worker, {"candidates": prices})}
    table = plan_many(grids, results=tmp_path, workers=1)
    assert (table.error.tolist(), table.cost.tolist()) == (["", ""], [10, 10])
    assert network.model is not None
    assert plan_many(grids, results=tmp_path).resumed.all()


@pytest.mark.once
def test_files_in_another_code_page_and_a_share_of_the_cores(tmp_path):
    n, prices, cases = pypsa_chain((1.0,)), tmp_path / "prices.csv", tmp_path / "cases.csv"
    prices.write_text("component,name,option,cost,s_nom\nLine,l1,Łódź,7,20\n", "cp1250")
    cases.write_text("snapshot,component,name,p_set\nśroda,Load,d1,11\n", "cp1250")

    def named_after_its_cores():
        n.name = str(cores.available())
        return n

    options = {"candidates": prices, "load_cases": cases, "encoding": "cp1250"}
    for plan in plan_many([named_after_its_cores] * 2, workers=3, **options).plan:
        assert (plan.upgrades.option.item(), plan.reasons.snapshot.item()) == ("Łódź", "środa")
        assert int(plan._subject.name) == max(cores.available() // 2, 1)
