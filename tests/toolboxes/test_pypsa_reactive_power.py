"""Generators keep `q_min` and `q_max` in `n.pf()`, and one that is off gives no Mvar."""

import pytest
from grids import pandapower_chain, pypsa_chain


def test_a_broken_limit_of_a_free_dispatch_is_shown_in_the_units_own_mvar(toolbox):
    if toolbox == "pypsa":
        network = pypsa_chain((1.0,), r=0.01, x=0.01)
        network.loads["q_set"], network.generators[["q_min", "q_max"]] = 4.0, (-3.0, 3.0)
    else:
        network = pandapower_chain((1.0,), r=0.01, x=0.01)
        network.load["q_mvar"], network.ext_grid[["min_q_mvar", "max_q_mvar"]] = 4.0, (-3.0, 3.0)
    row = network.upgrade.optimize(dispatch="free").violations.iloc[0]
    assert row.limit == "reactive power"
    assert [row.value, row.allowed, row.excess] == pytest.approx([4, 3, 1], abs=1e-2)
