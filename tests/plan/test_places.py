"""Where buses and lines are drawn, from geometries as the toolboxes hold them."""

import json

import numpy as np
import pytest
from grids import chain
from pages import geometries, village

from pypsa_upgrade.toolboxes import toolbox_for

BUSBAR = [[8.42, 49.01], [8.44, 49.01]]
YARD = [[8.42, 49.0], [8.44, 49.0], [8.44, 49.02], [8.42, 49.02], [8.42, 49.0]]


def test_busbar_is_a_line_and_its_feeders_end_at_its_middle(pp, tmp_path):
    net = village()
    net.bus.loc[2, "geo"] = json.dumps({"type": "LineString", "coordinates": BUSBAR})
    found = geometries(net, tmp_path / "plan.geojson")
    assert found["bus Mill"] == {"type": "LineString", "coordinates": BUSBAR}
    np.testing.assert_allclose(found["line Mill Road"]["coordinates"], [[8.4, 49], [8.43, 49.01]])


@pytest.mark.parametrize(
    ("geo", "placed"),
    [
        (json.dumps({"type": "Polygon", "coordinates": [YARD]}), True),
        (json.dumps({"type": "Point", "coordinates": [8.43, 49.01, 120]}), True),
        ({"type": "Feature", "geometry": {"type": "MultiPoint", "coordinates": BUSBAR}}, True),
        ("POINT (8.43 49.01)", True),
        ('{"type": "Point", "coordinates": [NaN, NaN]}', False),
        ('{"type": "Point", "coordinates": [null, null]}', False),
        ('{"type": "LineString", "coordinates": []}', False),
        ("{", False),
        ("behind the mill", False),
    ],
)
def test_any_geometry_of_a_bus_gives_its_centre(pp, geo, placed):
    net = chain("pandapower")
    net.bus["geo"] = [geo, None, None]
    place = toolbox_for(net).coordinates().iloc[0]
    np.testing.assert_allclose(place, [8.43, 49.01] if placed else [np.nan] * 2)


def test_route_is_kept_where_few_buses_have_a_place(pp, tmp_path):
    net = village()
    net.bus.loc[1:, "geo"] = None
    parts = [YARD[:2], YARD[1:3]]
    net.line.loc[0, "geo"] = json.dumps({"type": "MultiLineString", "coordinates": parts})
    assert geometries(net, tmp_path / "plan.geojson")["line Mill Road"]["coordinates"] == YARD[:3]


@pytest.mark.parametrize(
    ("places", "is_a_place"),
    [
        ([[8.0, 49.0], [8.04, 49.01]], False),
        ([[0.0, 51.5], [0.0, 51.5]], False),
        ([[2.0, 0.0], [1.0, 0.0]], True),  # a sketch
    ],
)
def test_pypsas_default_coordinates_are_no_place(places, is_a_place, tmp_path):
    n = chain("pypsa")
    n.buses.loc[["b0", "b1"], ["x", "y"]] = places
    found = geometries(n, tmp_path / "plan.geojson")
    assert found["Bus b0"]["coordinates"] == places[0]
    assert [found[name] is not None for name in ("Bus b2", "Line l2")] == [is_a_place] * 2
