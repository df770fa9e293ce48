"""The public docstrings name their parameters, and their examples run."""

import copy
import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

from pypsa_upgrade import Plan, UpgradeError, plan_many
from pypsa_upgrade.accessor import UpgradeAccessor

PUBLIC = {"Plan": Plan, "UpgradeError": UpgradeError, "plan_many": plan_many} | {
    name: member
    for owner in (UpgradeAccessor, Plan)
    for name, member in inspect.getmembers(owner)
    if not name.startswith("_")
}


def run_examples(member, names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(member), names, "example", None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, clear_globs=False)
    assert tried and not failed
    return test.globs


@pytest.fixture(scope="module")
def start():
    return run_examples(UpgradeAccessor, {})


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(PUBLIC[name], start | {"n": copy.deepcopy(start["n"])})
    pyplot.close("all")


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if PUBLIC[name] is Plan or inspect.isfunction(PUBLIC[name])]
)
def test_parameters_are_described(name):
    entries = re.findall(
        r"^(?:\*\*(\w+)|([\w, ]+) : .*)$", inspect.getdoc(PUBLIC[name]), re.MULTILINE
    )
    described = {word for entry in entries for word in "".join(entry).split(", ")}
    assert described == inspect.signature(PUBLIC[name]).parameters.keys() - {"self", "_subject"}
