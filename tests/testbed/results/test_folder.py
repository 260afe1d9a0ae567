import json

import pandas as pd
import pytest

import testbed
from testbed.cli import main
from tests.networks import network
from tests.scenarios import scenario

AWKWARD = ["<b>A&B</b>", "=1+1", "$x_$", "Müller 东", 'a,"b"', "NA", "007", "'q"]
AUTUMN = {"start": "2024-10-27", "steps": 5, "step_minutes": 60, "timezone": "Europe/Berlin"}


TABLES = ("feeder", "microgrids", "voltages", "buses", "branches")


@pytest.mark.parametrize(
    "study",
    [
        lambda: scenario(*({"name": name, "load_kw": 1} for name in AWKWARD), time=AUTUMN, load_scale=0.4),
        lambda: scenario(load_scale=[1, 10, 0.2]),
        lambda: scenario({"bus": 5}, steps=1, load_scale=30, source=network("cigre_mv")),
    ],
    ids=["awkward names over a clock change", "no sites and a failed step", "no step solved"],
)
def test_a_saved_result_reads_back_the_same(tmp_path, study):
    result = testbed.run(study())
    again = testbed.load_result(result.save(tmp_path / "out"))
    assert (again.summary, again.scenario) == (result.summary, result.scenario)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name), atol=1e-9, check_freq=False)
    assert "<b>A&B" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert ",=1+1" not in (tmp_path / "out/microgrids.csv").read_text(encoding="utf-8").replace('"', "")


def test_the_command_writes_the_documented_files(small, tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    assert main(["run", str(small), "--out", str(out), "--set", "dms.policy=none", "name=Mine"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Mine\nThe feeder is out of limits")
    assert str(out / "report.html") in printed
    feeder, sites, voltages = (pd.read_csv(out / f"{name}.csv") for name in ("feeder", "microgrids", "voltages"))
    assert ",".join(feeder).startswith(
        "time,import_kw,loss_kw,v_min_pu,v_min_bus,v_max_pu,v_max_bus,loading_max_pct,converged"
    )
    assert ",".join(sites).startswith(
        "time,microgrid,load_kw,pv_kw,curtailed_kw,battery_kw,soc,grid_kw,p_min_kw,p_max_kw,cost"
    )
    assert list(voltages) == ["time", *map(str, range(1, 34))]
    assert (out / "voltages.csv").read_text().splitlines()[1].split(",")[1] == "1.000000000"
    assert sites.p_max_kw.isna().all()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["total_cost"] == pytest.approx(sites.cost.sum())
    assert summary["violation_steps"] == (voltages.iloc[:, 1:].max(axis=1) > 1.05).sum()
    assert testbed.run(out / "scenario.json").summary == summary


def test_exit_status_and_no_traceback(small, tmp_path, capsys):
    assert main(["run", "ieee33-wek"]) == 2
    assert 'did you mean "ieee33-week"?' in capsys.readouterr().err
    (tmp_path / "bad.py").write_text("class Bad:\n  def limits(self, outlook): return 1 / 0\n")
    assert main(["run", str(small), "--out", str(tmp_path / "out"), "--set", "dms.policy=bad.py:Bad"]) == 1
    assert capsys.readouterr().err.startswith("failed: ZeroDivisionError")
    assert not (tmp_path / "out").exists()
    small.write_text("name = ")
    assert main(["run", str(small)]) == 2


@pytest.fixture(scope="module")
def result():
    return testbed.run(scenario())


@pytest.fixture
def quick_page(monkeypatch):
    monkeypatch.setattr("testbed.report.page.render", lambda result: "page")


@pytest.mark.parametrize("name", ["notes.txt", "report.html", "summary.json", "manifest.json"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_someone_elses_files_are_never_overwritten(tmp_path, result, quick_page, name, after_a_run):
    if after_a_run:
        result.save(tmp_path)
    (tmp_path / name).write_text("mine")
    with pytest.raises(testbed.InputError, match="choose a new or empty output folder"):
        result.save(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("working_there", [False, True])
def test_a_folder_is_written_whole_or_not_at_all(tmp_path, result, quick_page, monkeypatch, working_there):
    out = result.save(tmp_path / "out")
    if working_there:
        monkeypatch.chdir(out)
    result.save(out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    monkeypatch.setattr("testbed.report.page.render", lambda result: 1 / 0)
    for folder in (out, tmp_path / "other"):
        with pytest.raises(ZeroDivisionError):
            result.save(folder)
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    assert list(tmp_path.iterdir()) == [out]


def test_a_damaged_or_newer_folder_is_refused(tmp_path, result, quick_page):
    out = result.save(tmp_path / "out")
    (out / "feeder.csv").write_text("".join((out / "feeder.csv").read_text().splitlines(True)[:2]))
    with pytest.raises(testbed.InputError, match=r"feeder\.csv: is missing or damaged \(1 rows, not 3\)"):
        testbed.load_result(out)
    (out / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(testbed.InputError, match="upgrade grid-testbed"):
        testbed.load_result(out)
