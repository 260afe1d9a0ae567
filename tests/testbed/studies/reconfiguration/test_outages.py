import pickle
import shlex

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import testbed
from feeders.builtin import ieee33
from testbed.cli import main
from testbed.studies import parallel
from testbed.studies.reconfiguration import outages as module
from tests.brute_force import BruteForce, line_numbers
from tests.scenarios import scenario

PEAK = scenario(steps=1, v_min_pu=0.9)


@pytest.fixture(scope="module")
def reference():
    return testbed.outages(PEAK, branches=[1, "2", "7-6", "line 18", 25], jobs=1)


@pytest.mark.parametrize(  # by runpp, at nominal load
    ("line", "cut_off_kw", "tie", "v_min_pu", "loss_kw"),
    [(6, 1075, 35, 0.92631, 168.203), (18, 360, 33, 0.90266, 249.977), (25, 920, 37, 0.92937, 183.266)],
)
def test_one_tie_restores_everything(reference, line, cut_off_kw, tie, v_min_pu, loss_kw):
    row = reference.table.filter(like=f"line {line} ", axis=0).iloc[0]
    assert (line_numbers(row.close), row.open, row.unserved_kwh, row.within_limits) == ({tie}, "", 0, True)
    assert (row.cut_off_kw, row.loss_kwh) == pytest.approx((cut_off_kw, loss_kw), abs=1e-3)
    assert row.v_min_pu == pytest.approx(v_min_pu, abs=1e-5)


def test_the_head_of_the_feeder_is_restored_in_part_or_not_at_all(reference):
    first, second = reference.table.iloc[0], reference.table.iloc[1]
    assert (
        list(reference.table.reset_index())[:7] == "branch from_bus to_bus cut_off_kw close open unserved_kwh".split()
    )
    assert (first.from_bus, first.to_bus, first.close, first.within_limits) == (1, 2, "", False)
    assert (first.cut_off_kw, first.unserved_kwh, second.cut_off_kw) == pytest.approx((3715, 3715, 3255))

    net = ieee33()
    net.line.loc[sorted(line_numbers(second.close)), "in_service"] = True
    net.line.loc[[2, *line_numbers(second.open)], "in_service"] = False
    pp.runpp(net, numba=False)
    assert second.unserved_kwh == pytest.approx(3715 - 1000 * net.res_load.p_mw.sum())
    assert second.v_min_pu == pytest.approx(net.res_bus.vm_pu.min())
    assert 0 < second.unserved_kwh < 3255 and second.v_min_pu >= 0.9 and not second.within_limits
    assert "all of it in 3, part of it in 1, none of it in 1" in reference.answer[0]
    assert len(reference.draw()) == 1


def test_it_agrees_with_brute_force_where_ratings_bind():
    net = pn.create_cigre_network_mv()
    net.trafo["df"] = 1.1
    table = testbed.outages(scenario(steps=1, source=net, v_min_pu=0.92), branches=[2], jobs=1).table
    referee = BruteForce(net)
    for label, row in table.iterrows():
        (failed,) = line_numbers(label)
        opened = referee.ties - line_numbers(row.close) | {failed} | line_numbers(row.open)
        assert row.cut_off_kw == pytest.approx(referee.cut_off_kw(referee.ties | {failed}))
        assert row.unserved_kwh == pytest.approx(referee.least_unserved_kw(failed, 0.92, openings=2), abs=1e-6)
        assert (row.loss_kwh, row.v_min_pu, row.loading_max_pct) == pytest.approx(referee.solve(opened), rel=1e-5)


def test_a_bound_that_is_broken_already_may_be_matched_but_not_passed():
    found = testbed.outages(scenario(steps=1), branches=[6, 18], locked=[35], jobs=1)
    lateral, main = found.table.loc["line 18 (2-19)"], found.table.loc["line 6 (6-7)"]
    assert (main.close, main.unserved_kwh, main.within_limits) == ("line 33 (21-8)", 0, False)
    assert lateral.unserved_kwh > 0 and lateral.v_min_pu >= 0.913089  # tie 33 would take it to 0.90266
    assert any("at worst, low voltage at bus 18 at 0.9131 pu" in line for line in found.answer)


def test_a_site_that_is_cut_off_runs_as_an_island(rerun):
    battery = {"energy_kwh": 100, "power_kw": 100, "soc_initial": 1, "soc_min": 0, "discharge_efficiency": 1}
    site = {"bus": 22, "load_kw": 50, "battery": battery}
    own = scenario(site, load_scale=[0.2, 0.4, 0.3], line=[{"index": 3, "parallel": 2}], dms={"policy": "none"})
    found = testbed.outages(own, branches=[18], switches_only=True, jobs=1)
    row = found.table.iloc[0]
    assert (row.close, row.islands) == ("", "MG1")
    assert (row.cut_off_kw, row.unserved_kwh) == pytest.approx((0.4 * 360 + 50, 0.9 * 360 + 150 - 100))
    summary = rerun(own, found)
    assert (summary["loss_kwh"], summary["unsupplied_kwh"]) == pytest.approx((row.loss_kwh, 0.9 * 360 + 50))


