"""The measurements are made with plain OpenDSS, on a circuit that differs from the model in known ways."""

import json
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from testbed.scenario.overrides import parse_setting
from tests.circuits import OpenDss, written
from tests.measurements import by_row, measure, street

UNMETERED = ["h2", "h5", "h7", "h12", "h21"]
ERRORS = ("edit load.h8 bus1=a5.1", "edit load.h19 bus1=b10.3", "edit transformer.b wdg=1 tap=0.9875")


@pytest.fixture(scope="module")
def source():
    return written(street())


@pytest.fixture(scope="module")
def right():
    return measure(OpenDss(street()), 48)


def found_in(findings):
    return findings.tables["errors"].likely.to_dict()


def test_two_wrong_phases_and_a_tap_are_found_and_their_edits_mend_them(tmp_path, source, capsys):
    truth = measure(OpenDss(street())(*ERRORS), 48)
    scenario, volts = tmp_path / "s.json", truth.write_volts(tmp_path / "v.csv", UNMETERED, noise_v=0.3)
    scenario.write_text(json.dumps(truth.scenario(tmp_path, source, UNMETERED)))
    assert main(["validate", str(scenario), "--volts", str(volts), "--out", str(tmp_path / "out")]) == 0

    meters = pd.read_csv(tmp_path / "out" / "meters.csv")
    assert list(meters)[:6] == ["meter", "load", "bias_pu", "rms_pu", "phase", "likely_phase"]
    moved = meters[meters.phase != meters.likely_phase].set_index("meter")
    assert moved.likely_phase.to_dict() == {"h8": 1, "h19": 3}
    assert meters.set_index("meter").bias_pu["h1"] == pytest.approx(1.03 - 1.03 / 0.9875, abs=0.003)
    edits = tomllib.loads("\n".join(pd.read_csv(tmp_path / "out" / "errors.csv").edit))["feeder"]
    assert edits["trafo"] == [{"name": "b", "tap_pos": -2}]

    command = next(line for line in capsys.readouterr().out.splitlines() if "testbed run" in line)
    settings = dict(map(parse_setting, shlex.split(command.partition("--set")[2])))
    assert settings == {f"feeder.{key}": tables for key, tables in edits.items()}
    mended = testbed.validate(testbed.load_scenario(scenario, settings), volts)
    assert found_in(mended) == {}
    assert mended.table.rms_pu.max() < 0.004


@pytest.mark.parametrize(("noise_v", "head"), [(0.0, ("p_kw",)), (0.3, ("p_kw",)), (0.3, ())])
def test_a_right_model_is_accused_of_nothing(tmp_path, source, right, noise_v, head):
    volts = right.write_volts(tmp_path / "v.csv", noise_v=noise_v)
    findings = testbed.validate(right.scenario(tmp_path, source, UNMETERED, head=head), volts)
    assert found_in(findings) == {}
    assert (findings.table.phase == findings.table.likely_phase).all()
    assert "load" not in findings.on_page["meters"]  # each has its meter's name


def test_a_wrong_source_is_found_through_gaps_and_outages(tmp_path, source):
    truth = measure(OpenDss(street(source_pu=1.021)), 48)
    volts = truth.volts.mask(np.random.default_rng(0).random(truth.volts.shape) < 0.2)
    volts.iloc[7], volts["h3"] = 0.0, 57.0
    volts.reset_index().to_csv(tmp_path / "v.csv", index=False)
    findings = testbed.validate(truth.scenario(tmp_path, source, UNMETERED), tmp_path / "v.csv")
    assert {name: float(pu) for name, pu in found_in(findings).items()} == {"source": pytest.approx(1.021, abs=5e-4)}
    assert "h3 (reads about 57, but its load is at 240 V)" in repr(findings)


def test_volts_and_per_unit_give_the_models_own_voltages(tmp_path, source, right):
    scenario = right.scenario(tmp_path, source, kvar=True)
    for name, table in (("Voltage (V)", right.volts), ("pu", right.volts / (416 / 3**0.5))):
        by_row(table, name).assign(kWh=0.5).to_csv(tmp_path / "v.csv", index=False)
        assert testbed.validate(scenario, tmp_path / "v.csv").table.rms_pu.max() < 1e-6


def test_voltages_on_another_clock_accuse_nobody(tmp_path, source, right):
    by_row(right.volts.shift(2, "30min"), "V").to_csv(tmp_path / "v.csv", index=False)
    findings = testbed.validate(right.scenario(tmp_path, source, UNMETERED), tmp_path / "v.csv")
    assert "fit far better 1 h earlier" in findings.answer[1]
    assert found_in(findings) == {}


def test_a_file_of_powers_is_refused(tmp_path, source, right):
    with pytest.raises(testbed.InputError, match=r"meters\.csv: .*plainly of voltages; set column"):
        testbed.validate(right.scenario(tmp_path, source), tmp_path / "meters.csv")
