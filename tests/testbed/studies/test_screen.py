"""The referee is pandapower's own power flow, with customers counted by hand on streets that are one cable."""

import json
import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import testbed
from feeders.readers.finding import networks_in
from testbed.cli import main
from testbed.studies.screen.listing import list_feeders
from testbed.studies.workers import Workers

STUDY = 'name = "Streets"\ntime = { start = 2024-01-01, steps = 2, step_minutes = 60 }\nfeeder.load_scale = [0.5, 1]\n'
HALF_DEAD = """New Circuit.c basekv=0.4
New Line.live bus1=sourcebus bus2=a r1=0.3 x1=0.08 length=0.1 units=km
New Line.open bus1=a bus2=b r1=0.3 x1=0.08 length=0.1 units=km enabled=no
New Line.one bus1=a.1 bus2=c.1 phases=1 r1=0.3 x1=0.08 length=0.1 units=km
New Load.a bus1=a kv=0.4 kw=3 pf=1
New Load.b bus1=b kv=0.4 kw=5 pf=1
New Load.c1 bus1=c.1 phases=1 kv=0.23 kw=1 pf=1
New Load.c2 bus1=c.2 phases=1 kv=0.23 kw=2 pf=1
Set voltagebases=[0.4]
Calcv
"""
# Each house's load in kW, and each span's rating in A.
STREETS = {
    "light": (2, [200] * 4),
    "busy": (8, [200] * 4),
    "sagging": (13, [200] * 4),
    "thin": (8, [200, 30, 200, 200]),
    "thinner": (8, [200, 25, 200, 200]),
    "collapsed": (900, [200] * 4),
}


def write_street(folder, house_kw, ratings_a):
    folder.mkdir(parents=True, exist_ok=True)
    buses = "".join(f"{bus},0.4,{house_kw},0,\n" for bus in range(2, 6))
    (folder / "buses.csv").write_text(f"bus,vn_kv,p_kw,q_kvar,source_pu\n1,0.4,0,0,1\n{buses}")
    lines = "".join(f"{bus},{bus + 1},0.1,0.7,0.08,{amps}\n" for bus, amps in enumerate(ratings_a, 1))
    (folder / "lines.csv").write_text(f"from_bus,to_bus,length_km,r_ohm_per_km,x_ohm_per_km,max_i_a\n{lines}")


def by_pandapower(house_kw, ratings_a):
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 5, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(4), range(1, 5), 0.1, 0.7, 0.08, 0, [a / 1000 for a in ratings_a])
    pp.create_loads(net, range(1, 5), house_kw / 1000)
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu, net.res_line.loading_percent


@pytest.fixture(scope="module")
def utility(tmp_path_factory):
    root = tmp_path_factory.mktemp("utility")
    for name, street in STREETS.items():
        write_street(root / "nets" / name, *street)
    for name, text in (("half dead", HALF_DEAD), ("=R&D broken", "New Nothing.at all")):
        (root / "nets" / name).mkdir()
        (root / "nets" / name / "Master.dss").write_text(text)
    (root / "study.toml").write_text(STUDY)
    return root


@pytest.fixture(scope="module")
def screened(utility):
    return testbed.screen(utility / "study.toml", utility / "nets", jobs=1, out=utility / "out")


def test_the_worst_come_first_and_each_row_agrees_with_pandapower(screened):
    table = screened.table.set_index("name")
    assert list(table.index) == ["collapsed", "thinner", "thin", "half dead", "sagging", "busy", "light", "=R&D broken"]
    assert list(table.customers_affected[:7]) == [4, 3, 3, 2, 2, 0, 0]
    assert list(table.within_limits) == [False] * 5 + [True, True, False]
    for name in ("light", "busy", "sagging", "thin"):
        (vm_pu, loading_pct), row = by_pandapower(*STREETS[name]), table.loc[name]
        assert (row.v_min_pu, row.loading_max_pct) == pytest.approx((vm_pu.min(), loading_pct.max()), rel=1e-6)
        assert row.customers_out_of_band == (vm_pu < 0.95).sum()
        left_pct = min(100 * (vm_pu.min() - 0.95) / 0.05, 100 - loading_pct.max())
        assert (row.customers, row.headroom_pct, row["flags"]) == (4, pytest.approx(left_pct, abs=1e-3), "")
    assert list(table.binding[["thin", "sagging"]]) == ['line "2"', "low voltage at bus 5"]


def test_faults_in_the_data_are_flagged_and_stop_nothing(screened):
    table = screened.table.set_index("name")
    dead, broken = table.loc["half dead"], table.loc["=R&D broken"]
    assert (dead.customers, dead.customers_cut_off, dead.unsupplied_kwh) == (4, 2, pytest.approx(1.5 * (5 + 2)))
    assert dead["flags"] == "customers cut off; no ratings" and pd.isna(dead.headroom_pct)
    assert "no power flow" in table.loc["collapsed", "flags"]
    assert broken.status == "failed" and broken.name in broken.reason
    assert screened.answer[0].startswith("5 of 7 feeders are out of limits, which affects 14 of all 28 customers")


def test_each_row_links_to_a_result_that_names_the_users_own_files(screened, utility, tmp_path):
    page = (utility / "out" / "report.html").read_text(encoding="utf-8")
    assert "R&D" not in page and "'=R&D broken" in (utility / "out" / "feeders.csv").read_text()
    for row in screened.table.query("status == 'ok'").itertuples():
        assert f'<a href="{row.folder}/report.html">{row.name}</a>' in page
        own = testbed.load_result(utility / "out" / row.folder)
        assert own.scenario["feeder"]["source"] == str(Path(row.Index).resolve())
    assert "Cut off: 2 of the 4 customers" in (utility / "out/feeders/half_dead/report.html").read_text("utf-8")


