"""Sweeps: their cases, the same table wherever they run, failures and resuming."""

import os
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import testbed
from feeders import read_network
from testbed import InputError
from testbed.cli import main
from testbed.studies.sweep.cases import list_cases
from testbed.studies.sweep.inputs import Packer
from testbed.studies.sweep.study import sweep

SCENARIO = """
time = { start = 2016-06-06T10:00:00, steps = 4, step_minutes = 60 }
feeder = { source = "north_buses.csv" }
[[microgrid]]
name = "A"
bus = 3
pv_kw = { file = "pv.csv", column = "pv_kw" }
battery = { energy_kwh = 100, power_kw = 50 }
tariff = { buy_per_kwh = 0.1 }
[[microgrid]]
name = "=1+1"
bus = 2
load_kw = 20
battery = { energy_kwh = 10, power_kw = 5 }
control = { kind = "python", class = "mine.py:Mine" }
"""
CONTROLLER = """
import os, pathlib
from microgrids.controllers.baselines import Idle

def Mine(fate=""):
    print("a chatty class")
    if fate == "raise":
        raise ValueError("no good")
    if fate == "die":
        os._exit(9)
    if fate == "threads":
        raise ValueError("threads=" + os.environ["TESTBED_THREADS"])
    if fate and pathlib.Path(fate).exists():
        pathlib.Path(fate).unlink()
        os._exit(9)
    return Idle()
"""
SIZE, FATE = "microgrid.A.battery.energy_kwh", "microgrid.1.control.options.fate"
GRID = {SIZE: [0, 100, 300], "dms.policy": ["none", "joint"]}


@pytest.fixture
def scenario(tmp_path):
    folder = tmp_path / "inputs"
    folder.mkdir()
    files = {
        "study.toml": SCENARIO,
        "mine.py": CONTROLLER,
        "pv.csv": "time,pv_kw\n" + "".join(f"2016-06-06 {10 + n}:00,{1000 * (n + 1)}\n" for n in range(4)),
        "north_buses.csv": "bus,vn_kv,p_kw,q_kvar,source_pu\n1,11,0,0,1\n2,11,100,20,\n3,11,50,10,\n",
        "north_lines.csv": "from_bus,to_bus,r_ohm,x_ohm\n1,2,2,1\n2,3,2,1\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "study.toml"


def same(one, other):
    assert (one.table.status == "ok").all()
    for name in ("cases", "sites"):
        pd.testing.assert_frame_equal(one.tables[name], other.tables[name], check_exact=True)


def cases_run(scenario, grid, **options):
    counts = []
    found = sweep(scenario, grid, jobs=1, progress=lambda stage, *_: counts.append(stage), **options)
    return found, max(counts.count("cases") - 1, 0)


def test_each_row_is_the_run_of_its_keys(scenario):
    found = sweep(scenario, GRID, jobs=1)
    assert len(found.table) == 6 and found.table.total_cost.nunique() > 3
    for number, row in found.table.iterrows():
        summary = testbed.run(scenario, {key: row[key] for key in GRID}).summary
        for key in ("total_cost", "loss_kwh", "v_max_pu", "violation_steps"):
            assert row[key] == summary[key]
        assert list(found.tables["sites"].cost[number]) == [site["cost"] for site in summary["microgrids"].values()]


def test_processes_agree_and_survive_failures_and_deaths(scenario, tmp_path):
    (once := tmp_path / "once").touch()
    cases = [{FATE: str(once)}, {FATE: "raise"}, {SIZE: -1}, *({SIZE: size} for size in (0, 50, 200))]
    parallel = sweep(scenario, cases=[*cases, {FATE: "die"}, {FATE: "threads"}], jobs=2).table
    assert not once.exists()
    pd.testing.assert_frame_equal(parallel[:6], sweep(scenario, cases=cases, jobs=1).table, check_exact=True)
    assert list(parallel.index[parallel.status == "failed"]) == [2, 3, 7, 8]
    assert str(scenario.parent / "mine.py") in parallel.reason[2] and "no good" in parallel.reason[2]
    assert "energy_kwh" in parallel.reason[3] and "died" in parallel.reason[7] and "threads=1" in parallel.reason[8]


def test_a_script_needs_no_main_guard_and_may_define_its_controller(scenario, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from microgrids.controllers.baselines import Idle\nfrom testbed import sweep\n"
        "class Own(Idle): pass\n"
        f"print(*sweep({str(scenario)!r}, {{'microgrid.1.control': [Own()]}}).table.status)"
    )
    assert subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120).stdout == "ok\n"


