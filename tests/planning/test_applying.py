"""A PyPSA dispatch comes with the voltages from which `n.pf()` finds it."""

import numpy as np
import pandas as pd
import pytest
from grids import chain

from pypsa_upgrade import UpgradeError


@pytest.fixture(scope="module")
def study():
    n = chain("pypsa", r=0.5, x=0.5)
    n.set_snapshots(pd.date_range("2030", periods=3, freq="h"))
    n.generators["marginal_cost"] = 10.0
    n.add("Bus", "heat", carrier="heat")
    n.add("Generator", "boiler", bus="heat", p_nom=1)
    return n, n.upgrade.optimize(n.snapshots[1:], dispatch="free")


@pytest.mark.parametrize("solved_before", [False, True])
def test_seeded_power_flow_starts_at_the_plan(study, solved_before):
    n, plan = study[0].copy(), study[1]
    if solved_before:
        n.pf(n.snapshots[:1])
    other = n.buses_t.v_mag_pu.iloc[0].get("b2", 1.0)
    n.upgrade.apply(plan)
    assert n.buses_t.v_mag_pu.b2.iloc[0] == other
    assert np.isfinite([n.buses_t.v_mag_pu[n.buses.index], n.buses_t.v_ang[n.buses.index]]).all()
    result = n.pf(use_seed=True, x_tol=1e-5)
    assert result.converged.all(axis=None)
    assert (result.n_iter.iloc[1:] == 0).all(axis=None)
    buses = ["b0", "b1", "b2"]
    np.testing.assert_allclose(n.buses_t.v_mag_pu[buses][1:], plan.voltages_after[buses], atol=1e-6)
    np.testing.assert_allclose(
        np.degrees(n.buses_t.v_ang[buses][1:]), plan.angles_after[buses], atol=1e-6
    )


def test_no_voltages_are_written_without_the_dispatch(study):
    n, plan = study[0].copy(), study[1]
    n.set_snapshots(n.snapshots[:2])
    with pytest.raises(UpgradeError, match="no snapshot"):
        n.upgrade.apply(plan)
    n.upgrade.apply(plan, dispatch=False)
    assert n.buses_t.v_mag_pu.empty and n.buses_t.v_ang.empty
