"""The report's tables, words and map, on a small feeder whose names are not its numbers."""

import dataclasses
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.report.figures.diagram import bus_values, one_line
from testbed.report.figures.flows import branch_losses
from testbed.report.figures.sketch import reach, sketch
from testbed.report.figures.voltage_colours import classes
from testbed.report.headings import heading
from testbed.report.names import Names
from testbed.report.page import render
from testbed.report.sections import limits, losses
from testbed.report.sections.events import events
from testbed.report.sections.standards import standards
from testbed.report.sections.voltage import worst_buses
from testbed.report.verdict import closing_summary
from testbed.results.step_tables import HeldTable
from testbed.studies.findings import Findings
from tests.networks import empty_network
from tests.scenarios import scenario

POINTS = [(100, 0), (100, 0), (300, 0), (300, 400)]


@pytest.fixture(scope="module")
def village():
    """Its own PV lifts the far bus over its band. It runs for one day of January and two of February."""
    net = empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], name=["Grid", "Bus 3", "Pole", "Pole"], geodata=POINTS)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2, 1], [2, 3, 3], 0.4, "NAYY 4x150 SE", name=["<b>Main</b>", None, "Ring"])
    net.line.loc[2, "in_service"] = False
    pp.create_loads(net, [2, 3, 3], 0.002)
    pp.create_sgen(net, 3, 0.11)
    time = {"start": "2024-01-31", "steps": 3, "step_minutes": 1440}
    band = [{"vn_kv": 0.4, "v_min_pu": 0.9, "v_max_pu": 1.1}]
    return testbed.run({**scenario(time=time, source=net, band=band, loss_price_per_kwh=0.1), "currency": "EUR"})


def test_elements_go_by_their_names(village):
    names = Names(village)
    assert [names.bus(bus) for bus in (0, 1, 3)] == ['bus "Grid"', '"Bus 3"', 'bus "Pole, no. 3"']
    assert names.bound("bus 1 v_max") == 'high voltage at "Bus 3"'
    assert names.bound("bus 0.2 v_min") == 'low voltage at bus "Grid", phase 2'
    assert names.bound("line 0 (1-2)") == 'the rating of line "<b>Main</b>"'
    assert names.branch("trafo 0 (0-1)") == "transformer 0 (Grid to Bus 3)"

    buses = village.buses.assign(name=["3", "0", "1", "2"])
    opendss = dataclasses.replace(village, buses=buses, summary=village.summary | {"from_opendss": True})
    assert Names(opendss).bus_of("bus 3.1.2 v_min") == 0


def test_a_leg_of_a_service_is_not_called_a_phase(village):
    on_phase_3 = village.buses.assign(phase1_min_pu=np.nan, phase2_min_pu=np.nan, phase3_min_pu=1.0)
    names = Names(dataclasses.replace(village, buses=on_phase_3))
    assert names.bound("bus 0.2 v_min").endswith("node 2") and names.bound("bus 0.3 v_min").endswith("phase 3")


def test_a_long_name_fits_beside_its_bar(village):
    branches = village.branches.assign(name="transformer.tr(r:p12udt8167-p12udt8167lv)")
    figure = branch_losses(dataclasses.replace(village, branches=branches))
    figure.draw_without_rendering()
    assert min(label.get_window_extent().x0 for label in figure.axes[0].get_yticklabels()) > 0


def test_words_fit_a_feeder_with_its_own_pv_and_no_sites(village):
    assert list(events(village, 8)[0].iloc[0])[-2:] == ['bus "Pole, no. 3"', "Feeder's own generation"]
    assert "1 of 4 buses, with 2 of the 3 customers, for up to 72 h" in closing_summary(village)
    page = render(village)
    assert "<b>Main" not in page
    assert "0.9 to 1.1 pu at 3 buses of 0.4 kV; 0.95 to 1.05 pu at 1 bus of 20 kV" in page
    assert not re.search(r"every site|the sites|\bnan\b", page)


def test_each_bus_is_judged_by_its_own_band_and_the_source_is_not_ranked(village):
    assert list(worst_buses(village, 10)["Number in the tables"]) == [3]  # bus 2 is its neighbour
    assert list(classes(village, np.full(2, 1.08), np.full(2, 1.08), pd.Index([0, 1]))) == [3, 2]


