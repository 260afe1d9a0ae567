import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from tests.networks import Referee, network
from tests.scenarios import scenario

SUN, LOAD_SCALE = np.array([0, 0.3, 0.9, 1.0, 0.6]), np.array([0.45, 0.3, 0.15, 0.4, 0.2])


@pytest.mark.parametrize("kind", ["pv", "load"])
@pytest.mark.parametrize(
    ("name", "buses"), [("ieee33", [2, 18]), ("dc21", [17]), ("cigre_mv", [1, 11]), ("rated33", [22])]
)
def test_hosting_capacities_hold_under_runpp_and_one_percent_more_does_not(name, buses, kind):
    study = scenario(steps=5, source=network(name), load_scale=LOAD_SCALE)
    table, sign = testbed.hosting(study, kind, buses=buses, profile=SUN).table, -1 if kind == "pv" else 1
    for bus, row in table.iterrows():
        referee = Referee(network(name), [bus])

        def margins(kw, referee=referee):
            low, high, loading = np.array(
                [referee.extremes(s, sign * kw * sun) for s, sun in zip(LOAD_SCALE, SUN, strict=True)]
            ).T
            return np.array([low - 0.95, 1.05 - high, 1 - loading / 100])

        assert margins(row.firm_kw).min() >= -1e-8
        beyond = margins(1.01 * row.firm_kw)
        assert beyond[:, row.time.hour].min() < 0
        assert ("v_min" in row.constraint, "v_max" in row.constraint) == tuple(beyond[:2, row.time.hour] < 0)


def test_a_flexible_site_of_that_size_is_curtailed_by_that_share():
    study = scenario(steps=5, load_scale=LOAD_SCALE)
    row = testbed.hosting(study, buses=[18], profile=SUN, curtailment=0.1).table.loc[18]
    summary = testbed.run(scenario({"pv_kw": row.flexible_kw * SUN}, steps=5, load_scale=LOAD_SCALE)).summary
    assert summary["microgrids"]["MG1"]["curtailed_share"] == pytest.approx(0.1, abs=3e-4)
    assert testbed.hosting(study, buses=[18], profile=SUN, curtailment=0).table.flexible_kw[18] == pytest.approx(
        row.firm_kw
    )


def test_hosting_counts_the_sites_and_the_feeders_own_violation():
    alone = testbed.hosting(scenario(load_scale=0.4), "load", buses=[18, 1]).table.firm_kw
    shared = testbed.hosting(scenario({"load_kw": 50}, load_scale=0.4), "load", buses=[18]).table.firm_kw
    assert (shared[18], alone[1]) == (pytest.approx(alone[18] - 50, abs=0.01), np.inf)
    assert testbed.hosting(scenario(), "load", buses=[18]).table.firm_kw[18] == pytest.approx(0, abs=0.01)
    with pytest.raises(testbed.InputError, match="2 faults"):
        testbed.hosting(scenario(), buses=[99], profile=500)


def test_the_default_comparison(small):
    findings = testbed.compare(small, central=True)
    table, joint = findings.table, testbed.run(small)
    policies = ["static", "independent", "joint", "forecast", "active"]
    assert list(table.index.drop(table.filter(like="flat", axis=0).index)) == [
        *("no microgrids", "no limits", *policies, "central")
    ]
    assert table.loss_change_pct["joint"] == pytest.approx(100 * (table.loss_kwh["joint"] / table.loss_kwh.iloc[0] - 1))
    assert table.total_cost["no limits"] < table.total_cost["central"] < table.total_cost["joint"]
    assert '"central" costs the sites least' in findings.answer[0]
    assert findings.tables["cost_by_day"].joint.sum() == pytest.approx(joint.summary["total_cost"])
    bare_pu = Referee(network("ieee33"))(0.4).res_bus.vm_pu[18]
    assert findings.tables["voltage_improvement"].joint[18] == pytest.approx(
        100 * (joint.voltages[18].mean() / bare_pu - 1)
    )
    assert joint.limits_cost.sum() == pytest.approx(table.total_cost["joint"] - table.total_cost["no limits"])


def test_energy_left_in_a_battery_is_valued():
    study = scenario({"battery": {"energy_kwh": 10, "power_kw": 5}, "tariff": {"buy_per_kwh": 0.2}}, load_scale=0.4)
    table = testbed.compare(study, {"sells": {}, "keeps": {"microgrid.0.control": "idle"}}).table
    assert table.total_cost.tolist() == pytest.approx([-1, 0])
    assert table.net_cost.tolist() == pytest.approx([0, 0], abs=1e-9)


def test_the_commands_on_saved_folders(small, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    testbed.run(small).save("a")
    testbed.run(small, {"dms.policy": "none"}).save("b")
    assert main(["compare", "a", "b", "--out", "ab"]) == 0
    assert pd.read_csv("ab/variants.csv").violation_steps.astype(bool).tolist() == [False, True]
    assert main(["hosting", str(small), "--buses", "25", "--kind", "load", "--profile", "homes"]) == 0
    assert main(["export", "results/small-hosting", "--excel", "hosting.xlsx"]) == 0
    assert pd.read_excel("hosting.xlsx").bus.tolist() == [25]

    (tmp_path / "a/report.html").unlink()
    assert main(["report", "a"]) == 0
    (tmp_path / "b/report.html").write_text("my notes")
    assert main(["report", "b"]) == 2

    assert main(["export", "a", "--parquet", "pq", "--network", "2016-06-09 11:00", "step.json"]) == 0
    saved, net = testbed.load_result("a"), pp.from_json("step.json")
    pd.testing.assert_frame_equal(pd.read_parquet("pq/microgrids.parquet"), saved.microgrids)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, saved.voltages.iloc[3], atol=1e-7)
    assert main(["export", "a", "--network", "3", "step.json"]) == 2
    assert "exists already" in capsys.readouterr().err


def test_names_stay_text_in_a_workbook(tmp_path):
    names = ["<b>A&B</b>", "=1+1", "$x_$", "Müller 东"]
    time = {"start": "2024-10-27", "steps": 1, "step_minutes": 60, "timezone": "Europe/Berlin"}
    result = testbed.run(scenario(*({"name": name} for name in names), time=time))
    book = openpyxl.load_workbook(result.to_excel(tmp_path / "tables.xlsx"))
    assert [(cell.value, cell.data_type) for cell in book["microgrids"]["B"][1:]] == [(name, "s") for name in names]
    variants = testbed.compare(dict.fromkeys(names, result))
    book = openpyxl.load_workbook(variants.to_excel(tmp_path / "variants.xlsx"))
    assert [(cell.value, cell.data_type) for cell in book["cost_by_site"][1][1:]] == [(name, "s") for name in names]
    assert "<b>A&B" not in (variants.save(tmp_path / "page") / "report.html").read_text(encoding="utf-8")
