"""Each edit beside the same change made by hand in pandapower, which then solves it."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteShuntController, DiscreteTapControl

from feeders import Demand, ElementGroup, Feeder, FeederError, dc21, edits
from feeders.opendss_export import script_of
from tests.circuits import OpenDss, gap_pu
from tests.three_phase_networks import CABLE, CABLE_ZERO, network, own_voltages, refereed

TYPE = "NAYY 4x150 SE"


def base():
    net = network(2)
    net.line["name"] = ["feed", "main", None, None, None, "5"]
    pp.create_shunt(net, 13, q_mvar=-0.02, name="cap")
    tie = pp.create_line_from_parameters(net, 10, 15, 0.2, name="tie", **CABLE, **CABLE_ZERO)
    pp.create_switch(net, 15, tie, "l", closed=False)
    pp.create_asymmetric_load(net, 15, p_a_mw=0.01, q_a_mvar=0.003, name="house")
    return net


def setting(table, number, **values):
    def by_hand(net):
        net[table].loc[number, list(values)] = list(values.values())

    return by_hand


def regulator(net):
    bus, taps = pp.create_bus(net, 0.4), {"tap_neutral": 0, "tap_pos": 0, "tap_min": -16, "tap_max": 16}
    taps |= {"tap_side": "lv", "tap_step_percent": 0.625, "tap_changer_type": "Ratio"}
    size = 3**0.5 * 0.4 * 0.2, 0.4, 0.4, 0.02, np.hypot(0.02, 0.2), 0, 0
    DiscreteTapControl(net, pp.create_transformer_from_parameters(net, 10, bus, *size, **taps), 1.04, 1.06)
    net.line.loc[1, "from_bus"] = bus


CHANGES = {
    "conductor": (
        edits.Conductor("line.main", 0.1, 0.07, 400),
        setting("line", 1, r_ohm_per_km=0.1, x_ohm_per_km=0.07, max_i_ka=0.4),
    ),
    "type": (edits.LineType("line.main", TYPE), lambda net: pp.change_std_type(net, 1, TYPE)),
    "parallel": (edits.Parallel("line.main", 3), setting("line", 1, parallel=3)),
    "size": (edits.TransformerSize("transformer.0", 400), setting("trafo", 0, sn_mva=0.4)),
    "tap": (edits.Tap("transformer.0", -4), setting("trafo", 0, tap_pos=-4)),
    "capacitor out": (edits.Switch("capacitor.cap", False), setting("shunt", 0, in_service=False)),
    "tie": (edits.Switch("line.tie", True), setting("switch", 0, closed=True)),
    "source": (edits.SourceVoltage("source.0", 0.99), setting("ext_grid", 0, vm_pu=0.99)),
}
CONTROLS = {
    "regulate": (edits.Regulate("transformer.0", 1.05), lambda net: DiscreteTapControl(net, 0, 1.04, 1.06)),
    "capacitor setting": (
        edits.CapacitorSetting("capacitor.cap", 0.8, 0.9),
        lambda net: DiscreteShuntController(net, 0, 0.85, tol=0.05),
    ),
    "line regulator": (edits.LineRegulator("line.main", 1.05), regulator),
}
MOVED = edits.Phases("asymmetric_load.house", (3,))
MOVED_BY_HAND = setting("asymmetric_load", 3, p_a_mw=0, q_a_mvar=0, p_c_mw=0.01, q_c_mvar=0.003)


@pytest.mark.parametrize("kind", [*CHANGES, *CONTROLS])
def test_a_balanced_edit_is_the_change_by_hand_and_exports(kind):
    (edit, by_hand), net = (CHANGES | CONTROLS)[kind], base()
    before = Feeder(net)
    feeder = before.edited(edit)
    flow = feeder.solve()
    assert abs(flow.loss_kw[0] - before.solve().loss_kw[0]) > 1e-3
    by_hand(net)
    for theirs in (net, feeder.network_at(feeder.nominal())):
        pp.runpp(theirs, run_control=True, numba=False)
        assert flow.vm_pu[0] == pytest.approx(theirs.res_bus.vm_pu[feeder.buses].to_numpy(), abs=1e-7)
        lines = (feeder.branches.table == "line").to_numpy()
        assert flow.loading_pct[0, lines] == pytest.approx(theirs.res_line.loading_percent.to_numpy(), abs=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(feeder)).solve().vm_pu, flow.vm_pu)


@pytest.mark.parametrize("kind", [*CHANGES, "phases"])
def test_an_edit_by_phase_is_the_change_by_hand(kind):
    (edit, by_hand), net = (CHANGES | {"phases": (MOVED, MOVED_BY_HAND)})[kind], base()
    net.shunt["q_mvar"] *= kind == "capacitor out"  # runpp_3ph leaves a shunt out of the zero sequence
    feeder = Feeder(net, model="unbalanced").edited(edit)
    by_hand(net)
    theirs = refereed(net).res_bus_3ph.loc[feeder.buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    np.testing.assert_allclose(np.abs(own_voltages(feeder, feeder.solve())), theirs, atol=1e-6, rtol=0)


def test_a_regulator_by_phase_passes_the_neutral_through_and_exports():
    pytest.importorskip("opendssdirect")
    before = Feeder(base(), model="unbalanced")
    was_pu = before.solve().judged_pu[0]
    idle = before.edited(edits.LineRegulator("line.main", 1.0, band_pu=0.3))
    assert idle.solve().judged_pu[0, :-3] == pytest.approx(was_pu, abs=2e-4)
    feeder = before.edited(edits.LineRegulator("line.main", 1.05))
    flow = feeder.solve()
    assert flow.judged_pu[0, -3:].mean() == pytest.approx(1.05, abs=0.01)
    assert gap_pu(feeder, flow, OpenDss(script_of(feeder, flow, [])).solve()) < 1e-6


def test_a_set_point_moves_one_of_a_controllers_transformers():
    net = base()
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo = net.trafo.astype({"hv_bus": int, "lv_bus": int})
    net.trafo.loc[1, "lv_bus"] = bus = pp.create_bus(net, 0.4)
    DiscreteTapControl(net, [0, 1], 0.98, 1.0)
    before = Feeder(copy.deepcopy(net))
    feeder = before.edited(edits.SetPoint("transformer.1", 1.05))
    vm_pu = dict(zip(feeder.buses, feeder.solve().vm_pu[0], strict=True))
    assert 0.98 <= vm_pu[10] <= 1.0 and 1.04 <= vm_pu[bus] <= 1.06
    assert Feeder(before.network).solve().vm_pu[0, -1] <= 1.0


def test_names_are_an_elements_own_or_else_its_number():
    assert list(Feeder(base()).branches.name) == [
        *("line.feed", "line.main", "line.2", "line.3", "line.4", "line.5", "line.tie", "transformer.0")
    ]


def test_each_load_can_follow_its_own_profile():
    net, scales = base(), np.random.default_rng(0).uniform(0, 2, 5)
    groups = [ElementGroup("load", (0,)), *(ElementGroup("asymmetric_load", (k,)) for k in range(4))]
    feeder = Feeder(net, groups)
    net.load["scaling"] *= scales[0]
    net.asymmetric_load["scaling"] = scales[1:]
    pp.runpp(net, numba=False)
    assert feeder.solve(Demand.of(group_scale=scales)).vm_pu[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda: MOVED, "is solved balanced"),
        (lambda: edits.SetPoint("transformer.0", 1.0), "has no regulator"),
        (lambda: edits.Conductor("line.main", 0, 0), "would have no impedance"),
        (lambda: edits.Conductor("line.main", -1), "must be 0 or more"),
        (lambda: edits.Regulate("transformer.0", 230), "must be in per unit"),
        (lambda: edits.Parallel("line.main", 1.5), "whole number"),
        (lambda: edits.CapacitorSetting("capacitor.cap", 1.02, 0.98), "below its off_pu"),
        (lambda: "line.main", "is no edit"),
    ],
)
def test_an_edit_that_cannot_be_made_is_an_error(edit, said):
    with pytest.raises(FeederError, match=said):
        Feeder(base()).edited(edit())


def test_a_dc_feeder_takes_no_regulator():
    with pytest.raises(FeederError, match="DC feeder"):
        Feeder(dc21()).edited(edits.LineRegulator("line.1", 1.0))
