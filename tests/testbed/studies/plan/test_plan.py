"""The strategies of a plan, and their costs by arithmetic."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from testbed.scenario import load_scenario
from testbed.studies.plan.years import scenarios_by_year
from tests.networks import Referee, loss_kw
from tests.scenarios import scenario
from tests.streets import catalogue, street

DISCOUNT = 1.1 ** -np.arange(3)
PERIODS = 8760 / 4
SUN_KW = np.array([0, 100, 180, 0])


def busbar(load_kw):
    """Only the transformer can bind."""
    net = street([0.001], [load_kw])
    net.line["max_i_ka"] = 2.0
    return net


def sunny(folder, **plan):
    """At its peak the park overloads the transformer by about 10 kW."""
    park = {"bus": 2, "load_kw": 0, "pv_kw": SUN_KW.tolist(), "tariff": {"buy_per_kwh": 0.2, "sell_per_kwh": 0.05}}
    study = scenario(park, steps=4, source=busbar(10), loss_price_per_kwh=0.1)
    prices = {"transformers": catalogue(folder)["transformers"]}
    return study | {"currency": "EUR", "plan": {"years": 3, "discount_rate": 0.1, **prices, **plan}}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return testbed.plan(sunny(tmp_path_factory.mktemp("prices")), jobs=1)


def test_the_present_costs_agree_with_runpp_and_arithmetic(found):
    def loss_cost(net, export_kw):
        referee = Referee(net, [2])
        return 0.1 * PERIODS * DISCOUNT.sum() * sum(loss_kw(referee(1.0, [-kw])) for kw in export_kw)

    reinforce, flexible = (found.table.loc[name] for name in ("reinforce", "flexible"))
    larger = busbar(10)
    larger.trafo["sn_mva"] = 0.25
    assert reinforce.works_cost == 14_000 and reinforce.curtailed_kwh == 0
    assert reinforce.present_cost == pytest.approx(14_000 + loss_cost(larger, SUN_KW), rel=1e-4)

    curtailed_kw = flexible.curtailed_kwh / 3 / PERIODS
    assert Referee(busbar(10), [2]).extremes(1.0, [curtailed_kw - 180])[2] == pytest.approx(100, abs=0.5)
    lost_income = 0.05 * curtailed_kw * PERIODS * DISCOUNT.sum()
    assert flexible.works_cost == 0 and flexible.curtailment_cost == pytest.approx(lost_income)
    exported_kw = SUN_KW.clip(max=180 - curtailed_kw)
    assert flexible.present_cost == pytest.approx(lost_income + loss_cost(busbar(10), exported_kw), rel=1e-4)
    assert found.answer[0].startswith("Flex:")
    assert found.tables["deferrals"].deferred_years.tolist() == [3]


def test_the_choice_flips_at_the_value_that_the_answer_gives(found, tmp_path):
    (sentence,) = [line for line in found.answer if line.startswith("The choice flips")]
    per_kwh = float(sentence.split(" EUR")[0].split()[-1])
    below, above = (testbed.plan(sunny(tmp_path, curtailment_per_kwh=per_kwh * by), jobs=1) for by in (0.9, 1.1))
    assert below.table.works_cost["flexible"] == 0 and below.table.present_cost.idxmin() == "flexible"
    assert above.table.works_cost["flexible"] == 14_000  # the transformer now costs less than what it ends


def test_a_later_work_is_discounted(tmp_path):
    study = scenario(steps=1, source=busbar(120))
    plan = {"years": 3, "discount_rate": 0.1, "load_growth": 0.2, **catalogue(tmp_path)}
    table = testbed.plan(study | {"plan": plan}, jobs=1).table
    assert table.index.tolist() == ["reinforce"]
    assert table.present_cost["reinforce"] == pytest.approx(14_000 / 1.1**2)


def test_a_promise_that_breaks_a_bound_needs_works_under_flexible_limits_too(tmp_path):
    study = sunny(tmp_path, curtailment_per_kwh=0.0)
    study["microgrid"][0]["promised_export_kw"] = 178
    table = testbed.plan(study, jobs=1).table
    assert table.works_cost["flexible"] == 14_000 and table.violation_steps["flexible"] == 0


def test_a_cheap_battery_takes_the_place_of_a_transformer(tmp_path):
    study = scenario(steps=24, source=busbar(170), load_scale=[0.4] * 18 + [1.0] + [0.4] * 5)
    prices = {
        "transformers": catalogue(tmp_path)["transformers"],
        "battery_cost_per_kwh": 100,
        "battery_cost_per_kw": 50,
    }
    found = testbed.plan(study | {"plan": {"years": 2, **prices}}, jobs=1)
    assert found.answer[0].startswith("Flex, with a battery")
    assert found.table.violation_steps.tolist() == [0, 0]
    found.save(tmp_path / "out")
    (site,) = load_scenario(tmp_path / "out/battery.toml").microgrid
    assert 10 < site.battery.power_kw < 20 and 10 < site.battery.energy_kwh < 20
    assert found.table.works_cost["battery"] == 100 * site.battery.energy_kwh + 50 * site.battery.power_kw


def test_a_healthy_feeder_needs_nothing(tmp_path):
    found = testbed.plan(scenario(steps=1, source=street()) | {"plan": {"years": 2, **catalogue(tmp_path)}}, jobs=1)
    assert found.answer[0] == "Nothing need be built: the feeder stays within its limits for 2 years."
    assert found.tables["works"].empty and found.tables["assets"].empty
    found.save(tmp_path / "out")
    assert "Nothing need be built" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


VILLAGE = """
time = { start = 2024-06-01, steps = 3, step_minutes = 60 }
feeder = { source = "street.json", loss_price_per_kwh = 0.1 }

