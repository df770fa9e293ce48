"""Options of every kind of element equal enumeration, under both methods and kinds of dispatch."""

import itertools

import pytest
from element_grids import KINDS, assert_true_verdicts
from grids import pandapower_chain, pypsa_chain, table

from pypsa_upgrade import UpgradeError

EACH = [
    (toolbox, kinds, dispatch)
    for toolbox, own in KINDS.items()
    for kinds in [*zip(own), *itertools.pairwise([*own, own[0]])]
    for dispatch in ("fixed", "free")
    if not (dispatch == "free" and "Generator" in kinds)  # refused below
]


# With fixed dispatch, the elements at a bus are in toolboxes/test_device_options.py.
@pytest.mark.once
@pytest.mark.parametrize(
    ("toolbox", "kinds", "seed", "dispatch"),
    [
        ("pandapower", ("trafo3w", "impedance"), 3, "fixed"),
        ("pandapower", ("sgen", "ext_grid"), 1, "free"),
        ("pypsa", ("Load",), 1, "free"),
    ],
)
def test_plan_equals_enumeration(toolbox, kinds, seed, dispatch, tmp_path):
    plan = assert_true_verdicts(toolbox, kinds, seed, dispatch, tmp_path)
    assert set(kinds) <= set(plan.upgrades.component)


@pytest.mark.soak
@pytest.mark.parametrize(("toolbox", "kinds", "dispatch"), EACH, ids=str)
def test_more_studies(toolbox, kinds, dispatch, tmp_path):
    pytest.importorskip(toolbox)
    seed = EACH.index((toolbox, kinds, dispatch))
    assert_true_verdicts(toolbox, kinds, seed, dispatch, tmp_path)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("Generator", "gas", 1.0, {"p_nom": 9}), "row 0: a free dispatch sets its element"),
        (("Load", "heat", 1.0, {"p_set": 0.5}), "row 0: its bus is no part of the AC grid"),
    ],
)
def test_pypsa_option_that_a_free_dispatch_cannot_take(row, cause):
    n = pypsa_chain()
    n.add("Generator", "gas", bus="b2", p_nom=1, committable=True)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "heat", bus="heat", p_set=1)
    n.upgrade.add_candidates(table(row))
    with pytest.raises(UpgradeError, match=cause):
        n.upgrade.optimize(dispatch="free")


def test_set_point_beside_a_dispatched_generator_is_refused(pp):
    net = pandapower_chain()
    pp.create_switch(net, 2, coupled := pp.create_bus(net, 20), "b")
    pp.create_gens(net, [2, coupled], 0.5, controllable=[False, True], min_p_mw=0, max_p_mw=1)
    net.upgrade.add_candidates(table(("gen", 0, 1.0, {"vm_pu": 1.01})))
    with pytest.raises(UpgradeError, match="row 0: a free dispatch sets"):
        net.upgrade.optimize(dispatch="free")
