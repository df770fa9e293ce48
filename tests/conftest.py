import gc
import logging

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


def pytest_collection_modifyitems(config, items):
    def runs_elsewhere(item):
        toolbox = getattr(item, "callspec", None) and item.callspec.params.get("toolbox")
        needs_pandapower = toolbox == "pandapower" or "pp" in item.fixturenames
        return item.get_closest_marker("once") and not needs_pandapower

    if config.getoption("--beside-pypsa-stack"):
        items[:] = [item for item in items if not runs_elsewhere(item)]
