"""The sentences that answer a study claim no more than its figures show."""

import dataclasses
import re

import numpy as np
import pytest
from matplotlib.colors import to_hex

import testbed
from testbed.cli import main
from testbed.report.figures.voltage_colours import colours
from testbed.report.verdict import _figures
from tests.circuits import written
from tests.networks import network
from tests.scenarios import scenario


def test_hosting_names_the_buses_without_a_limit():
    net = network("ieee33")
    net.line.loc[net.line.index[0], "length_km"] *= 1e-4
    answer = " ".join(testbed.hosting(scenario(source=net), buses=[2, 18, 33], profile=1.0).answer)
    assert "Of those with a limit, bus 33 takes the most" in answer
    assert 'no limit, shown as "inf", at bus 2.' in answer
    assert "only voltage limits" in answer


def test_hosting_takes_bus_numbers_joined_by_commas(small, tmp_path, capsys):
    main(["hosting", str(small), "--buses", "17,32", "--out", str(tmp_path / "out")])
    assert "Bus 32 takes the most" in capsys.readouterr().out


def test_a_comparison_names_no_single_winner_of_a_tie_or_of_unlike_studies():
    short, long = (testbed.run(scenario({"load_kw": 5}, steps=steps, load_scale=0.3)) for steps in (2, 3))
    assert '"a" and "b" tie' in testbed.compare({"a": short, "b": short}).answer[0]
    assert "least" not in " ".join(testbed.compare({"a": short, "b": long}).answer)


@pytest.mark.parametrize("price", [-0.1, 0.1])
def test_curtailment_at_negative_prices_is_not_laid_on_the_feeder(price):
    site = {"pv_kw": 50, "export_max_kw": 20, "tariff": {"buy_per_kwh": 0.2, "sell_per_kwh": price}}
    summary = testbed.run(scenario(site, load_scale=0.3)).summary
    assert summary["microgrids"]["MG1"]["curtailed_kwh"] == pytest.approx(150 if price < 0 else 90)
    assert any("by choice" in note for note in summary["notes"]) == (price < 0)


def test_no_losses_are_stated_without_a_power_flow():
    assert ("Losses", "none solved") in [figure[:2] for figure in _figures(testbed.run(scenario(load_scale=20)))]


def test_nominal_voltage_is_neutral_in_a_lopsided_band():
    even, lopsided = (testbed.run(scenario(v_min_pu=floor)) for floor in (0.95, 0.9))
    assert len({to_hex(colours(result, np.ones(1), np.ones(1))[0]) for result in (even, lopsided)}) == 1


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_step_in_a_clock_change_needs_its_offset(day):
    result = testbed.run(scenario(time={"start": day, "steps": 12, "step_minutes": 30, "timezone": "Europe/Berlin"}))
    with pytest.raises(testbed.InputError, match="add its offset"):
        result.network_at(f"{day} 02:30")
    assert len(result.network_at(f"{day} 02:30+01:00").bus) == 33
    assert len(result.read_voltages(None, f"{day} 02:30")) == (8 if "03-31" in day else 7)


def test_slips_get_the_right_remedy(small, tmp_path):
    with pytest.raises(testbed.InputError, match="America/Los_Angeles"):
        testbed.load_scenario(small, {"time.timezone": "PST"})
    with pytest.raises(testbed.InputError, match="FIRST:LAST:STEP"):
        testbed.sweep(small, grid={"feeder.load_scale": "0:2"})
    with pytest.raises(testbed.InputError, match=r"end in \.xlsx"):
        testbed.run(small).to_excel(tmp_path / "old.xls")


def test_the_margin_that_limits_keep_is_not_offered_as_capacity():
    sunny = {"bus": 18, "pv_kw": 5000}
    held = testbed.hosting(scenario(sunny, steps=1, load_scale=0.3), buses=[2, 18], profile=1.0)
    assert held.table.firm_kw.tolist() == [0, 0] and "stand at their limits for 1 h" in " ".join(held.answer)
    capped = testbed.hosting(scenario(sunny | {"export_max_kw": 300}, steps=1, load_scale=0.3), buses=[18], profile=1.0)
    assert capped.table.firm_kw[18] > 100 and "stand at their limits" not in " ".join(capped.answer)


def test_the_kinds_of_limit_are_not_ranked_without_sites():
    assert testbed.compare(scenario(steps=1)).answer[0].startswith("The scenario has no sites")


