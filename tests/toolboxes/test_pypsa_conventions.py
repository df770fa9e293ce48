"""PyPSA's ways to write things mean what they mean there, or are refused by name."""

import pandas as pd
import pytest
from grids import pypsa_chain


@pytest.mark.parametrize("heading", ["name", "component", "snapshot"])
def test_the_candidates_index_may_have_any_name(heading):
    n = pypsa_chain((12.0,), r=0.1, x=0.1)
    offers = {"component": "Line", "name": n.lines.index, "cost": 5.0, "num_parallel": 2}
    n.upgrade.add_candidates(pd.DataFrame(offers, n.lines.index.rename(heading)))
    plan = n.upgrade.optimize(dispatch="free" if heading == "snapshot" else "fixed")
    assert plan.upgrades.cost.to_dict() == {"l1": 5}
