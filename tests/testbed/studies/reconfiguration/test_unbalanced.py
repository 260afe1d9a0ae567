import pytest

import testbed
from tests.scenarios import scenario

dss = pytest.importorskip("opendssdirect")

CIRCUIT = """
clear
new circuit.two_ways basekv=4.16 bus1=src mvasc3=2000 mvasc1=2000
new linecode.three nphases=3 r1=0.3 x1=0.4 r0=0.7 x0=1.2 units=km
new linecode.one nphases=1 r1=0.5 x1=0.5 r0=0.5 x0=0.5 units=km
new line.a1 bus1=src bus2=a1 linecode=three length=1
new line.a2 bus1=a1 bus2=a2 linecode=three length=2
new line.b1 bus1=src bus2=b1 linecode=three length=0.5
new line.spur bus1=a2.1 bus2=s.1 linecode=one length=0.3
new line.wide bus1=b1 bus2=a2 linecode=three length=0.5
new line.narrow bus1=b1.1 bus2=s.1 linecode=one length=0.1
new line.dummy bus1=a1 bus2=b1_open switch=yes
new load.a2 bus1=a2 kv=4.16 kw=300 kvar=100
new load.b1 bus1=b1.2 phases=1 kv=2.4 kw=50 kvar=20
new load.s bus1=s.1 phases=1 kv=2.4 kw=60 kvar=20
set voltagebases=[4.16]
calcvoltagebases
open line.wide 2
open line.narrow 2
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "two_ways.dss").write_text(CIRCUIT)
    return scenario(steps=1, source=str(tmp_path / "two_ways.dss"))


def loss_kw(*opened):
    """By OpenDSS."""
    lines = [line for line in CIRCUIT.splitlines() if line and not line.startswith("open")]
    for command in (*lines, *(f"disable line.{name}" for name in opened), "set tolerance=1e-9", "solve"):
        dss.Text.Command(command)
    return dss.Circuit.Losses()[0] / 1000


def test_a_single_phase_tie_restores_only_what_has_one_phase(own):
    found = testbed.outages(own, branches=["a2"], locked=["wide"], jobs=1)
    row = found.table.iloc[0]
    assert (row.from_bus, row.close, row.open) == ("a1", "line.narrow (b1-s)", "line.spur (a2-s)")
    assert (row.cut_off_kw, row.unserved_kwh) == pytest.approx((360, 300))
    assert row.loss_kwh == pytest.approx(loss_kw("a2", "wide", "spur"), rel=1e-3)
    assert any("line.dummy (a1-b1_open)" in line and "not used" in line for line in found.answer)


def test_switching_keeps_every_phase_and_agrees_with_opendss(own, rerun):
    found = testbed.switching(own, jobs=1)
    best = found.table.loc["best"]
    choices = [(three, one) for three in ("a1", "a2", "b1", "wide") for one in ("spur", "narrow")]
    assert best.loss_kwh == pytest.approx(min(loss_kw(*opened) for opened in choices), rel=1e-3)
    assert rerun(own, found)["loss_kwh"] == pytest.approx(best.loss_kwh)


def test_a_placed_site_that_is_cut_off_is_an_island_in_the_rerun(own, rerun):
    own["sites"] = {"place": [{"share": 1, "pv_kw": 10}]}
    found = testbed.outages(own, branches=["spur"], locked=["narrow"], jobs=1)
    row, summary = found.table.iloc[0], rerun(own, found)
    assert (row.islands, row.unserved_kwh) == ("s", pytest.approx(50))
    assert (summary["loss_kwh"], summary["microgrids"]["s"]["shed_kwh"]) == pytest.approx((row.loss_kwh, 50))


def test_a_tie_on_another_phase_is_never_tried(own, tmp_path):
    """The short way to the spur is on phase 1, and would save most; but the load is on phase 3."""
    circuit = CIRCUIT.replace("a2.1 bus2=s.1", "a2.3 bus2=s.3").replace("load.s bus1=s.1", "load.s bus1=s.3")
    (tmp_path / "two_ways.dss").write_text(circuit)
    table = testbed.switching(own, locked=["wide"], jobs=1).table
    assert list(table.index) == ["today"]
    assert testbed.outages(own, branches=["spur"], jobs=1).table.close.tolist() == [""]