@pytest.mark.parametrize("study", ["hosting", "outages", "switching", "connect"])
def test_a_page_calls_buses_and_branches_by_their_names(study, tmp_path):
    net = network("cigre_mv")
    net.bus["name"], net.line["name"] = (
        [f"<i>Town {bus}" for bus in net.bus.index],
        [f"<i>Way {n}" for n in net.line.index],
    )
    own = scenario({"bus": 11, "pv_kw": 3000 if study != "connect" else 9000}, steps=1, source=net, load_scale=0.5)
    found = getattr(testbed, study)(own, **{"connect": {"site": "MG1"}, "hosting": {"profile": 1.0}}.get(study, {}))
    page = (found.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    assert re.search(r"<td[^>]*>[^<]*&lt;i&gt;(Town|Way)", page) and "<i>" not in page
    assert not re.search(r"v_m(in|ax)\b|line \d+ \(\d+-\d+\)", page)


def test_a_comparison_says_when_loading_was_not_checked():
    found = testbed.compare(scenario(load_scale=0.3), {"light": {}, "heavy": {"feeder.load_scale": 0.4}})
    assert found.answer[: found.lead_lines] == [
        'Of those that keep the voltage within its band, "light" loses least.',
        "No rating is given for the lines, so their loading was not checked.",
    ]


def one_line_circuit(name, line, bus):
    elements = f"New Line.{line} bus1=sourcebus bus2={bus}\nNew Load.a bus1={bus} kv=11"
    return f"New Circuit.{name} basekv=11\n{elements}\nSet voltagebases=[11]\nCalcv\n"


def test_master_files_are_told_apart_by_their_circuits(tmp_path):
    results = {}
    for name in ("North", "South"):
        master = tmp_path / name / "Master.dss"
        master.parent.mkdir()
        master.write_text(one_line_circuit(name, "a", "b"))
        results[name] = testbed.run(scenario(source=str(master)))
    north = results["North"]
    assert north.summary["feeder"] == "North (Master.dss)"
    assert "differ in their feeder" in testbed.compare(results).answer[0]

    as_released = dataclasses.replace(north, summary=north.summary | {"feeder": "Master.dss"})
    assert "tie" in testbed.compare({"now": north, "then": as_released}).answer[0]


def test_switching_says_once_that_there_is_no_tie():
    assert " ".join(testbed.switching(scenario(source="dc21", steps=1)).answer).count("no tie") == 1


def test_an_outage_leaves_long_bus_names_out_of_its_answer():
    source = written(one_line_circuit("c", "l(r:p12udt1277-p12udt1557)", "p12udt1277-p12udt1557xx"))
    found = testbed.outages(scenario(source=str(source), steps=1))
    assert found.answer[1].startswith("That is line.l(r:p12udt1277-p12udt1557): it cuts off")
    assert "sourcebus" in found.table.index[0]


def test_a_comparison_says_when_the_cheapest_leaves_cars_uncharged():
    car = {"energy_kwh": 60, "power_kw": 10, "arrival": "00:00:00", "departure": "07:00:00", "soc_arrival": 0.2}
    site = {"ev": [car], "control": "self_consumption", "tariff": {"buy_per_kwh": 0.2}}
    variants = {"free": {}, "held": {"microgrid.MG1.import_max_kw": 4}}
    answer = testbed.compare(scenario(site, load_scale=0.3), variants).answer
    assert '"held" costs the sites least' in answer[0]
    assert answer[2].startswith('The cars get 18 kWh less under "held" than under "free"')


RATED_TRANSFORMER = """
New Circuit.c basekv=11
New Transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Line.l bus1=lv bus2=h r1=0.3 x1=0.08 r0=0.3 x0=0.08 length=0.1 units=km
New Load.x bus1=h kv=0.4 kw=20
Set voltagebases=[11 0.4]
Calcv
"""


@pytest.mark.parametrize(
    ("study", "arguments"),
    [("hosting", {"profile": 1.0}), ("switching", {}), ("sweep", {"grid": {"feeder.load_scale": [1, 2]}, "jobs": 1})],
)
def test_a_rated_transformer_does_not_hide_unrated_lines(study, arguments):
    found = getattr(testbed, study)(scenario(source=str(written(RATED_TRANSFORMER))), **arguments)
    assert re.search("lines.*, so their loading was not checked", " ".join(found.answer))


def test_a_comparison_with_unrated_lines_claims_only_what_was_checked():
    own = scenario(source=str(written(RATED_TRANSFORMER)))
    answer = testbed.compare(own, {"light": {}, "heavy": {"feeder.load_scale": 2}}).answer
    assert answer[0].startswith("Of those that keep the voltage within its band and break no known rating,")
    assert answer[2].startswith("light: within limits, lines not checked;")


def test_hosting_says_how_to_leave_out_placed_sites():
    own = scenario(steps=1, load_scale=0.3) | {"sites": {"place": [{"share": 0.1, "pv_kw": 5}]}}
    answer = " ".join(testbed.hosting(own, buses=[18], profile=1.0).answer)
    keys = {key: [] for key in re.findall(r"(\S+) = \[\]", answer)}
    assert not testbed.run(own, keys).summary["microgrids"]


def test_switching_names_todays_worst_violation_once():
    answer = " ".join(testbed.switching(scenario(source=str(written(RATED_TRANSFORMER)), load_scale=12)).answer)
    assert answer.count("transformer.t") == 1
