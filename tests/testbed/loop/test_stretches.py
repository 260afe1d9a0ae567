import numpy as np
import pandas as pd
import pytest

import testbed
from microgrids import Battery, Microgrid, Operation, Plan, QPController, Tariff
from testbed.api.result import as_result
from testbed.building.study import prepare
from testbed.errors import InputError
from testbed.loop import link, loop, recording
from testbed.report.figures.voltages import _period_extremes
from testbed.report.sections.standards import standards
from testbed.scenario import load_scenario

WINDOW = [{"start": "2016-06-06T10:00:00", "end": "2016-06-06T15:00:00"}]

CAR = {"energy_kwh": 60, "power_kw": 11, "arrival": "05:15", "departure": "13:00", "soc_arrival": 0.4}


class Late:
    """Reports a column of its own only from step 20."""

    def plan(self, horizon):
        return Plan(1.0, columns={"late": 1.0} if horizon.step >= 20 else {})


def study(policy="joint", steps=60):
    def site(name, bus, **more):
        return {
            "name": name,
            "bus": bus,
            "load_kw": {"profile": "homes", "scale": 10 * bus},
            "pv_kw": {"profile": "pv_a", "scale": 100 * bus},
            "battery": {"energy_kwh": 500, "power_kw": 200},
            "tariff": {"buy_per_kwh": {"daily": [0.1, 0.3, 0.2]}},
            "control": {"kind": "qp", "horizon_hours": 3},
            **more,
        }

    sites = [
        site("A", 18, islanded=WINDOW),
        site("B", 33, link_lost=WINDOW),
        site("C", 14, ignores_limits=True),
        site("D", 10, tariff={"buy_per_kwh": 0.1, "demand_per_kw_month": 5}),
        site("E", 5, control=Late()),
        site("F", 4, ev=[CAR], forecast={"load": "persistence"}, islanded=[{"hours": [9.1, 9.3]}]),
    ]
    time = {"start": "2016-06-06T00:00:00", "steps": steps, "step_minutes": 30, "timezone": "Europe/Berlin"}
    feeder = {"source": "ieee33", "load_scale": {"profile": "feeder", "scale": 0.5}}
    return {"time": time, "feeder": feeder, "dms": {"policy": policy}, "microgrid": sites}


def cut_up(monkeypatch, spooled=True):
    monkeypatch.setattr(recording, "_STRETCH_VALUES", 750)  # seven steps
    monkeypatch.setattr(recording, "MOST_HELD_VALUES", 0 if spooled else 10**9)
    monkeypatch.setattr("microgrids.operation.ledger._LEAST_GROWTH", 1)
    monkeypatch.setattr("testbed.results.data._BATCH_ROWS", 130)
    monkeypatch.setattr(link, "_THREADED_STEPS", 1)
    monkeypatch.setattr(link, "_THREADED_SITE_STEPS", 1)
    monkeypatch.setenv("TESTBED_THREADS", "3")


def assert_same(one, other):
    assert one.summary == other.summary
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], check_exact=True, check_freq=False, obj=name)


@pytest.mark.parametrize(("policy", "spooled"), [("joint", True), ("independent", False), ("static", True)])
def test_stretches_and_threads_change_nothing(monkeypatch, policy, spooled):
    monkeypatch.setenv("TESTBED_THREADS", "1")
    whole = testbed.run(study(policy))
    assert whole.limits_cost.any()
    cut_up(monkeypatch, spooled)
    if policy == "static":
        monkeypatch.setattr(loop, "_BLOCK_VALUES", 0)
        monkeypatch.setattr(loop, "_LEAST_BLOCK_STEPS", 11)
    cut = testbed.run(study(policy))
    assert_same(whole, cut)
    pd.testing.assert_frame_equal(standards(whole), standards(cut))
    low, _ = _period_extremes(cut, np.array([0, 10, 48]))
    np.testing.assert_array_equal(low[1], whole.voltages.iloc[10:48].min())


def test_a_loop_goes_on_after_a_result(monkeypatch):
    whole = testbed.run(study())
    cut_up(monkeypatch)
    stepped, early = loop.Loop(prepare(load_scenario(study()))), None
    for step in range(1, 61):
        stepped.advance(step)
        early = stepped.result(lambda *_: None) if step == 25 else early
    assert_same(whole, as_result(stepped.result(lambda *_: None)))
    pd.testing.assert_frame_equal(early.microgrids, whole.microgrids.iloc[:150])


