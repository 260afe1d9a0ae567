import dataclasses
import json
import math
from pathlib import Path

import pytest

import testbed

FIXTURES = Path(__file__).parents[2] / "fixtures"
EARTH_RADIUS_M = 6_378_137  # of Web Mercator's sphere


@pytest.fixture(scope="module")
def street():
    return testbed.load_result(FIXTURES / "v2-result")


def moved(result, x, y):
    return dataclasses.replace(result, buses=result.buses.assign(x=x, y=y))


def exported(result, tmp_path, crs):
    def refuse(word):
        raise ValueError(f"{word} is not JSON")

    text = result.to_geojson(tmp_path / "map.geojson", crs).read_text(encoding="utf-8")
    return {feature["properties"]["name"]: feature for feature in json.loads(text, parse_constant=refuse)["features"]}


def test_buses_and_branches_stand_where_the_script_puts_them(street, tmp_path):
    tie = {"branch": "line 2 (1-3)", "name": "tie", "from_bus": 1, "to_bus": 3}
    features = exported(
        dataclasses.replace(street, summary=street.summary | {"open_branches": [tie]}), tmp_path, "4326"
    )
    assert features["end"]["geometry"] == {"type": "Point", "coordinates": [144.9634, -37.8118]}
    assert features["line.tail"]["geometry"]["coordinates"] == [[144.9634, -37.81], [144.9634, -37.8118]]
    assert features["transformer.pole"]["geometry"]["type"] == "Point"
    assert features["end"]["properties"]["v_max_pu"] == pytest.approx(street.summary["v_max_pu"])
    assert features["line.tail"]["properties"]["loading_max_pct"] is None  # it has no rating
    assert [name for name, feature in features.items() if feature["properties"].get("open")] == ["tie"]


def test_a_grid_is_turned_into_degrees_and_a_bus_with_no_place_is_kept(street, tmp_path):
    pytest.importorskip("pyproj")
    x_m, y_m = 16_137_000, -4_552_600
    with pytest.warns(UserWarning, match="buses with no coordinates: 2"):
        features = exported(moved(street, [0, math.nan, x_m, x_m], [0, math.nan, y_m, y_m]), tmp_path, "EPSG:3857")
    by_formula = math.degrees(x_m / EARTH_RADIUS_M), math.degrees(math.atan(math.sinh(y_m / EARTH_RADIUS_M)))
    assert features["end"]["geometry"]["coordinates"] == pytest.approx(by_formula, abs=1e-8)
    assert [features[name]["geometry"] for name in ("sourcebus", "lv", "line.main")] == [None] * 3


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        (144.9, -37.8, None, "does not say in which system"),
        (-37.8, 144.9, "EPSG:4326", "which is x"),
        (math.nan, math.nan, "EPSG:4326", "no bus of v2.dss has coordinates"),
        (144.9, -37.8, "EPSG:28355", "as small as a degree"),
        (320_000, 5_813_000, "EPSG:27700", "outside the area"),
        (320_000, 5_813_000, "zone 55", "no known system"),
    ],
)
def test_a_system_is_never_guessed_and_one_that_does_not_fit_is_refused(street, tmp_path, x, y, crs, message):
    if crs not in (None, "EPSG:4326"):
        pytest.importorskip("pyproj")
    with pytest.raises(testbed.InputError, match=message):
        exported(moved(street, x, y), tmp_path, crs)
    assert list(tmp_path.iterdir()) == []
