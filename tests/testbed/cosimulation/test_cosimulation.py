"""Stepping and external sites, against the whole run in one process."""

import os
import signal
import sys

import numpy as np
import pandas as pd
import pytest

import testbed

STEPS = 12
BATTERY = {"energy_kwh": 1000, "power_kw": 400, "charge_efficiency": 0.95}
FAKE = """
import json, os, sys
from testbed.cosimulation.channel import SITE, Channel
channel, replies, text = Channel(SITE, int(sys.argv[1])), json.loads(sys.argv[2]), ""
channel.send("ready")
while True:
    text += channel.receive() or ""
    if text.endswith("}"):
        message, text = json.loads(text), ""
        if "done" in message:
            break
        usual = json.dumps({"step": message["step"], "grid_kw": len(message["p_max_kw"]) / 100})
        for reply in replies.get(str(message["step"]), [usual]):
            channel.send(reply)
channel.close()
"""


def study(dms=None, time=None, **keys):
    tariff = {"buy_per_kwh": {"daily": [0.1, 0.3, 0.05, 0.4]}, "sell_per_kwh": 0.04}
    site = {"load_kw": 90, "pv_kw": {"daily": [0, 900, 2500, 0]}, "battery": BATTERY, "tariff": tariff}
    first = {"name": "A", "bus": 18, "fallback_import_kw": 20, "fallback_export_kw": 50, **site, **keys}
    return {
        "time": {"start": "2016-06-06T00:00:00", "steps": STEPS, "step_minutes": 120, **(time or {})},
        "feeder": {"source": "ieee33", "load_scale": 0.4},
        "dms": dms or {},
        "microgrid": [{key: v for key, v in first.items() if v is not None}, {"name": "B", "bus": 33, **site}],
    }


def rows(result):
    return result.microgrids.query("microgrid == 'A'")


def fake(replies="{}", **keys):
    return {"command": ["{python}", "-c", FAKE, "{port}", replies], **keys}


def assert_same(found, expected, but=()):
    columns = expected.microgrids.columns.drop(list(but))
    pd.testing.assert_frame_equal(found.microgrids[columns], expected.microgrids[columns], rtol=0, atol=1e-6)
    pd.testing.assert_frame_equal(found.voltages, expected.voltages, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "dms",
    [
        {},
        {"share": "requested"},
        *({"policy": policy} for policy in ("independent", "static", "none", "active", "forecast")),
    ],
)
def test_stepping_equals_a_whole_run_and_observes_its_tables(dms):
    scenario = study(dms, link_lost=[{"start": "2016-06-06T08:00:00", "end": "2016-06-06T12:00:00"}])
    whole, simulation = testbed.run(scenario), testbed.Simulation(scenario)
    simulation.step({"A": 5.0})
    seen = [simulation.reset()]
    while not seen[-1].done:
        seen.append(simulation.step())
    assert_same(simulation.result(), whole)
    assert simulation.result().summary == whole.summary
    assert [one.time for one in seen[:-1]] == list(whole.feeder.index)
    assert np.allclose([one.p_max_kw["A"][0] for one in seen[:-1]], rows(whole).p_max_kw.fillna(np.inf))
    assert np.allclose([(one.grid_kw["A"], one.soc["A"]) for one in seen[1:]], rows(whole)[["grid_kw", "soc"]])
    assert np.allclose([one.vm_pu for one in seen[1:]], whole.voltages, rtol=0, atol=1e-8)
    with pytest.raises(testbed.InputError, match="has ended"):
        simulation.step()


def test_a_given_exchange_acts_as_that_load_would():
    simulation = testbed.Simulation(study(battery=None, pv_kw=0))
    for _ in range(STEPS):
        simulation.step({"A": 130})
    result = simulation.result()
    assert_same(result, testbed.run(study(battery=None, pv_kw=0, load_kw=130)), but=["load_kw"])
    assert np.allclose(rows(result).unexplained_kw, 40) and np.isnan(result.limits_cost["A"])


@pytest.mark.parametrize("given", [{"C": 1}, {"A": np.nan}, {"A": "1"}, {"A": {"grid_kw": 1, "soc": 2}}, 3])
def test_a_bad_exchange_is_refused_and_runs_nothing(given):
    simulation = testbed.Simulation(study())
    with pytest.raises(testbed.InputError):
        simulation.step(given)
    assert simulation.observe().step == 0


