"""A program written against a release keeps working. Never regenerate a release's surface."""

import json
from pathlib import Path

import numpy as np
import pytest

import feeders
import microgrids
from tests.surface import surface

FIXTURES = Path(__file__).parent / "fixtures"
# Of the commits 3efd98e and f1e070d.
RELEASES = {release: json.loads((FIXTURES / f"{release}-surface.json").read_text()) for release in ("v1", "v2")}
SET_BY_INIT = {
    "Feeder": "net name groups sources branches circuit buses bus_nodes needs_pandapower",
    "Operation": "site step failed_plans notes horizon_steps fleet islanded compiled",
}


@pytest.fixture(scope="module")
def today():
    return surface()


def assert_callable_as_before(released, now):
    positional = [argument[0] for argument in released if argument[1].startswith("POSITIONAL")]
    assert [argument[0] for argument in now[: len(positional)]] == positional
    by_name = {name: (kind, default) for name, kind, default in now}
    for name, _, default in released:
        assert default in ("required", by_name.pop(name)[1]), name
    assert [name for name, (kind, default) in by_name.items() if default == "required" and "VAR" not in kind] == []


@pytest.mark.parametrize(("release", "name"), [(one, name) for one in RELEASES for name in RELEASES[one]["names"]])
def test_a_released_name_keeps_its_arguments_and_attributes(release, name, today):
    released, now = RELEASES[release]["names"][name], today["names"][name]
    if released["arguments"] is not None and name != "testbed:Scenario":  # its keys are its members
        assert_callable_as_before(released["arguments"], now["arguments"])
    for member, arguments in released.get("members", {}).items():
        assert member in now["members"]
        if arguments is not None:
            assert_callable_as_before(arguments, now["members"][member])


def test_released_objects_keep_the_attributes_that_they_set():
    objects = feeders.Feeder(feeders.ieee33()), microgrids.Operation(microgrids.Microgrid("a", 1.0, np.ones(2)))
    for thing in objects:
        assert [name for name in SET_BY_INIT[type(thing).__name__].split() if not hasattr(thing, name)] == []


@pytest.mark.parametrize("release", RELEASES)
def test_released_commands_keep_their_flags(release, today):
    for command, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= set(today["flags"][command])


def test_released_scenario_keys_stay(today):
    assert set(RELEASES["v2"]["keys"]) - set(today["keys"]) == set()
