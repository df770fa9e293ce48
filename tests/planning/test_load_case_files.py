"""Load-case files as people type them."""

import pytest
from grids import chain, pandapower_chain

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.planning.load_cases import read_series, with_load_cases
from pypsa_upgrade.toolboxes import toolbox_for


@pytest.fixture(scope="module")
def view():
    return toolbox_for(chain("pypsa", (1.0, 1.0)))


def powers(view, path, first, second, name="d2"):
    rows = f"{first};Load;d1;5\n{second};Load;{name};6\n"
    path.write_text(f"snapshot;component;name;p_set\n{rows}", encoding="utf-8")
    return read_series(view, path, None)["Load", "p_set"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Winter", "winter"),
        ("winter peak", "Winter\u00a0 peak"),
        ("winter peak", "winter_peak"),
        ("case 1", "Case1"),
        ("Fr\u00fchling", "Fru\u0308hling\u200b"),
        ("7", "07"),
        ("7", "7.0"),
        ("2030-01-15 18:00", "2030-01-15T18:00:00"),
    ],
)
def test_two_spellings_are_one_snapshot(view, tmp_path, caplog, first, second):
    found = powers(view, tmp_path / "cases.csv", first, second)
    assert (found.index.map(str).tolist(), found.to_numpy().tolist()) == ([first], [[5, 6]])
    assert f"{first!r} and {second!r}" in caplog.text


@pytest.mark.parametrize(
    ("first", "second"), [("1 11", "11 1"), ("t -5", "t 5"), ("1.1", "1.10"), ("pv+", "pv-")]
)
def test_labels_that_differ_stay_apart(view, tmp_path, first, second):
    assert powers(view, tmp_path / "cases.csv", first, second).to_numpy().tolist() == [
        [5, 1],
        [1, 6],
    ]


def test_row_without_an_element_is_named(view, tmp_path):
    with pytest.raises(UpgradeError, match=r"csv: row 3: its name is missing$"):
        powers(view, tmp_path / "cases.csv", "peak", "peak", "")


def test_two_spellings_may_not_set_one_value(view, tmp_path):
    with pytest.raises(
        UpgradeError, match=r"row 3: p_set of Load d1 is given twice for snapshot A"
    ):
        powers(view, tmp_path / "cases.csv", "A", "a", "d1")


def test_limit_that_the_grid_has_no_column_for(pp, tmp_path):
    """Where the file is silent, the limit has its default."""
    net, path = pandapower_chain((6.0,), r=0.5, x=0.5), tmp_path / "cases.csv"
    rows = "hot,line,0,50,\nusual,load,0,,7\npeak,load,0,,11\n"
    path.write_text(f"snapshot,component,name,max_loading_percent,p_mw\n{rows}")
    planned, arguments = with_load_cases(net, {}, path)
    broken = planned.upgrade.check(**arguments)
    assert dict(zip(broken.snapshot, broken.allowed, strict=True)) == {"hot": 50, "peak": 100}
