"""A feeder that is driven by its meters and its head. The measurements are made with plain OpenDSS."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from feeders.source_power import source_kva
from testbed.building.study import prepare
from testbed.cli.checking import describe
from testbed.studies.sweep.inputs import Packer
from tests.circuits import OpenDss, written
from tests.measurements import START, by_row, measure, street

UNMETERED = ["h2", "h5", "h7", "h12", "h21"]


@pytest.fixture(scope="module")
def source():
    return written(street())


@pytest.fixture(scope="module")
def truth():
    return measure(OpenDss(street()), 96)


def study_of(scenario, changes=None):
    return prepare(testbed.load_scenario(scenario, changes))


def drawn_kw(study):
    """By each load's name."""
    net, scaling = study.bare_feeder.net, study.bare_feeder.scaling
    kw = 1000 * scaling.weights(study.demand) @ scaling.total_mva(net, "load").real.T
    return pd.DataFrame(kw, columns=net.load.name)


def test_with_every_load_metered_the_rest_is_unaccounted_for(tmp_path, source, truth):
    scenario = truth.scenario(tmp_path, source, kvar=True)
    head_kw = pd.Series(truth.head_kva.to_numpy().sum(axis=1).real + 1.5, truth.kw.index, name="P (kW)")
    head_kw.to_csv(tmp_path / "scada.csv")
    result = testbed.run(scenario)
    assert result.feeder.loss_kw.to_numpy() == pytest.approx(truth.loss_kw, rel=1e-4)
    assert result.feeder.unaccounted_kw.to_numpy() == pytest.approx(1.5, abs=1e-3)
    assert result.summary["unaccounted_kwh"] == pytest.approx(72, abs=0.01)
    assert result.summary["energy_balance"]["metered_kwh"] == pytest.approx(truth.kw.to_numpy().sum() / 2)

    result.save(tmp_path / "out")
    assert "72 kWh are unaccounted for" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    exported = OpenDss(testbed.load_result(tmp_path / "out").opendss_at(7)).solve()
    assert exported.import_kw == pytest.approx(head_kw.iloc[7] - 1.5, rel=1e-4)


@pytest.mark.parametrize("head", [("p_kw",), ("p_kw", "q_kvar"), ("phase_kw",), ("phase_kw", "phase_kvar")])
def test_the_source_delivers_what_the_head_measured(tmp_path, source, truth, head):
    study = study_of(truth.scenario(tmp_path, source, UNMETERED, head=head))
    found, wanted = source_kva(study.feeder, study.feeder.solve(study.demand)), truth.head_kva.to_numpy()
    if "phase_kw" not in head:
        found, wanted = found.sum(axis=1), wanted.sum(axis=1)
    assert found.real == pytest.approx(wanted.real, rel=1e-3)
    assert (found.imag == pytest.approx(wanted.imag, rel=1e-3)) == (len(head) == 2)
    assert drawn_kw(study).drop(columns=UNMETERED).to_numpy() == pytest.approx(
        truth.kw.drop(columns=UNMETERED).to_numpy(), abs=1e-5
    )


def test_the_head_alone_counts_the_losses_once_as_runpp_agrees():
    head = {"p_kw": [2000.0, 3500.0], "q_kvar": [900.0, 2500.0]}
    result = testbed.run(
        {"time": {"start": START, "steps": 2, "step_minutes": 60}, "feeder": {"source": "ieee33", "head": head}}
    )
    net = result.network_at(1)
    pp.runpp(net, numba=False)
    assert 1000 * net.res_ext_grid.iloc[0].to_numpy() == pytest.approx([3500, 2500], rel=1e-4)


def test_a_head_in_watts_is_refused():
    scenario = {"time": {"start": START, "steps": 2, "step_minutes": 60}, "feeder": {"source": written(street())}}
    with pytest.raises(testbed.InputError, match=r"feeder\.head: .*check the unit"):
        study_of(scenario, {"feeder.head.p_kw": 4e7})