def test_a_cluster_needs_no_shared_disk_and_survives_a_killed_worker(scenario, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected, workers = sweep(scenario, GRID, jobs=1), []
    monkeypatch.setenv("TMPDIR", tempfile.mkdtemp(dir=tmp_path))

    def sabotage(stage, done, total):
        if (stage, done) == ("cases", 0):
            shutil.rmtree(scenario.parent)
        if (stage, done) == ("cases", 1):
            workers[0].kill()

    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", **quiet) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host=127.0.0.1", "--nthreads=1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        try:
            workers += [subprocess.Popen(command, cwd=tmp_path) for _ in range(2)]
            cluster.wait_for_workers(2, timeout=60)
            same(sweep(scenario, GRID, scheduler=cluster.scheduler_address, progress=sabotage), expected)
            assert workers[0].wait(10) != 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_resumes_after_an_interrupt_and_a_torn_line(scenario, tmp_path):
    def interrupt(stage, done, total):
        if (stage, done) == ("cases", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(scenario, GRID, jobs=1, out=tmp_path / "out", progress=interrupt)
    with (tmp_path / "out.journal").open("a") as journal:
        journal.write('{"case": "ab')
    resumed, count = cases_run(scenario, GRID, out=tmp_path / "out")
    assert count == 4
    same(resumed, sweep(scenario, GRID, jobs=1))
    assert cases_run(scenario, GRID | {SIZE: [0, 100, 300, 400]}, out=tmp_path / "out")[1] == 2


@pytest.mark.parametrize("name", ["pv.csv", "north_lines.csv", "mine.py"])
def test_the_hash_follows_the_content_of_each_input(scenario, name):
    def key():
        return Packer().pack(testbed.load_scenario(scenario)).key

    before, path = key(), scenario.parent / name
    os.utime(path, (0, 0))
    (scenario.parent / "notes.csv").write_text("not an input")
    assert key() == before
    path.write_text(path.read_text() + "\n")
    assert key() != before


def test_the_hash_follows_the_version_and_a_network_in_memory(scenario, monkeypatch):
    def key(net):
        return Packer().pack(testbed.load_scenario(scenario, {"feeder.source": net})).key

    before, net = key(read_network("ieee33").net), read_network("ieee33").net
    assert key(net) == before
    net.load.loc[net.load.index[0], "p_mw"] += 0.001
    assert (changed := key(net)) != before
    monkeypatch.setattr("testbed.studies.sweep.inputs.VERSION", "0.0.0")
    assert key(net) != changed


def test_redirected_scripts_and_folders_travel(scenario):
    folder = scenario.parent
    (folder / "grid").mkdir()
    (folder / "grid" / "master.dss").write_text('Redirect "..\\CODES.dss" ! shared\n')
    (folder / "codes.dss").write_text("redirect grid/master.dss\n")
    for source, names in (
        ("grid/master.dss", {"grid/master.dss", "codes.dss"}),
        (".", {f"inputs/{name}.csv" for name in ("north_buses", "north_lines", "pv")}),
    ):
        work = Packer().pack(testbed.load_scenario(scenario, {"feeder.source": source}))
        assert names in [set(parcel.files) for parcel in work.parcels]


def test_someone_elses_file_is_not_taken_for_a_journal(scenario, tmp_path):
    (diary := tmp_path / "out.journal").write_text("mine")
    with pytest.raises(InputError, match="not a sweep's journal"):
        sweep(scenario, GRID, out=tmp_path / "out")
    assert diary.read_text() == "mine"


def test_draws_follow_their_distributions_independently_and_repeat():
    draws = {
        "microgrid.*.bus": "integers(2, 5)",
        "u": "uniform(1, 3)",
        "n": "normal(1, 2, 0)",
        "c": [7, 9],
        "s": "seed",
    }

    def drawn(samples, seed=0):
        return pd.DataFrame(list_cases(["A", "B"], {}, None, draws, samples, seed).settings)

    table = drawn(2000)
    assert stats.kstest(table.u, stats.uniform(1, 2).cdf).pvalue > 0.001
    assert stats.kstest(table.n, stats.truncnorm(-0.5, np.inf, 1, 2).cdf).pvalue > 0.001
    pairs = pd.crosstab(table["microgrid.A.bus"], table["microgrid.B.bus"])
    assert list(pairs) == [2, 3, 4, 5] and stats.chisquare(pairs.to_numpy().ravel()).pvalue > 0.001
    assert set(table.c) == {7, 9} and table.s.is_unique
    assert drawn(10).equals(table[:10]) and not drawn(10, seed=1).equals(table[:10])


def test_grids_and_tables_read_as_written(tmp_path):
    def settings(grid, table=None):
        return list_cases([], grid, table, {}, 1, 0).settings

    assert [case["k"] for case in settings({"k": "0.1:0.3:0.1"})] == [0.1, 0.2, 0.3]
    assert [case["k"] for case in settings({"k": "{a=1,b=2},[1,2]"})] == [{"a": 1, "b": 2}, [1, 2]]
    (path := tmp_path / "cases.csv").write_text("name;bus\n1;\nb;6\n", encoding="utf-8-sig")
    for table in (path, pd.DataFrame({"name": ["1", "b"], "bus": [None, 6]})):
        assert repr(settings({}, table)) == "[{'name': '1'}, {'name': 'b', 'bus': 6}]"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "nothing is varied"),
        (["--grid", "dms.polcy=none,joint"], 'did you mean "policy"'),
        (["--grid", "time.steps=4:1:1"], "does not lead"),
        (["--grid", "time.steps"], "write a key"),
        (["--grid", "a=1:1000:1", "b=1:1000:1"], "more than 100,000"),
        (["--grid", "dms.seed=1", "--draw", "dms.seed=seed"], "varied twice"),
        (["--grid", "dms.seed=1", "--samples", "5"], "go with --draw"),
        (["--draw", "dms.seed=uniform(3,1)"], "cannot be drawn"),
        (["--grid", "dms.seed=1", "--jobs", "0"], "jobs should be"),
        (["--cases", "missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_gets_one_message(scenario, tmp_path, capsys, options, message):
    assert main(["sweep", str(scenario), "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err


def test_the_command_writes_tables_and_a_page_in_which_names_stay_text(scenario, tmp_path):
    options = ["--grid", "name=$x_$,<b>A&B</b>", "--draw", "microgrid.A.bus=choice(2,3)", "--samples", "2"]
    assert main(["sweep", str(scenario), "--out", str(tmp_path / "out"), "--jobs", "1", *options]) == 0
    assert list(pd.read_csv(tmp_path / "out" / "cases.csv").status) == ["ok"] * 4
    assert set(pd.read_csv(tmp_path / "out" / "sites.csv").site) == {"A", "'=1+1"}
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<b>A&B" not in page and "&lt;b&gt;A&amp;B" in page
