"""The switching schedule: from the kernels as from the reference flow, and in words."""

import numpy as np
import pandas as pd
import pytest
from grids import pypsa_chain, soaked
from pages import CABLE, Page, village

from pypsa_upgrade.planning import restoration


def ladder(seed):
    """A feeder with ties of several strengths back to its station, a double circuit and a stub."""
    rng, n = np.random.default_rng(seed), pypsa_chain([1.0] * 7, r=0.1, x=0.1, s_nom=30)
    n.set_snapshots(["calm", "peak"])
    n.loads_t.p_set[n.loads.index] = [[0.1], [1.0]] * rng.uniform(0.5, 1.5, 7)
    n.lines.loc["l2", "num_parallel"] = 2
    for bus, mva in zip((3, 4, 5, 6), (*rng.uniform(1, 8, 3), 30), strict=True):
        tie = {"r": 0.1, "x": 0.1, "s_nom": mva, "active": False}
        n.add("Line", f"tie {bus}", bus0="b0", bus1=f"b{bus}", **tie)
    n.lines["normally_open"] = ~n.lines.active
    return n


@pytest.mark.parametrize("seed", [0, *soaked(*range(1, 20))])
def test_kernels_choose_the_ties_of_the_reference_flow(seed, monkeypatch):
    compiled, decided = restoration._compiled_ties, {}

    def watched(*arguments):
        decided.update(compiled(*arguments))
        return decided

    monkeypatch.setattr(restoration, "_compiled_ties", watched)
    table = ladder(seed).upgrade.optimize(outages="n-1", resupply=True).restoration
    assert len(decided) == len(table) - 1 == 6
    monkeypatch.setattr(restoration, "_compiled_ties", lambda *_: {})
    reference = ladder(seed).upgrade.optimize(outages="n-1", resupply=True).restoration
    pd.testing.assert_frame_equal(table, reference)
    assert seed or table.close_name.nunique() > 1


def test_nothing_helps_a_stub_that_has_no_load(pp, tmp_path):
    net = village()
    net.load["p_mw"], net.trafo["parallel"] = 1.0, 2
    mast = pp.create_bus(net, 20, "Mast")
    pp.create_line(net, 2, mast, 1.0, CABLE, name="Spur")
    pp.create_sgen(net, mast, 0.5)
    net.upgrade.optimize(outages="n-1", resupply=True).to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    schedule = page.tables["Switching after an outage"].set_index("outage of")
    assert schedule.close[["line Spur", "trafo T1"]].tolist() == ["nothing helps", "nothing needed"]
    assert schedule.loc["line Lane"].tolist() == ["switch S church", "line Tie", "bus Church", "0"]
    assert "An outage takes one circuit" in page.text
