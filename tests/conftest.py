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