def test_the_tables_of_losses_add_up(village):
    total_kwh = village.summary["loss_kwh"]
    equipment, months = losses.by_equipment(village), losses.by_month(village)
    assert list(equipment.Equipment + equipment["Voltage (kV)"]) == ["Transformers20/0.4", "Lines0.4", "All"]
    assert equipment["Losses (kWh)"][:2].sum() == pytest.approx(total_kwh)
    assert list(months.index) == ["Jan 2024", "Feb 2024"]
    assert list(months["Cost (EUR)"]) == pytest.approx([0.1 * total_kwh / 3, 0.2 * total_kwh / 3])
    assert list(months["Delivered (kWh)"]) == pytest.approx([6 * 24, 6 * 48], rel=1e-4)


def test_the_map_has_the_networks_coordinates_and_its_open_ties(village):
    drawn = sketch(village)
    assert drawn.at([0, 1, 2, 3]).tolist() == [list(point) for point in POINTS]
    assert [link.ends for link in drawn.links if link.is_open] == [(1, 3)]
    assert 'highest: bus "Pole, no. 3"' in [text.get_text() for text in one_line(village).axes[0].texts]

    unplaced = village.buses.assign(x=[100, 100, 300, np.nan])
    assert sketch(dataclasses.replace(village, buses=unplaced)).places[3] == POINTS[2]


@pytest.mark.parametrize("values", [[5, np.inf, np.nan], [0, 0, 0], [np.nan] * 3, [1, 10, 1e4]])
def test_any_values_can_be_drawn_on_the_feeder(village, values):
    figure = bus_values(village, pd.Series(values, [1, 2, 3]), "Firm (kW)")
    told = [text for text, *_ in figure.targets_on_grid() if "Firm (kW)" in text]
    assert len(told) == np.count_nonzero(~np.isnan(values))
    assert len(np.unique(figure.axes[0].collections[0].get_facecolors(), axis=0)) == 1 + pd.Series(values).nunique()


def test_who_loses_gives_the_range_and_no_km_without_lengths():
    pv = {"tariff": {"sell_per_kwh": 0.1}, "export_max_kw": 50}
    result = testbed.run(scenario(pv | {"pv_kw": 100}, pv | {"pv_kw": 10, "bus": 3}, steps=1, load_scale=0.3))
    assert 'from 0.0% to 50.0% of it; the median is 25.0%, and "MG1"' in limits.who_loses(result)
    assert "all of it at the sites' own connection ratings" in limits.curtailment_in_words(result)
    along, label = reach(result)
    assert (along[18], label) == (17, "Branches from the source")
    assert sum(link.is_open for link in sketch(result).links) == 5


@pytest.mark.parametrize(("steps", "outcome"), [(8, "Met"), (9, "Not met")])  # 5% of a week is 8.4 hours
def test_the_standards_judge_unbalance_and_every_phase(village, steps, outcome):
    feeder = pd.DataFrame({"converged": True, "unbalance_max_pct": np.where(np.arange(336) < steps, 2.5, 1.0)})
    feeder["unbalance_max_bus"] = 3
    buses = village.buses.assign(v_min_pu=[0.97, 1, 1, 1], v_max_pu=1.04)
    changed = dataclasses.replace(
        village,
        summary=village.summary | {"model": "unbalanced", "steps": 336, "step_hours": 1.0},
        feeder=feeder,
        buses=buses,
        _voltages=HeldTable(pd.DataFrame(1.04, feeder.index, buses.index), 336),
    )
    assert list(standards(changed).Outcome) == ["Not met at 1 of 4 buses", "Met", "Met", outcome]


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("loss_change_pct", "Change in losses (%)"),
        ("v_min_pu", "Lowest voltage (pu)"),
        ("cut_off_kw", "Cut off (kW)"),
        ("bare_loss_kwh", "Losses without sites (kWh)"),
        ("net_cost", "Net cost (EUR)"),
        ("cost_per_kwh", "Cost per kWh (EUR)"),
        ("dms.policy", "dms.policy"),
    ],
)
def test_a_heading_is_words_with_a_unit(column, words):
    assert heading(column, "EUR") == words


def test_a_studys_page_leaves_out_what_says_nothing(tmp_path):
    variants = pd.DataFrame({"loss_kwh": [1.0, 0], "failed_steps": 0, "loss_cost": np.nan}, ["my_plan", "b"])
    tables = {"variants": variants, "by_site": pd.DataFrame({"my_plan": [1.0]}), "changes": pd.DataFrame()}
    page = (Findings("T", ["A"], tables).save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    assert re.findall("<th [^>]*>(.*?)</th>", page.replace("<wbr>", "")) == ["", "Losses (kWh)", "my_plan"]
    assert re.findall("<h2>(.*?)</h2>", page) == ["Variants", "By site"]
    assert "Zero throughout: Steps with no solution." in page
    assert "failed_steps" in (tmp_path / "out" / "variants.csv").read_text()
