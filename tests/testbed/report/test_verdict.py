import os
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest

import testbed
from testbed.report.sections.events import events
from testbed.report.sections.voltage import worst_buses
from testbed.report.verdict import closing_summary, verdict
from tests.networks import empty_network
from tests.scenarios import scenario

ROOT = Path(__file__).parents[3]
STREET = ROOT / "tests/fixtures/v2.dss"  # of its two lines, "tail" has no rating


def street(tmp_path, *edits, sites=None, **feeder):
    text = STREET.read_text()
    for old, new in edits:
        text = text.replace(old, new)
    (tmp_path / "street.dss").write_text(text)
    study = scenario(steps=2, dms={"policy": "none"}, source=tmp_path / "street.dss", load_scale=0.3, **feeder)
    return testbed.run(study | ({"sites": sites} if sites else {}))


def test_figures_come_first_and_only_routine_notes_are_folded(tmp_path):
    result = street(tmp_path, ("kw=6", "status=fixed kw=1"), ("Calcvoltagebases", "Calcv\nNew Monitor.m Line.main"))
    *_, last_figure, _, note, folded = closing_summary(result).splitlines()
    assert last_figure.startswith("  Highest loading") and "status=fixed" in note
    assert folded == "The report ends with 3 routine notes on how the input was read."
    assert len(result.summary["notes"]) == 4


def test_the_verdict_claims_only_what_was_checked(tmp_path):
    no_ratings = verdict(testbed.run(scenario(load_scale=0.3)))
    assert no_ratings.headline == "Voltage stays within its band in all 3 steps, but loading was not checked."
    no_lines = verdict(street(tmp_path, (" normamps=90", "")))
    assert no_lines.headline.endswith("no rating is broken, but the lines were not checked.")
    assert "No rating is given for the 2 lines" in no_lines.details[0]


@pytest.mark.parametrize(("rated", "left"), [(["main"], 1), (["main", "tail"], 0)])
def test_lines_that_the_scenario_rates_are_not_called_unrated(tmp_path, rated, left):
    result = street(tmp_path, (" normamps=90", ""), line=[{"name": rated, "rating_a": 80}])
    assert [note[:16] for note in result.summary["notes"] if "unrated" in note] == ["1 of the 2 lines"] * left
    assert verdict(result).headline == "The feeder stays within its limits in all 2 steps."
    assert closing_summary(result).count("No rating is given for 1 of the 2 lines") == left


def test_sites_that_are_cut_off_are_customers_of_their_own_bus(tmp_path):
    opened = [{"name": "tail", "in_service": False}]
    result = street(tmp_path, line=opened, sites={"place": [{"share": 1}]})
    by_name = result.buses.set_index("name")
    assert by_name.customers.to_dict() == {"sourcebus": 0, "lv": 0, "mid": 1, "end": 2}
    assert by_name.customers_cut_off["end"] == 2
    assert "Cut off: 2 of the 3 customers." in verdict(result).details
    assert "shed" not in closing_summary(result)


def test_an_overloaded_first_winding_affects_the_other_two_but_not_its_own_bus():
    net = empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["sn_hv_mva"] = 30.0
    pp.create_loads(net, [0, 1, 2], 17)
    result = testbed.run(scenario(steps=1, source=net, v_min_pu=0.8))
    assert list(result.branches.overloaded_steps) == [1, 0, 0]
    assert "Behind an overload at some time: 2 of the 3 customers." in verdict(result).details


def test_the_worst_buses_are_the_ends_of_the_laterals_and_have_customers():
    """Baran and Wu's feeder has a main line that ends at bus 18, and laterals that end at 33, 25 and 22."""
    result = testbed.run(scenario(steps=1))
    assert list(worst_buses(result, 10).Bus) == ["18", "33", "25", "22"]
    result.buses.loc[[17, 18], "customers"] = 0
    assert list(worst_buses(result, 10).Bus) == ["16", "33", "25", "22"]


def test_a_depot_is_not_curtailed():
    depot = scenario({"name": "Depot", "load_kw": 2000}, steps=1, load_scale=0.3)
    found = testbed.compare(depot, {"joint": {}, "none": {"dms.policy": "none"}})
    words = closing_summary(testbed.run(depot))
    assert '"Depot" went beyond its limits' in words
    assert "curtail" not in f"{words} {found.answer}".lower()


@pytest.mark.parametrize(("command", "status"), [("examples", 0), ("run nothing.toml", 2)])
def test_a_closed_pipe_is_no_error(command, status):
    reader, writer = os.pipe()
    os.close(reader)
    errors = writer if status else subprocess.PIPE
    done = subprocess.run([sys.executable, "-m", "testbed", *command.split()], stdout=writer, stderr=errors, cwd=ROOT)
    os.close(writer)
    assert (done.returncode, done.stderr or b"") == (status, b"")


def test_a_phase_that_another_lifts_is_not_laid_to_the_source(tmp_path):
    circuit = """
    New Circuit.c basekv=0.4 pu=1.03
    New Line.l bus1=sourcebus bus2=h r1=0.3 x1=0.08 r0=1.5 x0=0.4 length=0.3 units=km
    New Load.x bus1=h.1 phases=1 kv=0.23 kw=25 pf=1
    Set voltagebases=[0.4]
    Calcv
    """
    (tmp_path / "c.dss").write_text(circuit)
    table, _ = events(testbed.run(scenario(source=tmp_path / "c.dss")), 8)
    assert table.set_index("What")["Main cause"]["High voltage"] == "Unbalanced load"


@pytest.mark.parametrize(("count", "is_named"), [(2, True), (20, False)])
def test_the_map_names_sites_only_if_they_are_few_even_at_one_bus(count, is_named):
    figure = testbed.report.one_line(testbed.run(scenario(*[{}] * count, steps=1, dms={"policy": "none"})))
    assert any(text.get_text().startswith("MG1") for text in figure.axes[0].texts) == is_named
