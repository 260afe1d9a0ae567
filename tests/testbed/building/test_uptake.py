import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed import InputError, load_scenario
from testbed.building.feeder.uptake import chosen_loads
from testbed.building.study import prepare
from testbed.studies.compare import DEFAULT_VARIANTS
from tests.scenarios import scenario

PV, BATTERY = {"pv_kw": 50.0}, {"battery": {"energy_kwh": 10, "power_kw": 5}}
CAR = {"energy_kwh": 60, "power_kw": 7, "arrival": "00:00", "departure": "02:00", "soc_arrival": 0.9}
CIRCUIT = """
New Circuit.street basekv=0.4 bus1=head
New Line.a bus1=head bus2=3 length=0.1 units=km
New Line.b bus1=3 bus2=1 length=0.1 units=km
New Line.c bus1=1 bus2=1_2 length=0.1 units=km
New Load.1 bus1=3.2 phases=1 kv=0.231 kw=3 vminpu=0.5
New Load.671 bus1=1.3 phases=1 kv=0.231 kw=5 vminpu=0.5
New Load.shop bus1=1_2.1.2 phases=1 conn=delta kv=0.4 kw=4 vminpu=0.5
Set voltagebases=[0.4]
CalcVoltageBases
"""


def placing(*tables, defaults=None, own=(), **feeder):
    return {
        **scenario(*own, dms={"policy": "none"}, **feeder),
        "sites": {"place": list(tables), "defaults": defaults or {}},
    }


def sites_of(data, overrides=None):
    return {site.name: site for site in prepare(load_scenario(data, overrides)).scenario.microgrid}


@pytest.fixture
def street(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "street.dss").write_text(CIRCUIT)
    return str(tmp_path / "street.dss")


def test_a_larger_share_keeps_the_smaller_and_every_load_has_the_same_chance():
    labels = [f"load {index}" for index in range(90)]
    chosen = [chosen_loads(labels, share, 1) for share in (0, 0.1, 0.35, 0.6, 1)]
    assert list(map(len, chosen)) == [0, 9, 32, 54, 90]
    assert all(set(few) < set(more) for few, more in pairwise(chosen))
    counts = pd.Series([label for seed in range(200) for label in chosen_loads(labels[:10], 0.3, seed)]).value_counts()
    assert len(counts) == 10 and counts.between(40, 80).all()  # 60, with a standard deviation of 6.5


def test_tables_combine_on_one_customer_and_defaults_fill_the_rest():
    data = placing(
        {"share": 0.5, "pv_kw": {"scale": 8}, "export_max_kw": 4, "ev": [CAR]},
        {"share": 0.25, **BATTERY, "ev": [CAR]},
        {"share": 0.5, "seed": 1, "wind_kw": 1},
        defaults={"pv_kw": {"daily": [1], "scale": 0}, "export_max_kw": 9},
    )
    sites = sites_of(data).values()
    with_pv = [site for site in sites if site.pv_kw.scale == 8]
    assert len(with_pv) == 16 < len(sites) < 32
    assert sorted(len(site.ev) for site in with_pv) == [1] * 8 + [2] * 8
    assert all(bool(site.battery) == (len(site.ev) == 2) for site in sites)
    assert all(site.export_max_kw == (4 if site in with_pv else 9) for site in sites)


def test_keys_reach_the_placed_sites_of_a_loaded_scenario():
    data = placing({"share": 0.25, **PV}, {"name": "b", "share": 0, **BATTERY}, defaults={"export_max_kw": 9}, own=[{}])
    loaded = load_scenario(load_scenario(data), {"sites.place.b.share": 0.125, "microgrid.*.import_max_kw": 70})
    sites = sites_of(loaded, {"sites.defaults.export_max_kw": 2}).values()
    assert [(site.export_max_kw, site.import_max_kw) for site in sites] == [(2, 70)] * 9
    assert sum(bool(site.battery) for site in sites) == 4


