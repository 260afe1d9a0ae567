"""Files of every released format version must open, whole, in every later release. Never regenerate the fixtures."""

from pathlib import Path

import pandas as pd
import pytest

import testbed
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
