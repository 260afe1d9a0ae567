"""The search for works, against brute force, `runpp` and OpenDSS."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import OptimizeResult

import testbed
from testbed.cli import main
from testbed.studies.works import programme
from tests.circuits import OpenDss, circuit, written
from tests.scenarios import scenario
from tests.streets import catalogue, cheapest_by_brute_force, street


def planned(study, **plan):
    return testbed.plan(study | {"plan": {"years": 1, "strategies": ["reinforce"], **plan}}, jobs=1)


BY_LOWER_LOSSES, BY_A_HAIR = [6], [35, 66, 91, 107]  # the seeds of streets whose cheapest works only just hold


@pytest.mark.parametrize("seed", [*range(4), *BY_LOWER_LOSSES, *BY_A_HAIR])
def test_the_works_are_those_that_brute_force_finds_cheapest(seed, tmp_path):
    """Load in one step and PV in the other, so a tap that mends one may break the other."""
    random = np.random.default_rng(seed)
    lengths_km, loads_kw, pv_kw = random.uniform([[0.03], [15], [0]], [[0.15], [70], [80]], (3, 3))
    sites = [{"bus": bus, "load_kw": 0, "pv_kw": [0, kw]} for bus, kw in enumerate(pv_kw, 2)]
    study = scenario(*sites, steps=2, source=street(lengths_km, loads_kw), load_scale=[1, 0.1])
    row = planned(study, **catalogue(tmp_path)).table.loc["reinforce"]
    assert row.violation_steps == 0
    assert row.works_cost == pytest.approx(cheapest_by_brute_force(lengths_km, [loads_kw, 0.1 * loads_kw - pv_kw]))


def test_a_work_is_sized_for_the_last_year_and_built_when_it_is_first_needed(tmp_path):
    """The load is 130, 169, 220 and 286 kW, so 250 kVA would have to be replaced again."""
    net = street([0.001], [130])
    net.line["max_i_ka"] = 1.0
    found = planned(scenario(steps=1, source=net), years=4, load_growth=0.3, **catalogue(tmp_path))
    assert found.tables["works"][["year", "change", "cost"]].to_numpy().tolist() == [[2, "from 160 to 400 kVA", 19_000]]
    assert found.tables["assets"][["constraint", "first_year", "standing"]].to_numpy().tolist() == [
        ["rating", 2, False]
    ]


def test_what_the_catalogue_cannot_mend_is_named_and_the_rest_is_built(tmp_path):
    prices = {"transformers": catalogue(tmp_path)["transformers"]}
    found = planned(scenario(steps=1, source=street([0.01], [200])), **prices)
    assert found.answer[0].startswith("No strategy keeps the feeder within its limits")
    assert "nothing in the catalogue to mend the overload of line" in found.answer[1]
    assert found.tables["works"].change.tolist() == ["from 160 to 250 kVA"]
    assert found.tables["assets"].standing.all()
    assert any("lack of a price: conductors and parallel circuits (plan.conductors)" in line for line in found.answer)


def test_a_regulator_is_placed_where_it_mends_both_branches_of_the_33_bus_feeder(tmp_path):
    found = planned(scenario(steps=2, load_scale=[1.0, 0.2]), regulator_cost=100_000)
    assert found.tables["works"].kind.tolist() == ["regulator"]
    assert found.table.violation_steps["reinforce"] == 0
    found.save(tmp_path)
    assert testbed.run(tmp_path / "reinforce.toml").summary["v_min_pu"] >= 0.95


def test_the_source_is_raised_no_further_than_runpp_needs():
    net = street([0.3], [70])
    (change,) = planned(scenario(steps=1, source=net), source_voltage_cost=1).tables["works"].change
    v_pu = float(change.split()[1])
    lowest = []
    for net.ext_grid["vm_pu"] in (v_pu - 0.005, v_pu):
        pp.runpp(net, numba=False)
        lowest.append(net.res_bus.vm_pu.min())
    assert lowest[0] < 0.95 <= lowest[1]


SERVICE = """
New Linecode.drop nphases=2 r1=0.9 x1=0.1 r0=0.9 x0=0.1 c1=0 c0=0 units=km normamps=100
New Transformer.pole phases=1 windings=3 xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2] buses=[a.1 s.1.0 s.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[25 25 25]
New Line.drop bus1=s.1.2 bus2=house.1.2 phases=2 linecode=drop length=0.06 units=km
New Load.house bus1=house.1.2 phases=1 kv=0.24 kw=38 pf=0.97 vminpu=0.7
"""


def test_opendss_finds_nothing_broken_on_the_network_with_its_works(tmp_path):
    (tmp_path / "wires.csv").write_text(
        "name,phases,max_kv,rating_a,r_ohm_per_km,x_ohm_per_km,cost_per_km\n"
        "Three-phase,3,1,400,0.1,0.1,1\nLight,2,0.24,180,0.7,0.1,40000\nHeavy,2,0.24,200,0.25,0.1,50000"
    )
    (tmp_path / "sizes.csv").write_text("phases,kva,cost\n3,50,1\n1,50,6000\n1,100,9000")
    prices = {"conductors": str(tmp_path / "wires.csv"), "transformers": str(tmp_path / "sizes.csv")}
    found = planned(scenario(steps=1, source=str(written(circuit(SERVICE)))), **prices)
    assert found.tables["works"].change.tolist() == ["from 25 to 50 kVA", "60 m of parallel circuit"]
    found.save(tmp_path / "plan")
    testbed.run(tmp_path / "plan/reinforce.toml").save(tmp_path / "run")
    master = tmp_path / "built.dss"
    assert main(["export", str(tmp_path / "run"), "--network", "0", str(master)]) == 0

    def extremes(script):
        dss = OpenDss(script).solve().dss
        return min(dss.Circuit.AllBusMagPu()), max(dss.PDElements.AllPctNorm())

    (v_before_pu, before_pct), (v_pu, loading_pct) = extremes(circuit(SERVICE)), extremes(f'redirect "{master}"')
    assert v_before_pu < 0.95 <= v_pu and loading_pct <= 100 < before_pct


def test_a_capacitor_that_lifts_the_voltage_too_far_is_given_a_setting():
    script = circuit("New Capacitor.bank bus1=a kv=12.47 kvar=4500")
    found = planned(scenario(steps=1, source=str(written(script))), setting_cost=10)
    assert found.tables["works"].asset.tolist() == ["capacitor.bank"]
    assert found.table.violation_steps["reinforce"] == 0


def test_a_solver_that_gives_up_is_not_taken_for_proof(tmp_path, monkeypatch):
    monkeypatch.setattr(programme, "milp", lambda *_, **__: OptimizeResult(x=None, status=4, message="no memory"))
    with pytest.warns(UserWarning, match="its solver gave up: no memory"):
        found = planned(scenario(steps=1, source=street([0.01], [200])), **catalogue(tmp_path))
    assert found.table.violation_steps["reinforce"] == 1


def test_a_hopeless_feeder_takes_few_programmes(tmp_path, monkeypatch):
    """Each of its 30 voltages must be given up, and not one round at a time."""
    solved, solve = [], programme.milp
    monkeypatch.setattr(programme, "milp", lambda *given, **named: solved.append(1) or solve(*given, **named))
    found = planned(scenario(steps=1, source=street([0.3] + [0.01] * 29, [3] * 30)), setting_cost=1)
    assert found.table.violation_steps["reinforce"] == 1
    assert len(solved) < 30
