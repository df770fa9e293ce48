"""The command line, on files."""

import json
import pickle
from pathlib import Path

import pytest
from grids import chain, soaked
from judges import excess
from pages import village

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.cli import main
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.files.networks import read_network, write_network


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, loads=(6.0, 6.0)):
    network = chain("pandapower" if name.endswith(".json") else "pypsa", loads, r=0.5, x=0.5)
    network.upgrade.candidates.to_csv("prices.csv", sep=";", decimal=",")
    network.upgrade.add_candidates(network.upgrade.candidates[:0], replace=True)
    write_network(network, Path(name))
    return name


def run(capsys, words):
    code = main([*words.split(), "--json"])
    return code, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("suffix", [".json", ".nc", ""])
def test_check_plan_check(capsys, suffix):
    grid = saved(f"grid{suffix}")
    code, result = run(capsys, f"check {grid}")
    assert (code, result["violations"][0]["limit"]) == (1, "loading")
    reports = "--report r.html --report r.xlsx"
    for _ in range(2):  # the second run replaces the first's output
        code, result = run(
            capsys,
            f"plan {grid} --candidates prices.csv --output out{suffix} " + reports,
        )
    assert (code, result["cost"], result["upgrades"][0]["label"]) == (0, 10, "l1 x2")
    assert excess(read_network(Path(f"out{suffix}"))) <= 0
    assert main(["check", f"out{suffix}"]) == 0
    assert {path.name for path in Path().iterdir()} == {
        grid,
        f"out{suffix}",
        "prices.csv",
        "r.html",
        "r.xlsx",
    }


@pytest.mark.parametrize(
    ("grid", "cases"),
    [
        ("grid.json", "Snapshot;Component;Name;P_MW\nday;load;0;1,5\npeak;load;1;10,5\n"),
        ("grid.nc", "snapshot,component,name,p_set\nday,Load,d1,1.5\npeak,loads,d2,10.5\n"),
    ],
)
def test_load_cases_from_a_file(capsys, grid, cases):
    Path("cases.csv").write_text(cases)
    code, result = run(
        capsys, f"plan {saved(grid, (1.0, 1.0))} --candidates prices.csv --load-cases cases.csv"
    )
    assert (code, result["cost"]) == (0, 21)
    assert "snapshot peak" in result["upgrades"][0]["reason"]
    Path("cases.csv").write_text(cases.replace("peak", "day") + cases.splitlines()[1])
    code, result = run(capsys, f"check {grid} --load-cases cases.csv")
    assert (code, "row 4" in result["error"], "given twice" in result["error"]) == (2, True, True)


@pytest.mark.parametrize(
    ("grid", "column", "near", "far"),
    [("grid.json", "p_mw", 0, 1), ("grid.nc", "p_set", "d1", "d2")],
)
def test_periods_in_a_load_case_file(capsys, grid, column, near, far):
    cases = f"Period,snapshot,component,name,{column}\n2040,peak,load,{far},10.5\n"
    Path("cases.csv").write_text(f"{cases}2030,peak,load,{near},10.5\n")
    words = f"{saved(grid, (1.0, 1.0))} --load-cases cases.csv"
    broken = run(capsys, f"check {words}")[1]["violations"]
    assert sorted(row["period"] for row in broken) == [2030, 2040, 2040]

    words = f"plan {words} --candidates prices.csv --discount-rate 0.05 --output out-{grid}"
    _, result = run(capsys, f"{words} --period 2030")
    schedule = {row["label"]: row["period"] for row in result["upgrades"]}
    assert schedule == {"l1 x2": 2030, "l2 x2": 2040}
    assert result["objective"] == pytest.approx(10 + 11 / 1.05**10)
    written = read_network(Path(f"out-{grid}"))
    assert (written.lines if column == "p_set" else written.line).upgrade_cost.sum() == 10

    assert "those are 2030, 2040" in run(capsys, f"{words} --period 2035")[1]["error"]
    Path("cases.csv").write_text(f"{cases},peak,load,{near},1\nsoon,peak,load,{near},1\n")
    error = run(capsys, words)[1]["error"]
    assert "row 3: its period is missing; row 4: its period 'soon' is no year" in error


def test_headline_is_printed_once(capsys):
    assert main(["plan", saved("grid.nc"), "--candidates", "prices.csv"]) == 0
    assert "".join(capsys.readouterr()).count("Optimal plan") == 1


def test_outages(capsys):
    grid = saved("grid.nc", (1.0, 1.0))
    assert run(capsys, f"plan {grid} --candidates prices.csv --outages n-1")[1]["cost"] == 21
    assert run(capsys, f"plan {grid} --candidates prices.csv --outages line:l2")[1]["cost"] == 11


def test_resupply_and_names(capsys):
    net = village()
    write_network(net, Path("grid.json"))
    assert run(capsys, "check grid.json")[1]["violations"][0]["element_name"] == "line Mill Road"
    code, result = run(capsys, "plan grid.json --outages line:Lane --resupply --radial")
    (outage,) = result["restoration"]
    assert (code, outage["name"], outage["close_name"], outage["lost_mw"]) == (0, 3, 0, 0)