@pytest.mark.parametrize("own", [{"bus": 20, "replaces_load": True, "load_kw": 70}, {"at_load": 19}])
def test_the_arguments_reproduce_a_row_whose_islands_took_the_place_of_loads(rerun, own):
    placed = scenario(steps=2, load_scale=[0.2, 0.4], dms={"policy": "none"})
    placed |= {"microgrid": [{"name": "a=b", **own}], "sites": {"place": [{"share": 0.6, "pv_kw": 25}]}}
    found = testbed.outages(placed, branches=[18], switches_only=True, jobs=1)
    row, summary = found.table.iloc[0], rerun(placed, found)
    islands = row.islands.split("; ")
    assert islands[0] == "a=b" and len(islands) > 1
    assert list(summary["microgrids"]) == list(testbed.run(placed).summary["microgrids"])
    assert summary["unsupplied_sites"] == islands
    assert (summary["loss_kwh"], summary["unsupplied_kwh"]) == pytest.approx((row.loss_kwh, row.unserved_kwh))


def test_a_site_on_a_dead_bus_is_refused_unless_it_is_always_an_island():
    site, out = {"bus": 22, "load_kw": 10}, [{"index": 18, "in_service": False}]
    for islanded in ([], [{"hours": [0, 1]}]):
        with pytest.raises(testbed.InputError, match="not supplied"):
            testbed.run(scenario(site | {"islanded": islanded}, steps=2, line=out))
    summary = testbed.run(scenario(site | {"islanded": [{}]}, steps=2, line=out)).summary
    assert summary["microgrids"]["MG1"]["shed_kwh"] == 20
    assert any('run as islands, and are shown at the source: "MG1"' in note for note in summary["notes"])


def test_a_dms_may_cut_exports_so_that_load_comes_back():
    site = {"bus": 22, "load_kw": 0, "pv_kw": [0, 2000]}  # tie 33 takes the site from near the source to far from it
    rows = {
        policy: testbed.outages(scenario(site, steps=2, load_scale=0.2, dms={"policy": policy}), branches=[18], jobs=1)
        for policy in ("independent", "none")
    }
    limited, free = (found.table.iloc[0] for found in rows.values())
    assert (limited.unserved_kwh, limited.export_cut_hours, limited.within_limits) == (0, 1, True)
    assert (free.islands, free.export_cut_hours) == ("MG1", 0) and free.unserved_kwh > 0


def test_it_says_what_keeps_load_off(reference):
    row, net = reference.table.loc["line 2 (2-3)"], ieee33()
    (tie,) = line_numbers(row.more_would_break)
    net.line.loc[[2, tie], "in_service"] = False, True
    pp.runpp(net, numba=False)
    assert row.more_would_break.endswith(f"bus {net.res_bus.vm_pu.idxmin()} at {net.res_bus.vm_pu.min():.4f} pu")
    assert (reference.table.more_would_break != "").sum() == 1


def test_a_command_keeps_the_file_and_the_users_own_changes(small, tmp_path):
    assert (
        main(["outages", str(small), "--set", "feeder.v_min_pu=0.8", "--branches", "25", "--out", str(tmp_path / "n")])
        == 0
    )
    command = shlex.split(pd.read_csv(tmp_path / "n" / "commands.csv").command[0])
    assert command[:5] == ["testbed", "run", str(small), "--set", "feeder.v_min_pu=0.8"]
    assert main([*command[1:], "--out", str(tmp_path / "run")]) == 0


def test_screening_finds_the_hard_step_and_work_travels_to_workers(monkeypatch):
    own = scenario(steps=5, load_scale=[0.3, 0.2, 1.0, 0.1, 0.4], v_min_pu=0.91)
    monkeypatch.setattr(module, "_MOST_VALUES", 0)
    monkeypatch.setattr(module, "_SCREENED_STEPS", 2)
    monkeypatch.setattr(module, "_MOST_WITHOUT_CHOICE", 0)
    monkeypatch.setattr(parallel.Workers, "call", lambda _, call, *given: call(*pickle.loads(pickle.dumps(given))))
    found = testbed.outages(own, branches=[1, 18], jobs=2)
    head, lateral = found.table.iloc[0], found.table.iloc[1]
    assert (head.broken, head.unserved_kwh) == ("not solved", pytest.approx(2 * 3715))
    assert 0 < lateral.still_off_kw < 360 and lateral.unserved_kwh == pytest.approx(2 * lateral.still_off_kw)
    assert lateral.v_min_pu >= 0.91 and pd.isna(lateral.loss_kwh)
    assert any("2 hardest of today's 5 steps" in line for line in found.answer)


@pytest.mark.parametrize(("branch", "message"), [(99, 'no branch "99"'), (33, "already open")])
def test_a_wrong_branch_is_refused(branch, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.outages(PEAK, branches=[branch])