def test_customers_keep_their_load_and_the_saved_scenario_runs_the_same(tmp_path):
    data = placing({"share": 0.5, **PV}, load_scale=[0.5, 1.0, 0.8])
    result, net = testbed.run(data), testbed.run(data, {"sites.place.0.share": 0}).network_at(2)
    assert len(net.sgen) == 0
    pp.create_sgens(net, result.sites.bus, 0.05)
    pp.runpp(net, numba=False)
    assert result.voltages.iloc[2].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)

    (saved := tmp_path / "scenario.json").write_text(json.dumps(result.scenario))
    assert len(result.scenario["microgrid"]) == 16
    pd.testing.assert_frame_equal(testbed.run(saved).microgrids, result.microgrids)


def test_compare_has_no_placed_sites_in_its_baseline():
    baseline = DEFAULT_VARIANTS["no microgrids"]
    assert sites_of(load_scenario(placing({"share": 1, **PV})), baseline) == {}


def test_loads_that_are_taken_cut_off_or_alike_in_name():
    net = testbed.run(scenario()).network_at(0)
    net.load = net.load.reset_index(drop=True).assign(name=["MG1", "twin", "twin", *map(str, range(100, 129))])
    pp.create_asymmetric_load(net, 5, 0.01, 0.01, 0.01, index=1)
    data = placing(
        {"share": 1}, own=[{"replaces_load": True}], source=net, line=[{"buses": [32, 33], "in_service": False}]
    )
    data["microgrid"].append({"name": "own", "at_load": "100"})
    sites = sites_of(data)
    assert len(sites) == 2 + 33 - 2
    assert [site.at_load for site in sites.values() if site.islanded] == ["128"]
    assert {"load 0", "load 1", "load 2", "asymmetric_load 1", "101"} < set(sites)


def test_an_unbalanced_feeder_is_as_it_was_with_every_load_a_bare_site(street):
    bare, placed = (testbed.run(placing({"share": share}, source=street)) for share in (0, 1))
    assert list(placed.sites.index) == ["1", "671", "shop"]
    assert np.allclose(placed.phase_voltages, bare.phase_voltages, rtol=0, atol=1e-7)


def test_a_site_table_tells_numbers_from_names(street):
    def study(*rows):
        (table := Path(street).with_name("sites.csv")).write_text("\n".join(["name,bus,at_load,phases", *rows]))
        return prepare(load_scenario({**scenario(source=street), "sites": {"table": table}}))

    found = study("a,'1',,1.2", 'b,"""3""",,2', "c,1_2,,1 3", "d,,671,", "e,,'1',", "f,,2,", "g,3,,")
    names = found.feeder.net.bus.name
    assert [names[site.bus] for site in found.connections[:6]] == ["1", "3", "1_2", "1", "3", "1_2"]
    assert [site.phases for site in found.scenario.microgrid[:3]] == [[1, 2], [2], [1, 3]]
    assert any(f'so "g" (bus = 3) is at "{names[3]}". ' in note and "'3'" in note for note in found.notes)
    with pytest.raises(InputError, match=r"""1 could mean two loads.*"load 1".*'1' in CSV"""):
        study("a,,1,")


def test_phases_prove_no_decimal_mark(tmp_path):
    (tmp_path / "sites.csv").write_text("name;bus;phases;load_kw\na;2;1.2;1.500")
    with pytest.raises(InputError, match="thousands separator"):
        load_scenario({**scenario(), "sites": {"table": tmp_path / "sites.csv"}})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (placing({"share": 60}), r"sites.place \(item 1\).share: should be from 0 to 1"),
        (placing({"share": 1, "bus": 3}), "bus: cannot go with sites.place"),
        (placing({"share": 1}, defaults={"phases": [1]}), "sites.defaults.phases: cannot go with"),
        (placing({"share": 1, "pv": 3}), 'did you mean "pv_kw"'),
        ({**scenario(), "sites": {"place": {"share": 1}}}, "double brackets"),
        (placing({"share": 1, "export_max_kw": 1}, {"share": 1, "firm_export_kw": 2}), "with all the tables that"),
    ],
)
def test_faults(data, message):
    with pytest.raises(InputError, match=message):
        sites_of(data)


def test_a_placed_site_can_be_driven_by_its_name():
    data = placing({"share": 0.1, **PV})
    name = next(iter(sites_of(data)))
    assert testbed.Simulation(data).step({name: -12.0}).grid_kw[name] == pytest.approx(-12.0)
