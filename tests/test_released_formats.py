"""Files of every released format version must open, whole, in every later release. Never regenerate the fixtures."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import testbed
from testbed.cli import main
from testbed.report.page import render

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("scenario", ["v1.toml", "v1-result/scenario.json"])
def test_a_version_1_scenario_still_gives_its_result(scenario):
    saved, fresh = testbed.load_result(FIXTURES / "v1-result"), testbed.run(FIXTURES / scenario)
    assert fresh.summary["total_cost"] == pytest.approx(saved.summary["total_cost"], rel=1e-3)
    pd.testing.assert_frame_equal(fresh.voltages, saved.voltages, atol=1e-3, check_freq=False)
    for name, table in saved.tables.items():
        assert set(table) <= set(fresh.tables[name])


def test_a_version_1_folder_opens_whole():
    saved = testbed.load_result(FIXTURES / "v1-result")
    assert list(saved.summary["microgrids"]) == list(saved.microgrids.microgrid[:2]) == ["=Müller 东", "Depot"]
    assert str(saved.feeder.index[2]) == "2016-10-30 03:00:00+01:00"
    assert saved.limits_cost.iloc[0] > 0
    assert saved.network_at(5).sgen.p_mw.iloc[0] == pytest.approx(-saved.microgrids.grid_kw.iloc[10] / 1000)
    assert "Format version 1" in render(saved)


def test_a_version_1_parquet_folder_opens_as_its_csv_twin():
    parquet, csv = (testbed.load_result(FIXTURES / name) for name in ("v1-parquet", "v1-result"))
    pd.testing.assert_frame_equal(parquet.voltages, csv.voltages, atol=1e-3, check_freq=False)
    assert list(parquet.microgrids) == list(csv.microgrids)
    assert len(parquet.limits) > 0
    assert "Format version 1" in render(parquet)


@pytest.mark.parametrize("scenario", ["v2.toml", "v2-result/scenario.json"])
def test_an_unbalanced_scenario_of_the_second_release_still_gives_every_column(scenario):
    saved, fresh = testbed.load_result(FIXTURES / "v2-result"), testbed.run(FIXTURES / scenario)
    assert set(saved.summary) <= set(fresh.summary)
    assert fresh.summary["microgrids"]["Roof"].keys() >= saved.summary["microgrids"]["Roof"].keys()
    assert {"phase_voltages", "devices"} <= set(saved.tables)
    for name, table in saved.tables.items():
        numbers = table.select_dtypes("number")
        assert set(table) <= set(fresh.tables[name])
        pd.testing.assert_frame_equal(
            fresh.tables[name][numbers.columns], numbers, atol=1e-5, check_dtype=False, check_freq=False
        )


def test_an_unbalanced_folder_of_the_second_release_opens_whole(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "v2-result", tmp_path / "result")
    shutil.copy(FIXTURES / "v2.dss", tmp_path)
    monkeypatch.chdir(folder)  # the fixture names its circuit by a relative path
    saved = testbed.load_result(folder)
    assert list(saved.phase_voltages.filter(like="end.")) == ["end.1", "end.2", "end.3"]
    assert list(saved.devices.position) == [1.00625, 1.00625, 1.00625, 1.01875]
    assert "Roof" in saved.opendss_at(1)
    assert main(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "out of limits in 2 of 4 steps" in page and "By phase" in page


def test_a_half_finished_version_1_sweep_is_finished(tmp_path):
    """The folder holds an earlier sweep of two cases, and the journal three of these four."""
    shutil.copytree(FIXTURES / "v1-sweep", tmp_path / "sweep")
    journal = Path(shutil.copy(FIXTURES / "v1-sweep.journal", tmp_path / "sweep.journal"))
    before = journal.read_text()
    policies = {"dms.policy": ["none", "joint", "static", "independent"]}
    table = testbed.sweep(FIXTURES / "v1.toml", policies, jobs=1, out=tmp_path / "sweep").table
    finished = [json.loads(line)["summary"]["total_cost"] for line in before.splitlines()[1:]]
    assert list(table.status) == ["ok"] * 4
    assert list(table.total_cost[:3]) == pytest.approx(finished, rel=1e-3)
    assert journal.read_text().startswith(before)
