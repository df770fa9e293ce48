import gc
import logging
from collections import Counter

import matplotlib
import pytest

matplotlib.use("Agg")
pytest.register_assert_rewrite("judges")
for noisy in ("pypsa", "linopy", "pandapower"):
    logging.getLogger(noisy).setLevel(logging.ERROR)


@pytest.fixture(params=["pypsa", "pandapower"])
def toolbox(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def pytest_collection_finish():
    gc.freeze()  # the imported libraries would otherwise be walked in every collection


def pytest_addoption(parser):
    parser.addoption(
        "--beside-pypsa-stack",
        action="store_true",
        help="of the tests marked `once`, leave out those that need no pandapower",
    )
    soak = parser.getgroup("soak", "random studies against enumeration")
    soak.addoption("--soak", action="store_true", help="only these, and the tests marked `soak`")
    soak.addoption("--studies", type=int, default=20, help="how many")
    soak.addoption("--first-seed", type=int, default=0, help="the seed of the first")
    soak.addoption("--truth-folder", help="where to keep their truth; pytest's cache by default")
    soak.addoption("--truth-only", action="store_true", help="find and keep it, and plan nothing")


def pytest_collection_modifyitems(config, items):
    def runs_elsewhere(item):
        toolbox = getattr(item, "callspec", None) and item.callspec.params.get("toolbox")
        needs_pandapower = toolbox == "pandapower" or "pp" in item.fixturenames
        return item.get_closest_marker("once") and not needs_pandapower

    if config.getoption("--beside-pypsa-stack"):
        items[:] = [item for item in items if not runs_elsewhere(item)]
    if config.getoption("--soak"):
        items[:] = [
            i for i in items if i.get_closest_marker("soak") or i.path.parent.name == "soak"
        ]
    else:
        items[:] = [item for item in items if not item.get_closest_marker("soak")]


def pytest_terminal_summary(terminalreporter):
    """Count the verdicts on the random studies, and name those that prove nothing."""
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    verdicts = [value for r in reports for name, value in r.user_properties if name == "verdict"]
    if not verdicts:
        return
    terminalreporter.section("verdicts on random studies")
    for outcome, text in sorted(verdicts):
        if outcome != "proven":
            terminalreporter.line(f"{outcome}: {text}")
    counts = {"false": 0, "unproven": 0} | Counter(outcome for outcome, _ in verdicts)
    terminalreporter.line(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
