"""What a grid has already is neither passed over in silence nor paid for again."""

from grids import pandapower_chain, pypsa_chain, table


def test_a_line_with_as_many_circuits_as_are_offered_is_named(caplog):
    n = pypsa_chain()
    n.lines["length"], n.lines["num_parallel"] = 2.0, [2, 1]
    assert n.upgrade.catalogue(lines={"same": 1})["name"].tolist() == ["l2"]
    assert "Line l1 gets no offer of type 'same'" in caplog.text
    caplog.clear()
    assert n.upgrade.catalogue(lines={"same": 1}, circuits=[3]).cost.tolist() == [2, 4]
    assert not caplog.text


def test_prices_from_before_an_upgrade_are_named_until_they_are_renewed(toolbox, caplog):
    network = (pypsa_chain if toolbox == "pypsa" else pandapower_chain)((12.0,), r=0.1, x=0.1)
    if toolbox == "pypsa":
        network.lines["length"] = 1.0
    prices = {"lines": {"same": 45}, "circuits": [2, 3]}
    network.upgrade.add_candidates(network.upgrade.catalogue(**prices))
    network.upgrade.apply(network.upgrade.optimize())
    assert "charge again" not in caplog.text
    loads, power = (network.loads, "p_set") if toolbox == "pypsa" else (network.load, "p_mw")
    loads[power] = 25.0
    network.upgrade.optimize()
    assert "x3 is priced as before its element was upgraded" in caplog.text
    caplog.clear()
    network.upgrade.add_candidates(network.upgrade.catalogue(**prices), replace=True)
    assert network.upgrade.optimize().cost == 45
    assert "charge again" not in caplog.text


def test_a_required_candidate_that_is_built_is_not_paid_for_again():
    n = pypsa_chain((6.0, 6.0), r=0.1, x=0.1)
    offers = table(("Line", "l1", 7, {"s_nom": 30}), ("Line", "l2", 3, {"s_nom": 30}))
    n.upgrade.add_candidates(offers)
    n.upgrade.add_requires(1, 0)
    n.upgrade.apply(n.upgrade.optimize())
    n.loads["p_set"] = 12.0
    n.upgrade.apply(plan := n.upgrade.optimize())
    assert (plan.cost, n.lines.upgrade_cost.tolist()) == (3, [7, 3])
