"""Every example in the README, the docs and examples/ runs."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from pypsa_upgrade.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture(autouse=True)
def in_a_checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_python_blocks(page):
    code = "\n".join(blocks(page, "python"))
    if "pandapower" in code:
        pytest.importorskip("pandapower")
    Path("page.py").write_text(code, encoding="utf-8")
    assert {"plan", "table"} & runpy.run_path("page.py", run_name="__main__").keys()


@pytest.mark.parametrize("page", ["README.md", "command-line.md"])
def test_commands_lead_to_a_report(pp, page):
    for words in map(shlex.split, "".join(blocks(page, "sh")).splitlines()):
        if words[0] == "python":
            runpy.run_path(words[1], run_name="__main__")
        elif words[0] == "pypsa-upgrade":
            assert main(words[1:]) == 0
    assert Path("upgraded.json").exists()
    assert Path("report.html").exists() or Path("plan.xlsx").exists()


def test_load_case_file(pp):
    pytest.importorskip("pandapower.networks")
    pp.to_json(pp.networks.create_cigre_network_mv(with_der="pv_wind"), "grid.json")
    Path("cases.csv").write_text(blocks("command-line.md", "text")[0])
    assert main(["check", "grid.json", "--load-cases", "cases.csv"]) == 1


@pytest.mark.parametrize(
    "script", ["plan_pandapower.py", "plan_pypsa.py", "co2_study.py", "linear_to_ac.py"]
)
def test_example_scripts(script):
    if "pandapower" in script:
        pytest.importorskip("pandapower")
    plan = runpy.run_path(f"examples/{script}", run_name="__main__")["plan"]
    assert plan.status == "optimal"
    assert plan.cost > 0
