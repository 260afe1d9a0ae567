from datetime import time

import numpy as np
import pytest

import testbed
from testbed.building.study import prepare

BASE = {
    "time": {"start": "2024-03-13", "days": 2, "step_minutes": 30},
    "feeder": {"source": "ieee33"},
    "dms": {"policy": "none"},
}
CAR = {"energy_kwh": 60, "power_kw": 7, "arrival": time(18), "departure": time(7), "soc_arrival": 0.5}
PLACE = {"share": 0.5, "pv_kw": {"profile": "pv_a", "scale": 6}, "inverter": {"kva": 6}, "ev": [CAR]}
SPREAD = {"pv_kw": {"scale": 3}, "inverter.kva": 3, "ev": {"arrival": 2, "soc_arrival": 0.3}}
LOG = """charger,plug in,plug out,Energy (kWh)
A,2024-03-12 22:00,2024-03-13 06:00,30
A,2024-03-13 08:10,2024-03-13 12:00,11
B,2024-03-13 09:00,2024-03-13 17:00,20
A,2024-03-13 12:10,2024-03-13 15:00,5
B,2024-03-14 18:00,2024-03-14 23:00,14
"""


def placed(**table):
    sites = prepare(testbed.load_scenario(BASE | {"sites": {"place": [table]}})).scenario.microgrid
    return {site.name: site for site in sites}


def test_each_customer_draws_its_own_values_and_keeps_them_as_the_share_grows():
    some, every = placed(**PLACE, spread=SPREAD), placed(**PLACE | {"share": 1.0}, spread=SPREAD)
    assert some.keys() == placed(**PLACE).keys()
    assert some == {name: every[name] for name in some}
    sizes = np.array([site.pv_kw.scale for site in every.values()])
    assert 3 <= sizes.min() < 4 < 8 < sizes.max() <= 9
    assert [site.inverter.kva for site in every.values()] == sizes.tolist()
    arrivals = [site.ev[0].arrival for site in every.values()]
    assert time(16) <= min(arrivals) < time(17) < time(19) < max(arrivals) <= time(20)
    assert abs(np.corrcoef(sizes, [site.ev[0].soc_arrival for site in every.values()])[0, 1]) < 0.5


@pytest.mark.parametrize(
    ("spread", "message"),
    [
        ({"pv_kw.scale": 7}, "wider than its value"),
        ({"pv_kw": 1}, "write pv_kw.scale"),
        ({"ev.arival": 1}, 'did you mean "arrival"'),
        ({"battery.power_kw": 1}, "no value in this table"),
        ({"ev.soc_departure": 0.1}, "not valid"),
        ({"ev.arrival": 30}, "could pass its departure"),
    ],
)
def test_a_spread_that_cannot_be_drawn_is_refused(spread, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.load_scenario(BASE | {"sites": {"place": [PLACE | {"spread": spread}]}})


def test_a_sites_cars_take_the_logs_energy_while_they_are_plugged_in(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    site = {"name": "Depot", "bus": 5, "ev_sessions": {"file": tmp_path / "log.csv", "power_kw": 7}}
    result = testbed.run(BASE | {"microgrid": [site]})
    kwh = result.microgrids.ev_kw / 2
    assert [
        kwh["2024-03-13 08:00":"2024-03-13 16:30"].sum(),
        kwh["2024-03-14 18:00":"2024-03-14 22:30"].sum(),
        kwh.sum(),
    ] == pytest.approx([36, 14, 50], abs=1e-3)
    assert "log.csv: sessions that began before the study are left out: 1" in result.summary["notes"]


def test_placed_customers_are_dealt_a_charger_each(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    log = {"file": tmp_path / "log.csv", "power_kw": 7, "charger_column": "charger"}
    result = testbed.run(BASE | {"sites": {"place": [{"share": 2 / 32, "ev_sessions": log}]}})
    assert sorted(result.microgrids.groupby("microgrid").ev_kw.sum() / 2) == pytest.approx([16, 34], abs=1e-3)
