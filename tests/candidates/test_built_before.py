"""What a grid has already is neither passed over in silence nor paid for again."""

from grids import pypsa_chain


def test_a_line_with_as_many_circuits_as_are_offered_is_named(caplog):
    n = pypsa_chain()
    n.lines["length"], n.lines["num_parallel"] = 2.0, [2, 1]
    assert n.upgrade.catalogue(lines={"same": 1})["name"].tolist() == ["l2"]
    assert "Line l1 gets no offer of type 'same'" in caplog.text
    caplog.clear()
    assert n.upgrade.catalogue(lines={"same": 1}, circuits=[3]).cost.tolist() == [2, 4]
    assert not caplog.text