def test_without_a_plan_nothing_is_written(capsys):
    words = f"plan {saved('grid.nc', (28.0, 6.0))} --candidates prices.csv --output out.nc"
    code, result = run(capsys, words)
    assert (code, result["cost"], result["violations"][0]["name"]) == (3, None, "l1")
    assert (
        run(
            capsys, f"{words} --dispatch free --time-limit 0".replace("grid.nc", saved("other.nc"))
        )[0]
        == 4
    )
    assert not Path("out.nc").exists()


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("plan", "required"),
        ("check missing.nc", "Cannot read missing.nc"),
        ("check trap.json", "pickle"),
        ("check prices.csv", "it is not pandapower JSON"),
        ("check .", "no buses.csv"),
        ("plan grid.nc", "--candidates"),
        ("plan grid.nc --candidates bad.csv", "row 2: the network has no Line 'x'; row 2: cost -1"),
        ("plan grid.nc --candidates prices.csv --output out.json", "written as .nc"),
        ("plan grid.nc --candidates prices.csv --output .", "holds more than a PyPSA network"),
        ("plan grid.nc --candidates prices.csv --output no/out.nc", "does not exist"),
        ("plan grid.nc --candidates prices.csv --report r.geojson", "no bus of the network has"),
        ("plan grid.nc --candidates prices.csv --report prices.csv", "it is an input"),
    ],
)
def test_errors_are_one_line(capsys, words, cause):
    saved("grid.nc")
    Path("trap.json").write_bytes(pickle.dumps(Trap()))
    Path("bad.csv").write_text("component,name,cost\nLine,x,-1\n")
    capsys.readouterr()
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("sprung").exists()


def test_failed_write_keeps_the_old_file():
    Path("out.nc").write_text("old")
    with pytest.raises(OSError), replacing("out.nc") as draft:
        draft.write_text("half")
        raise OSError
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("out.nc", "old")]


def test_output_has_the_permissions_of_any_new_file():
    Path("plain").write_text("")
    with replacing("out.txt") as draft:
        draft.write_text("new")
    assert Path("out.txt").stat().st_mode == Path("plain").stat().st_mode


def test_what_a_file_browser_leaves_in_a_folder_is_not_in_the_way():
    network, folder = chain("pypsa"), Path("out")
    folder.mkdir()
    for litter in ([".DS_Store"], ["Thumbs.db", "desktop.ini", "._buses.csv"]):
        for name in litter:
            (folder / name).write_bytes(b"\0")
        write_network(network, folder)
    assert read_network(folder).lines.index.tolist() == ["l1", "l2"]
    (folder / ".notes").write_text("mine")
    with pytest.raises(UpgradeError, match=r"more than a PyPSA network: \.notes"):
        write_network(network, folder)


def test_command_needs_no_console(monkeypatch):
    grid = saved("grid.nc")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", None)
        patch.setattr("sys.stderr", None)
        assert (main(["check", grid]), main(["check", "missing.nc"])) == (1, 2)


@pytest.mark.parametrize("suffix", [".json", *soaked(".nc")])
def test_given_plans(capsys, suffix):
    grid = f"{saved(f'grid{suffix}')} --candidates prices.csv"
    Path("mine.csv").write_text("label;remark\nl1 x3;as last year\n")
    code, result = run(capsys, f"evaluate {grid} --upgrades mine.csv --report mine.plan")
    assert (code, result["status"], result["cost"], result["bound"]) == (0, "feasible", 16, None)
    code, result = run(capsys, f"evaluate {grid} --upgrades --closest --output out{suffix}")
    assert (code, result["violations"][0]["limit"]) == (1, "loading")
    assert excess(read_network(Path(f"out{suffix}"))) > 0
    assert run(capsys, f"plan {grid} --start mine.plan --time-limit 0")[1]["cost"] <= 16
    assert run(capsys, f"plan {grid} --unlike mine.plan --report other.csv")[1]["cost"] == 21
    assert run(capsys, f"evaluate {grid} --upgrades other.csv --report other.csv")[0] == 2
    Path("cases.csv").write_text(
        "period,snapshot,component,name,p_mw\n2030,a,load,0,1\n2040,a,load,0,6\n"
        if suffix == ".json"
        else "period,snapshot,component,name,p_set\n2030,a,Load,d1,1\n2040,a,Load,d1,6\n"
    )
    words = ["evaluate", *grid.split(), "--load-cases", "cases.csv", "--json", "--upgrades"]
    assert main([*words, "l1 x2@2040"]) == 0
    assert json.loads(capsys.readouterr().out)["upgrades"][0]["period"] == 2040


def test_hosting_capacity(capsys):
    words = f"hosting-capacity {saved('grid.nc', (3.0, 3.0))} --kind load --candidates prices.csv"
    Path("mine.csv").write_text("label\nl1 x2\n")
    code, result = run(capsys, f"{words} --upgrades mine.csv --report map.png --report mw.csv")
    slack, near, _ = result["buses"]
    assert (code, slack["mw"], near["limit"], near["name"]) == (0, None, "loading", "l1")
    assert [near["mw_before"], near["mw"]] == pytest.approx([4, 14], abs=0.4)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert Path("mw.csv").read_text("utf-8-sig").startswith("bus,mw_before,mw,limit")
    assert main([*words.split(), "--buses", "b2"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[0] == "b2"
