"""After `apply`, `n.pf()` gives the planned dispatch, or the feature was refused by name."""

import numpy as np
import pytest
from grids import chain
from judges import assert_holds, solved_pypsa

from pypsa_upgrade import UpgradeError

CURVE = {0.0: 0.5, 0.5: 0.7, 1.0: 0.9}
ACROSS = {"bus0": "b0", "bus1": "b2", "p_nom": 2.0}
OFF = {"p_set": 2.0, "active": False}


def network():
    n = chain("pypsa", (6.0, 6.0), r=0.5, x=0.5)
    n.set_snapshots([0, 1])
    n.generators["marginal_cost"] = 10.0
    return n


def with_curves():
    if not hasattr((n := network()).c.links, "piecewise"):
        pytest.skip("this PyPSA has no piecewise attributes")
    return n


def assert_reproduced(n, **options):
    plan = n.upgrade.optimize(dispatch="free", **options)
    assert plan.status == "optimal"
    solved = solved_pypsa(assert_holds(n, plan))
    volts, planned = plan.voltages_after, plan.dispatch["Generator", "p_set"]["grid"]
    np.testing.assert_allclose(solved.buses_t.v_mag_pu[volts.columns], volts, atol=1e-6)
    np.testing.assert_allclose(solved.generators_t.p["grid"], planned, atol=1e-3)


def beside_an_active_link(n):
    n.add("Link", "on", **ACROSS | {"p_nom": 0.5})
    n.add("Link", "off", **ACROSS, delay=1, **OFF | {"p_set": [0.0, 2.0]})


def inactive_units(n):
    for component in ("Generator", "Load", "StorageUnit", "Store"):
        n.add(component, "off", bus="b2", q_set=1.0, **OFF)
    n.add("ShuntImpedance", "off", bus="b2", g=0.002, active=False)


INACTIVE = {
    "link": lambda n: n.add("Link", "off", **ACROSS, **OFF),
    "link with a series": beside_an_active_link,
    "process": lambda n: n.add("Process", "off", **ACROSS, rate0=-1.0, rate1=0.9, **OFF),
    "units": inactive_units,
}


@pytest.mark.parametrize("method", ["auto", pytest.param("miqcqp", marks=pytest.mark.once)])
@pytest.mark.parametrize("kind", INACTIVE)
def test_inactive_component(kind, method):
    INACTIVE[kind](n := network())
    assert_reproduced(n, method=method)


@pytest.mark.parametrize(
    ("component", "attributes"),
    [
        ("Link", {"efficiency": CURVE}),
        ("Link", {"bus2": "b1", "efficiency2": CURVE}),
        ("Process", {"rate0": -1.0, "rate1": CURVE}),
    ],
)
def test_piecewise_efficiency_is_named(caplog, component, attributes):
    n = with_curves()
    n.add(component, "curved", **ACROSS, **attributes)
    with pytest.raises(UpgradeError, match=f"{component} curved has a piecewise"):
        n.upgrade.optimize(dispatch="free")
    n.upgrade.check()
    assert f"{component} curved has a piecewise" in caplog.text