def test_it_resumes_and_runs_again_only_what_changed(utility, tmp_path):
    nets = [shutil.copytree(utility / "nets" / name, tmp_path / name) for name in ("light", "busy")]

    def screen(stop_at=None):
        counts = []

        def progress(stage, done, total):
            counts.extend([done] * (stage == "feeders"))
            if (stage, done) == ("feeders", stop_at):
                raise KeyboardInterrupt

        found = testbed.screen(utility / "study.toml", nets, jobs=1, out=tmp_path / "out", progress=progress)
        return list(found.table["name"]), counts

    with pytest.raises(KeyboardInterrupt):
        screen(stop_at=1)
    assert screen() == (["busy", "light"], [1, 2])
    assert screen() == (["busy", "light"], [])
    write_street(nets[0], 20, [200] * 4)
    assert screen() == (["light", "busy"], [1, 2])
    archives = sorted((tmp_path / "out.runs").iterdir())
    assert len(archives) == 2
    archives[0].write_bytes(archives[0].read_bytes()[:100])
    assert screen() == (["light", "busy"], [1, 2])

    (tmp_path / "out/feeders/busy/mine.txt").write_text("my remarks")
    with pytest.raises(testbed.InputError, match=r"mine\.txt was not written by testbed"):
        screen()


def test_a_cluster_sends_back_rows_and_reports(utility, screened, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    # A fresh interpreter takes seconds to start, and the sweep's tests cover it.
    monkeypatch.setattr(Workers, "call", lambda _, function, *arguments: function(*arguments))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, scheduler_kwargs={"dashboard": False}, **local) as cluster:
        address = cluster.scheduler_address
        found = testbed.screen(utility / "study.toml", utility / "nets/thin", scheduler=address, out=tmp_path / "out")
    pd.testing.assert_frame_equal(found.table, screened.table.query("name == 'thin'"))
    assert "Behind an overload at some time: 3 of the 4" in (tmp_path / "out/feeders/thin/report.html").read_text(
        "utf-8"
    )


def test_a_table_gives_each_feeder_its_keys(utility):
    rows = [
        "Our feeders;;;",
        "Feeder;Name;feeder.source_pu;Remarks",
        "nets\\light;;0,75;a wrong base",
        "nets/light;as it is;;",
        "nets/gone;;;",
        "nets/light;typo;high;",
    ]
    (utility / "list.csv").write_text("\r\n".join(rows))
    table = testbed.screen(utility / "study.toml", utility / "list.csv", jobs=1).table
    assert list(table.index) == ["nets\\light", "nets/light", "nets/gone", "nets/light"]
    assert list(table["name"]) == ["light", "as it is", "gone", "typo"]
    assert list(table["flags"]) == ["implausible voltages", "", "not run", "not run"]
    assert table.v_max_pu.iloc[0] == 0.75 and "feeder.source_pu" in table.reason.iloc[3]


def test_a_folder_gives_its_masters_and_not_their_parts(tmp_path):
    files = {
        "a/Master.dss": "Redirect Source.dss",
        "a/Source.dss": "New Circuit.a",
        "a/Run.dss": "Compile Master.dss",
        "b/north.dss": "Redirect head.dss\nRedirect parts/lines.dss",
        "b/head.dss": "New Circuit.b",
        "b/parts/lines.dss": "New Line.l bus1=sourcebus bus2=x",
        "b/empty.dss": "",
        "c/grid.json": "{}",
        "c/~$grid.xlsx": "",
        "c/prices.csv": "1",
        **{f"results/{name}": "" for name in ("manifest.json", "summary.json", "report.html")},
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    found = networks_in(tmp_path)
    assert found.networks == [tmp_path / name for name in ("a/Master.dss", "b/north.dss", "c/grid.json")]
    assert found.stray_scripts == [tmp_path / "a/Run.dss", tmp_path / "b/empty.dss"]


def test_names_are_short_and_never_shared():
    paths = ["x/7/OpenDSS/Master.dss", "y/7/Master.dss", "x/8/Master_PV.dss", "x/north.json", "x/North.m", "ieee33"]
    names = [entry.name for entry in list_feeders([*paths, "ieee33"]).entries]
    assert names == ["x/7", "y/7", "8/Master_PV", "north", "North (2)", "ieee33"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["ieee33", "dc21", "--set", "dms.polcy=none"], 'did you mean "policy"'),
        (["ieee33", "--set", "feeder.source=dc21"], "give that network among the feeders"),
        (["nowhere.dss"], 'there is no file "nowhere.dss"'),
        (["empty"], "there is no network in the folder empty"),
        (["list.csv"], 'list.csv has no header with a column "feeder"'),
    ],
)
def test_bad_input_gets_one_message(utility, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    Path("empty").mkdir()
    Path("list.csv").write_text("path\nnorth.dss\n")
    assert main(["screen", str(utility / "study.toml"), "--feeders", *options]) == 2
    assert capsys.readouterr().err.count(message) == 1


def test_a_screening_exports_the_feeders_that_have_coordinates(utility, tmp_path, capsys):
    nets = [Path(__file__).parents[2] / "fixtures/v2.dss", utility / "nets/light"]
    testbed.screen(utility / "study.toml", nets, jobs=1, out=tmp_path / "out")
    assert main(["export", str(tmp_path / "out"), "--geojson", str(tmp_path / "map.json"), "--crs", "EPSG:4326"]) == 0
    features = json.loads((tmp_path / "map.json").read_text())["features"]
    assert [feature["properties"]["feeder"] for feature in features] == ["v2"] * 7
    assert "no coordinates, and are left out: light" in capsys.readouterr().err
