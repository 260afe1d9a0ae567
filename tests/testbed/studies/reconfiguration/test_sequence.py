"""The order of switching. OpenDSS and pandapower solve the loops that it would make."""

import re

import pandapower as pp
import pytest

import testbed
from tests.circuits import written
from tests.networks import empty_network
from tests.scenarios import scenario

ACROSS_PHASES = """
New Circuit.c basekv=11 pu=1.02
New Linecode.c nphases=3 r1=0.3 x1=0.3 r0=0.8 x0=1 units=km normamps=300
New Line.a bus1=sourcebus bus2=a linecode=c length=2 units=km
New Line.b bus1=sourcebus bus2=b linecode=c length=2 units=km
New Line.a1 phases=1 bus1=a.1 bus2=a1.1 r1=1 x1=.5 r0=1 x0=.5 length=3 normamps=100
New Line.b1 phases=1 bus1=b.2 bus2=b1.2 r1=1 x1=.5 r0=1 x0=.5 length=1 normamps=100
New Line.tie phases=1 bus1=a1.1 bus2=b1.2 r1=1 x1=.5 r0=1 x0=.5 length=.2 normamps=100 enabled=no
New Load.x phases=1 bus1=a1.1 kv=6.35 kw=200
New Load.y phases=1 bus1=b1.2 kv=6.35 kw=30
Set voltagebases=[11 0.4]
Calcv
"""
ACROSS_A_SHIFT = """
New Circuit.c basekv=11 pu=1.02
New Linecode.c nphases=3 r1=0.3 x1=0.3 r0=0.8 x0=1 units=km normamps=300
New Transformer.t1 buses=[sourcebus a] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4
New Transformer.t2 buses=[sourcebus b] conns=[wye wye] kvs=[11 0.4] kvas=[400 400] xhl=4
New Line.a1 bus1=a bus2=a1 linecode=c length=0.1 units=km
New Line.a2 bus1=a1 bus2=a2 linecode=c length=0.15 units=km
New Line.b1 bus1=b bus2=b1 linecode=c length=0.03 units=km
New Line.tie bus1=a2 bus2=b1 linecode=c length=0.02 units=km enabled=no
New Load.x bus1=a2 kv=0.4 kw=60
New Load.y bus1=b1 kv=0.4 kw=10
Set voltagebases=[11 0.4]
Calcv
"""
IN_PHASE = ACROSS_A_SHIFT.replace("[delta wye]", "[wye wye]")


def switched(source, **feeder):
    found = testbed.switching(scenario(steps=1, source=source, **feeder), jobs=1)
    return found.tables["steps"], " ".join(found.answer)


def percent_in(remark):
    return float(re.search(r"to ([0-9,]+)%", remark)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("script", "degrees", "rating_a", "off_kw"), [(ACROSS_PHASES, 120, 100, 200), (ACROSS_A_SHIFT, 31, 300, 60)]
)
def test_a_tie_that_is_out_of_phase_is_closed_last(script, degrees, rating_a, off_kw):
    steps, answer = switched(str(written(script)))
    assert steps.action.tolist() == ["open", "close"]
    assert re.search(rf"open line.a1 \S+ then close line.tie.*{degrees}° apart.*Up to {off_kw} kW is off", answer)

    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Commands(script.replace("enabled=no", "") + "Solve")
    dss.Circuit.SetActiveElement("line.b1")
    loop_a = max(dss.CktElement.CurrentsMagAng()[::2])
    assert percent_in(steps.remark[1]) == pytest.approx(100 * loop_a / rating_a, abs=1)


def test_lines_without_ratings_do_not_hide_a_wrong_phase():
    steps, _ = switched(str(written(ACROSS_PHASES.replace(" normamps=100", "").replace(" normamps=300", ""))))
    assert steps.action.tolist() == ["open", "close"]


def test_the_balanced_model_of_a_circuit_cannot_vouch_for_its_transformers():
    steps, answer = switched(str(written(IN_PHASE)), model="balanced")
    assert steps.action.tolist() == ["open", "close"]
    assert 'only model = "unbalanced" can check' in answer
    steps, _ = switched(str(written(IN_PHASE)), model="unbalanced")
    assert (steps.action.tolist(), steps.remark.any()) == (["close", "open"], False)


def line(net, start, end, length_km, in_service=True, max_i_ka=0.1):
    pp.create_line_from_parameters(net, start, end, length_km, 0.3, 0.3, 0, max_i_ka, in_service=in_service)


@pytest.mark.parametrize(("other_pu", "first"), [(1.0, "close"), (1.045, "open")])
def test_a_loop_that_is_in_phase_may_still_overload_a_line(other_pu, first):
    net = empty_network()
    one, other, town = pp.create_buses(net, 3, 11)
    pp.create_ext_grid(net, one)
    pp.create_ext_grid(net, other, other_pu)
    line(net, one, town, 3)
    line(net, other, town, 0.5, in_service=False)
    pp.create_load(net, town, 1)
    steps, _ = switched(net)
    assert steps.action[1] == first
    if first == "open":
        net.line["in_service"] = True
        pp.runpp(net, numba=False)
        assert percent_in(steps.remark[1]) == pytest.approx(net.res_line.loading_percent.max(), abs=1)


def swap():
    """Two towns that each hang on the far source. The first to move overloads the line that the other still uses."""
    net = empty_network()
    source, west, east, one, other = pp.create_buses(net, 5, 11)
    pp.create_ext_grid(net, source)
    line(net, source, west, 0.5)
    line(net, source, east, 0.5)
    for town, near, far in ((one, west, east), (other, east, west)):
        line(net, far, town, 4)
        line(net, near, town, 0.5, in_service=False)
        pp.create_load(net, town, 1.2)
    return net


def test_a_state_on_the_way_that_breaks_a_limit_is_named():
    steps, answer = switched(swap())
    assert "Out of limits after this step: line 0 (0-1) at 12" in answer
    assert steps.remark.iloc[-1] == ""


def test_the_order_avoids_such_a_state_if_it_can():
    net = swap()
    net.line.loc[1, "max_i_ka"] = 0.2
    steps, _ = switched(net)
    assert (steps.branch[1], steps.remark.any()) == ("line 5 (2-4)", False)
