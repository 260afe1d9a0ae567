"""A customer without supply never passes, whether it is a load or a site. The right values are arithmetic."""

import pytest

import testbed
from testbed.report.sections.standards import standards
from testbed.report.verdict import closing_summary, verdict
from tests.circuits import written
from tests.scenarios import scenario

DEAD_BUS = """
New Circuit.c basekv=0.4
New Line.live bus1=sourcebus bus2=a r1=0.3 x1=0.08 length=0.1 units=km normamps=100
New Line.open bus1=a bus2=b r1=0.3 x1=0.08 length=0.1 units=km enabled=no
New Load.a bus1=a kv=0.4 kw=3 pf=1
New Load.b bus1=b kv=0.4 kw=5 pf=1
Set voltagebases=[0.4]
Calcv
"""
DEAD_PHASE = """
New Circuit.c basekv=0.4
New Line.live phases=1 bus1=sourcebus.1 bus2=a.1 r1=0.3 x1=0.08 length=0.1 units=km
New Line.open phases=1 bus1=sourcebus.2 bus2=a.2 r1=0.3 x1=0.08 length=0.1 units=km enabled=no
New Load.a phases=1 bus1=a.1 kv=0.23 kw=3 pf=1
New Load.b phases=1 bus1=a.2 kv=0.23 kw=5 pf=1
Set voltagebases=[0.4]
Calcv
"""
PARTLY_DEAD = DEAD_PHASE.replace("phases=1 bus1=a.2 kv=0.23", "phases=2 bus1=a.1.2 kv=0.4")
LIVE_TO_DEAD = DEAD_PHASE.replace("bus1=a.2 kv=0.23", "bus1=a.1.2 kv=0.4")
EVERY_CUSTOMER = {"sites": {"place": [{"share": 1}]}}
ISLAND = {"name": "b", "islanded": [{}]}


def study(script=DEAD_BUS, **tables):
    return scenario(steps=2, dms={"policy": "none"}, source=str(written(script))) | tables


@pytest.mark.parametrize(
    ("script", "tables", "kw", "kwh"),
    [
        (DEAD_BUS, {}, 5, 10),
        (DEAD_BUS, EVERY_CUSTOMER, 5, 10),
        (DEAD_BUS, {"sites": {"place": [{"share": 1, "pv_kw": 2}]}}, 5, 6),
        (DEAD_BUS, {"sites": {"place": [{"share": 1, "pv_kw": 9}]}}, 5, 0),
        (DEAD_BUS, {"microgrid": [ISLAND | {"bus": "b", "replaces_load": True, "load_kw": 4}]}, 5, 8),
        (DEAD_BUS, {"microgrid": [ISLAND | {"bus": "b", "load_kw": [4, 1]}]}, 9, 15),
        (DEAD_PHASE, {}, 5, 10),
        (DEAD_PHASE, EVERY_CUSTOMER, 5, 10),
        (DEAD_PHASE, {"microgrid": [ISLAND | {"at_load": "b"}]}, 5, 10),
        (PARTLY_DEAD, EVERY_CUSTOMER, 2.5, 5),
        (DEAD_PHASE, {"microgrid": [ISLAND | {"bus": "a", "phases": [2], "load_kw": 1}]}, 6, 12),
    ],
)
def test_a_run_counts_every_customer_that_is_cut_off(script, tables, kw, kwh):
    result = testbed.run(study(script, **tables))
    assert (result.summary["unsupplied_load_kw"], result.summary["unsupplied_kwh"]) == pytest.approx((kw, kwh))
    assert not verdict(result).within_limits
    assert "kWh more" not in closing_summary(result)
    assert standards(result).Outcome.str.contains("the supplied").all()


@pytest.mark.parametrize("script", [DEAD_PHASE, PARTLY_DEAD, LIVE_TO_DEAD], ids=["dead", "partly", "live to dead"])
def test_a_site_in_the_place_of_a_load_on_a_dead_phase_is_not_moved_to_a_live_one(script):
    result, alone = (testbed.run(study(script, **tables)) for tables in (EVERY_CUSTOMER, {}))
    assert list(result.feeder.import_kw) == pytest.approx(list(alone.feeder.import_kw), rel=1e-6)
    assert not verdict(result).within_limits
    assert any("only some of their phases" in note for note in result.summary["notes"]) == (script != DEAD_PHASE)

    sites = {"microgrid": [{"name": "b", "at_load": "b"}]}
    with pytest.raises(testbed.InputError, match=r"at_load: load.b is on a.2, which is not supplied; connect it"):
        testbed.run(study(script, **sites))
    assert verdict(testbed.run(study(script.replace("enabled=no", ""), **sites))).within_limits


def test_an_island_by_choice_is_not_cut_off():
    result = testbed.run(scenario({"load_kw": 5, "islanded": [{}]}, load_scale=0.3, dms={"policy": "none"}))
    assert (result.summary["unsupplied_kwh"], result.summary["unsupplied_sites"]) == (0, [])
    assert verdict(result).within_limits


def test_no_study_passes_a_site_that_is_cut_off():
    placed = study(**EVERY_CUSTOMER)
    swept = testbed.sweep(placed, {"sites.place.0.share": [0, 1]}, jobs=1)
    assert swept.table.unsupplied_kwh.tolist() == pytest.approx([10, 10])
    assert swept.tables["uptake"].within_limits.tolist() == [0, 0]

    compared = testbed.compare({"as built": testbed.run(placed), "bare": testbed.run(study())}).table
    assert compared.unsupplied_kwh.tolist() == pytest.approx([10, 10])
    assert not compared.within_limits.any()

    applicant = placed | {"microgrid": [{"name": "new", "bus": "a", "pv_kw": 5}]}
    for found in (testbed.hosting(placed, profile=1.0), testbed.connect(applicant, "new", jobs=1)):
        assert any("5 kW of nominal load is cut off" in line for line in found.answer)


def test_switching_restores_a_placed_site_and_is_judged_with_its_load():
    placed, bare = (testbed.switching(study(**tables), jobs=1).table for tables in (EVERY_CUSTOMER, {}))
    assert placed.unserved_kwh.to_dict() == pytest.approx({"best": 0, "today": 10})
    assert placed.within_limits.tolist() == [True, False]
    assert placed.loss_kwh["best"] == pytest.approx(bare.loss_kwh["best"], rel=1e-6)


def test_an_island_whose_bus_stays_dead_keeps_every_network_out_of_limits():
    ring = DEAD_BUS.replace("Set volt", "New Line.twin bus1=sourcebus bus2=a r1=0.3 x1=0.08 length=0.1\nSet volt")
    own = study(ring, microgrid=[ISLAND | {"at_load": "b"}])
    for found in (testbed.switching(own, locked=["line.open"], jobs=1), testbed.outages(own, jobs=1)):
        assert not found.table.within_limits.any()
        assert any("These sites are cut off today" in line for line in found.answer)