def test_a_large_study_is_saved_as_parquet_and_read_in_parts(monkeypatch, tmp_path):
    whole = testbed.run(study())
    cut_up(monkeypatch)
    folder = testbed.run(study()).save(tmp_path / "large")
    assert {path.stem for path in folder.glob("*.parquet")} == {"microgrids", "voltages", "limits"}
    assert {path.stem for path in folder.glob("*.csv")} == {"sites", "buses", "branches", "feeder"}
    limits = pd.read_parquet(folder / "limits.parquet").set_index("microgrid")
    pd.testing.assert_frame_equal(limits, whole.limits, check_dtype=False)
    saved = testbed.load_result(folder)
    for result in (whole, saved):
        part = result.read_microgrids("B", "2016-06-06 02:30", 30)
        pd.testing.assert_frame_equal(part, whole.microgrids.query("microgrid == 'B'").iloc[5:30])
        part = result.read_voltages([18, 2], 13, 15)
        pd.testing.assert_frame_equal(part, whole.voltages.iloc[13:15][[18, 2]], check_freq=False)
        assert result.read_voltages(start=60).shape == (0, 33)
        with pytest.raises(InputError, match="no site 'Z'"):
            result.read_microgrids("Z")
    assert not {"microgrids", "voltages"} & set(vars(saved))

    (folder / "voltages.parquet").write_bytes(b"cut short")
    with pytest.raises(InputError, match="has changed since"):
        saved.read_voltages()
    with pytest.raises(InputError, match=r"voltages\.parquet.*damaged"):
        testbed.load_result(folder)


def test_a_large_study_needs_no_sites(monkeypatch, tmp_path):
    cut_up(monkeypatch)
    saved = testbed.load_result(testbed.run({**study(), "microgrid": []}).save(tmp_path / "bare"))
    assert (len(saved.microgrids), len(saved.limits), saved.voltages.shape) == (0, 0, (60, 33))


def test_sites_share_a_profile():
    first, second = prepare(load_scenario(study())).sites[:2]
    assert first.pv_kw.base is second.pv_kw.base
    np.testing.assert_allclose(np.asarray(first.pv_kw) * 33, np.asarray(second.pv_kw) * 18)


def test_a_compiled_request_is_the_general_one():
    class General(QPController):
        pass

    rng = np.random.default_rng(0)
    assets = (*rng.uniform(0, 50, (2, 30)), Battery(100, 30), Tariff(rng.uniform(0.1, 0.3, 30), 0.05, 1e-4))
    asked = []
    for control in (QPController(horizon_hours=8), General(horizon_hours=8)):
        operation = Operation(Microgrid("site", 1.0, *assets, control, islanded=np.arange(30) == 12))
        operation.advance(10)
        operation.forget()
        asked.append(operation.request_kw(np.full(10, -20.0), np.full(10, 25.0)))
    np.testing.assert_allclose(*asked, atol=1e-9)
    assert asked[0][:8].any()


def test_under_active_sites_that_run_on_do_as_they_would_step_by_step(monkeypatch):
    scenario = study("active", steps=150)
    sites = {site["name"]: site for site in scenario["microgrid"]}
    car = {**CAR, "arrival": "10:15", "departure": "20:00"}
    reacting = {**sites["D"], "name": "G", "bus": 17, "control": "self_consumption", "ev": [car]}
    planning = {**sites["D"], "name": "H", "bus": 16, "ev": [car], "tariff": sites["A"]["tariff"]}
    scenario["microgrid"] = [sites["A"], sites["C"], sites["D"], sites["F"], reacting, planning]
    scenario["feeder"]["v_max_pu"] = 1.03
    stepped = loop.Loop(prepare(load_scenario(scenario)))
    for step in range(1, 151):
        stepped.advance(step)
    stepped = as_result(stepped.result(lambda *_: None))
    assert 0 < stepped.microgrids.p_min_kw.notna().groupby("time").any().sum() < 100

    monkeypatch.setattr(loop, "_STRETCHES", 2)
    assert_same(stepped, testbed.run(scenario))
    cut_up(monkeypatch)
    monkeypatch.setattr("dms.sizing.trimming._PIECE_VALUES", 300)
    cut = testbed.run(scenario)
    pd.testing.assert_frame_equal(stepped.microgrids, cut.microgrids, check_freq=False)
    assert cut.summary["needed_curtailed_kwh"] == pytest.approx(stepped.summary["needed_curtailed_kwh"])