def test_a_map_adds_shares_and_joins_meters_and_check_lists_the_rest(tmp_path, source, truth):
    kw = truth.kw.iloc[:, :9].set_axis(["a", "b", "both", "old", "new", "gappy", "spiky", "brief", "stray"], axis=1)
    kw.iloc[40:, 3] = kw.iloc[:40, 4] = kw.iloc[10:12, 5] = kw.iloc[20:, 7] = np.nan
    kw.iloc[3, 6] = 999_999
    by_row(kw, "kW").dropna().to_csv(tmp_path / "m.csv", index=False)
    pairs = "a,H0 b,h0 both,h1 both,h2 old,h3 new,h3 gappy,h4 spiky,h5 brief,h6 stray,h99 gone,h7"
    (tmp_path / "map.csv").write_text("\n".join(["meter,load", *pairs.split()]))
    meters = {"file": tmp_path / "m.csv", "map": tmp_path / "map.csv"}
    scenario = testbed.load_scenario(truth.scenario(tmp_path, source, head=(), meters=meters))
    study = prepare(scenario)

    drawn, kw = drawn_kw(study), kw.reset_index(drop=True)
    wanted = {
        "h0": kw.a + kw.b,
        "h1": kw.both / 2,
        "h2": kw.both / 2,
        "h3": kw.old.fillna(kw.new),
        "h6": 3.0,
        "h7": 3.0,
    }
    wanted |= {"h4": kw.gappy.fillna(kw.gappy.shift(-48)), "h5": kw.spiky.mask(kw.spiky > 99, kw.spiky[51])}
    assert drawn[list(wanted)].to_numpy() == pytest.approx(pd.DataFrame(wanted).to_numpy())
    told = describe(study)
    for words in (
        'stray (the map gives it "h99"',
        "gone",
        "brief (has usable readings for only 21%",
        "old and new",
        "gappy (1 h, from 2024-03-04 05:00)",
        "spiky (1 steps",
        "loads with no meter (18)",
    ):
        assert words in told
    assert {parcel.entry for parcel in Packer().pack(scenario).parcels} >= {"m.csv", "map.csv"}


@pytest.mark.parametrize("fill", [None, "hold"])
def test_the_balance_keeps_estimates_apart_from_readings(tmp_path, source, truth, fill):
    scenario, kw = truth.scenario(tmp_path, source), truth.kw.copy()
    kw.iloc[10:14, 3] = np.nan
    by_row(kw, "kW").to_csv(tmp_path / "meters.csv", index=False)
    balance = study_of(scenario, {"feeder.meters.fill": fill} if fill else None).inputs.measured.balance(96, 0.5)
    assert balance["metered_kwh"] == pytest.approx(kw.sum().sum() / 2)
    assert balance["filled_kwh"] == pytest.approx(2 * kw.h3.iloc[9] if fill else kw.h3.iloc[58:62].sum() / 2)


def test_a_customer_that_becomes_a_site_keeps_its_readings(tmp_path, source, truth):
    scenario = truth.scenario(tmp_path, source, UNMETERED) | {"dms": {"policy": "none"}}
    result = testbed.run(scenario | {"sites": {"place": [{"share": 1.0, "control": "idle"}]}})
    assert result.read_microgrids("h3").load_kw.to_numpy() == pytest.approx(truth.kw.h3.to_numpy(), abs=1e-5)


def test_load_scale_acts_on_top_of_the_match_and_says_so(tmp_path, source, truth):
    scenario = truth.scenario(tmp_path, source, UNMETERED)
    plain, grown = study_of(scenario), study_of(scenario, {"feeder.load_scale": 1.2})
    assert drawn_kw(grown).to_numpy() == pytest.approx(1.2 * drawn_kw(plain).to_numpy())
    assert any("multiplies the measured loads" in note for note in grown.notes)


def test_meters_that_end_before_the_study_are_refused(tmp_path, source, truth):
    with pytest.raises(testbed.InputError, match=r"meters\.csv: its meters cover only .* change \[time\]"):
        study_of(truth.scenario(tmp_path, source, head=()), {"time.steps": 100})