def test_what_cannot_work_says_why(monkeypatch):
    with pytest.raises(testbed.InputError, match="choose another policy"):
        testbed.Simulation(study({"policy": "central"}))
    with pytest.raises(testbed.InputError, match="give a command"):
        testbed.run(study(external={}))
    with pytest.raises(testbed.InputError, match=r'"A": external: cannot start'):
        testbed.run(study(external={"command": ["./no-such-site"]}))
    monkeypatch.setitem(sys.modules, "helics", None)
    with pytest.raises(testbed.InputError, match=r'pip install -e "\.\[helics\]"'):
        testbed.run(study(external={"command": "built-in"}))


def test_a_site_in_its_own_process_equals_the_run_in_one(tmp_path):
    whole = testbed.run(study())
    whole.save(tmp_path / "whole")
    # The testbed's model of the site idles its battery, so only the process can give the right answer.
    command = ["{python}", "-m", "testbed", "site", str(tmp_path / "whole/scenario.json"), "--name=A", "--port={port}"]
    result = testbed.run(study(external={"command": command}, battery={**BATTERY, "power_kw": 1e-3}))
    assert set(rows(result).source) == {"reported"} and rows(result).battery_kw.abs().max() > 50
    assert_same(result, whole)
    assert np.allclose(rows(result).unexplained_kw, 0, atol=1e-6)


def test_killing_the_process_ends_in_the_fallback(tmp_path):
    with testbed.Simulation(study(external={"command": "built-in"})) as simulation:
        for step in range(STEPS):
            if step == 5:
                os.kill(simulation._stepper._remotes[0]._process.pid, signal.SIGTERM)
                simulation._stepper._remotes[0]._process.wait()
            simulation.step()
    result = simulation.result()
    assert list(rows(result).source) == ["reported"] * 5 + ["dead"] * 7
    assert_same(result, testbed.run(study(link_lost=[{"start": "2016-06-06T10:00:00", "end": "2016-06-07T00:00:00"}])))
    folder = result.save(tmp_path / "out")
    assert "fallback limits in 7 of the steps, first at step 5" in (folder / "report.html").read_text(encoding="utf-8")
    assert list(rows(testbed.load_result(folder)).source) == list(rows(result).source)


def test_late_and_nonsense_replies_get_the_fallback():
    replies = r"""{"1": [], "2": ["{\"step\": 1, \"grid_kw\": 9}", "{\"step\": 2, \"grid_kw\": 7}"], "3": ["what"],
        "5": ["{\"step\": 5, \"grid_kw\": NaN}"], "6": ["[1]"], "7": ["{\"step\": 7}"]}"""
    site = rows(testbed.run(study(external=fake(replies, reply_seconds=1))))
    expected = ["reported", "late", "reported", "invalid", "reported", *["invalid"] * 3, *["dropped"] * 4]
    assert list(site.source) == expected and site.grid_kw.iloc[2] == 7
    assert list(site.p_max_binding == "fallback") == list(site.p_min_kw == -50) == [s != "reported" for s in expected]


def test_a_long_horizon_arrives_whole():
    with testbed.Simulation(study(time={"steps": 1440, "step_minutes": 1}, external=fake())) as simulation:
        assert [simulation.step().grid_kw["A"] for _ in range(2)] == [14.40, 14.39]


@pytest.mark.parametrize("code", ["pass", "import time; time.sleep(60)"])
def test_a_site_that_never_joins_is_on_its_fallback_throughout(code):
    site = rows(testbed.run(study(external={"command": ["{python}", "-c", code], "join_seconds": 0.3})))
    assert set(site.source) == {"absent"} and set(site.p_max_kw) == {20}


def test_a_site_in_its_own_process_is_managed_actively_as_it_is_in_one():
    whole = testbed.run(study({"policy": "active"}))
    result = testbed.run(study({"policy": "active"}, external={"command": "built-in"}))
    assert set(rows(result).source) == {"reported"} and result.summary["violation_steps"] == 0
    assert result.microgrids.curtailed_kw.sum() == pytest.approx(whole.microgrids.curtailed_kw.sum(), rel=0.02)
    assert rows(result).limit_exceeded_kw.sum() == 0 < rows(result).curtailed_kw.sum()


@pytest.mark.parametrize("limit", ["p_min_kw", "p_max_kw"])
def test_under_active_a_driven_site_may_use_all_of_its_limits_once_it_has_left_its_model(limit):
    simulation = testbed.Simulation(study({"policy": "active"}, import_max_kw=600, export_max_kw=600))
    seen = simulation.step({"A": 1.0})
    while not seen.done:
        seen = simulation.step({"A": float(getattr(seen, limit)["A"][0])})
    assert simulation.result().summary["violation_steps"] == 0
