"""The standards judge volts, whatever the network's base; and no percentage is taken of next to nothing."""

import dataclasses

import pandapower as pp
import pytest

import testbed
from testbed.report.sections.standards import standards
from testbed.report.verdict import closing_summary
from tests.circuits import written
from tests.networks import empty_network
from tests.scenarios import scenario

WEEK = {"start": "2023-01-01", "days": 7, "step_minutes": 60}
HIGH_BASE = """
New Circuit.c basekv=11
New Transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.433] kvas=[200 200] xhl=4
New Line.l bus1=lv bus2=h r1=0.45 x1=0.3 r0=0.45 x0=0.3 length=0.6 units=km normamps=200
New Load.x bus1=h kv=0.415 kw=1
Set voltagebases=[11 0.433]
Calcv
"""


def held_at(volts, base_kv):
    """A week of a feeder with no load, whose phases are `volts` above the neutral."""
    net = empty_network()
    source, end = pp.create_buses(net, 2, base_kv)
    pp.create_ext_grid(net, source, volts * 3**0.5 / (1000 * base_kv))
    pp.create_line_from_parameters(net, source, end, 0.1, 0.3, 0.1, 0, 0.2)
    return scenario(time=WEEK, source=net, dms={"policy": "none"})


def test_260_volts_all_week_meets_no_standard():
    own = scenario({"bus": "h", "pv_kw": 30}, time=WEEK, source=str(written(HIGH_BASE)), dms={"policy": "none"})
    result = testbed.run(own)
    assert result.summary["v_max_pu"] * 433 / 3**0.5 == pytest.approx(260, abs=1)
    table = standards(result)
    assert table.Outcome.tolist() == ["Not met at 1 of 3 buses"] * 3 + ["Met"]
    assert "at 0.433 kV, where 1 pu is 230 V" in table["Range (pu)"][2]


@pytest.mark.parametrize(
    ("volts", "base_kv", "range_a", "en_50160"),
    [
        (252.5, 0.4, "Not met", "Met"),  # EN 50160 ends at 253 V
        (253.5, 0.4, "Not met", "Not met"),
        (253.5, 0.416, "Not met", "Not met"),
        (208, 0.433, "Not met", "Met"),  # and begins at 207 V
        (206, 0.38, "Not met", "Not met"),
        (240 / 3**0.5, 0.22, "Not met", "Met"),  # three wires
        (127, 0.22, "Not met", "Met"),  # range A is 114 to 126 V
        (120, 0.22, "Met", "Met"),
        (118, 0.208, "Met", "Not judged at 0.208 kV"),
        (260, 0.46, "Not met", "Not judged at 0.46 kV"),  # and 263 to 291 V
        (277, 0.48, "Met", "Not judged at 0.48 kV"),
    ],
)
def test_the_nominal_voltage_is_the_standards(volts, base_kv, range_a, en_50160):
    outcomes = standards(testbed.run(held_at(volts, base_kv))).Outcome
    assert (outcomes[0][: len(range_a)], outcomes[2][: len(en_50160)]) == (range_a, en_50160)


def test_a_high_phase_does_not_hide_a_low_one():
    """One phase stays at 1.09 pu, which is further from the middle of this band than another's 0.89 pu."""
    own = held_at(1.09 * 230, 0.23 * 3**0.5)
    own["feeder"] |= {"v_min_pu": 0.85, "v_max_pu": 1.1}
    result = testbed.run(own)
    summary, buses = result.summary | {"model": "unbalanced"}, result.buses.assign(v_min_pu=[1.09, 0.89])
    assert standards(dataclasses.replace(result, summary=summary)).Outcome[2] == "Met"
    assert standards(dataclasses.replace(result, summary=summary, buses=buses)).Outcome[2].startswith("Not shown at 1")


def test_a_time_inside_that_one_phase_may_hide_is_given_as_an_upper_bound():
    """One phase is over 253 V all week, but the table of voltages holds another, further from the band's middle."""
    own = held_at(230, 0.23 * 3**0.5)
    own["feeder"] |= {"v_min_pu": 0.98, "v_max_pu": 1.15}
    result = testbed.run(own)
    summary, buses = result.summary | {"model": "unbalanced"}, result.buses.assign(v_max_pu=[1.0, 1.11])
    worst = standards(dataclasses.replace(result, summary=summary, buses=buses))["Worst bus"][2]
    assert worst == "Bus 1: 0.85 to 1.1 for at most 99.4% of the study"


@pytest.mark.parametrize("load_scale", [0, 1e-7, 1e-3])
def test_no_percentage_against_a_feeder_that_loses_next_to_nothing(load_scale):
    result = testbed.run(scenario({"load_kw": 300}, load_scale=load_scale, dms={"policy": "none"}))
    losses = next(line for line in closing_summary(result).splitlines() if "Losses" in line)
    assert "; against 0" in losses
    compared = testbed.compare({"one": result, "other": result})
    assert compared.table.loss_change_pct.isna().all()
    assert "%)" not in " ".join(compared.answer)