[[sites.place]]
name = "pv"
share = 0.25
pv_kw = [0, 45, 20]
tariff = { buy_per_kwh = 0.2, sell_per_kwh = 0.01 }

[plan]
years = 3
load_growth = 0.1
uptake = { pv = 1.0 }
conductors = "conductors.csv"
transformers = "transformers.csv"
"""


@pytest.fixture
def village(tmp_path):
    catalogue(tmp_path)
    pp.to_json(street([0.05] * 4, [8] * 4), tmp_path / "street.json")
    (tmp_path / "village.toml").write_text(VILLAGE)
    return tmp_path / "village.toml"


def test_load_grows_and_a_customer_once_equipped_stays_so(village):
    base = load_scenario(village)
    results = [testbed.run(year, {"dms.policy": "none"}) for year in scenarios_by_year(base, base.plan)]
    buses = [{site["bus"] for site in result.summary["microgrids"].values()} for result in results]
    assert buses[0] < buses[1] < buses[2] == {2, 3, 4, 5}
    at_night = [result.feeder.iloc[0] for result in results]
    assert [step.import_kw - step.loss_kw for step in at_night] == pytest.approx(32 * 1.1 ** np.arange(3), rel=1e-5)


def test_each_strategys_file_reproduces_its_last_year_from_another_folder(village, monkeypatch):
    monkeypatch.chdir(village.parent)
    assert main(["plan", "village.toml", "--jobs", "1", "--out", "out"]) == 0
    monkeypatch.chdir("out")
    years = pd.read_csv("years.csv", index_col=["strategy", "year"])
    assert years.violation_steps["nothing", 3] > 0 and years.curtailed_kwh["flexible", 3] > 0
    for strategy in ("reinforce", "flexible"):
        result, row = testbed.run(f"{strategy}.toml"), years.loc[strategy, 3]
        assert result.summary["violation_steps"] == row.violation_steps == 0
        assert 8760 / 3 * result.summary["loss_kwh"] == pytest.approx(row.loss_kwh)
        assert 8760 / 3 * result.sites.curtailed_kwh.sum() == pytest.approx(row.curtailed_kwh)
    headers = {name: pd.read_csv(f"{name}.csv").columns.tolist() for name in ("assets", "works", "strategies")}
    assert headers["assets"][:3] == ["asset", "constraint", "first_year"]
    assert headers["works"][:5] == ["strategy", "year", "asset", "change", "cost"]
    assert headers["strategies"][:5] == ["strategy", "present_cost", "works_cost", "curtailed_kwh", "violation_steps"]


def test_a_cluster_gives_the_same_plan(village):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    stages = set()
    with distributed.LocalCluster(n_workers=1, scheduler_kwargs={"dashboard": False}, **local) as cluster:
        found = testbed.plan(village, scheduler=cluster.scheduler_address, progress=lambda stage, *_: stages.add(stage))
    pd.testing.assert_frame_equal(found.table, testbed.plan(village, jobs=1).table)
    assert {"years with no works", "reinforce: searching for works", "flexible: years run"} <= stages


def test_a_screen_gives_each_feeder_its_first_year_and_its_cost(village):
    strong = street([0.01] * 4, [8] * 4)
    strong.line["max_i_ka"] = 1.0
    pp.to_json(strong, village.with_name("strong.json"))
    networks = [village.with_name("street.json"), village.with_name("strong.json")]
    table, own = testbed.screen(village, networks, jobs=1).table.set_index("name"), testbed.plan(village, jobs=1)
    assert table.first_year["street"] == own.tables["assets"].first_year.min()
    assert table.present_cost["street"] == pytest.approx(own.table.present_cost.min())
    assert pd.isna(table.first_year["strong"]) and table.works_cost["strong"] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plan": None}, r"has no \[plan\] table"),
        ({"plan.discount_rate": 5}, "plan.discount_rate: should be a share a year"),
        ({"plan.uptake": {"PV": 0.5}}, 'plan.uptake.PV: .* did you mean "pv"'),
        ({"plan.uptake.pv": 0.1}, "a customer stays equipped"),
        ({"plan.uptake.pv": [0.5, 0.4, 0.6]}, "pv falls"),
        ({"plan.uptake.pv": [0.5]}, "one for each of the 3 years"),
        ({"plan.strategies": ["battery"]}, "needs a price"),
    ],
)
def test_a_bad_plan_is_named_with_its_remedy(village, keys, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.plan(village, keys, jobs=1)


def test_faults_in_both_catalogues_are_named_together(village):
    village.with_name("conductors.csv").write_text("name,rating_a,r_ohm_per_km,x_ohm_per_km\nA,100,0.3,0.1")
    village.with_name("transformers.csv").write_text("phases,kva,cost\n3,400,-5")
    with pytest.raises(testbed.InputError) as raised:
        testbed.plan(village, jobs=1)
    conductors, transformers = raised.value.faults
    assert conductors.startswith("plan.conductors") and "cost_per_km" in conductors
    assert transformers.startswith("plan.transformers") and "cost" in transformers
