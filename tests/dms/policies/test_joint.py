import itertools
import math

import numpy as np
import pandapower as pp
import pytest

from dms import Connection, JointPolicy, Outlook
from dms.sharing.max_min import max_min
from feeders import Demand, Feeder
from tests.cuts import cuts_of
from tests.networks import Referee, empty_network, network


def joint(net, buses, load_scale, share="equal", band=(0.95, 1.05), ratings=None):
    ratings = ratings or [math.inf] * len(buses)
    connections = tuple(Connection(str(bus), bus, kw, kw) for bus, kw in zip(buses, ratings, strict=True))
    outlook = Outlook(Feeder(net), connections, Demand.of(load_scale, buses), np.zeros(len(buses)), *band)
    return JointPolicy(share).limits(outlook)


def headroom(extremes, band):
    """The least room to any bound, in pu; 1% of a rating counts as 0.0005 pu."""
    v_min, v_max, loading_pct = np.array(extremes).T
    return np.minimum.reduce([v_min - band[0], band[1] - v_max, (100 - loading_pct) * 5e-4]).min()


CASES = {
    "ieee33": ([10, 18, 22, 33], 0.4, (0.95, 1.05)),
    "dc21": ([9, 17, 21], 0.8, (0.95, 1.05)),
    "rated33": ([14, 18, 22, 30], 0.4, (0.93, 1.05)),
    "meshed33": ([12, 18, 25, 33], 0.4, (0.95, 1.05)),
    "cigre_mv": ([1, 6, 11, 14], 0.3, (0.95, 1.05)),
    "cigre_lv": ([12, 16, 22, 40], 0.4, (0.92, 1.05)),
    "every_element": ([2, 3, 5], 0.5, (0.95, 1.06)),
    "with_generator": ([18, 33], 0.4, (0.95, 1.05)),
}


@pytest.mark.parametrize("share", ["equal", "proportional", "max_total"])
@pytest.mark.parametrize("name", CASES)
def test_limits_hold_under_runpp_and_are_tight(name, share):
    buses, load_scale, band = CASES[name]
    net, rng = network(name), np.random.default_rng(3)
    ratings = list(rng.uniform(3e4, 9e4, len(buses))) if share == "proportional" else None
    limits = joint(net, buses, load_scale, share, band, ratings)
    low, high = limits.p_min_kw[0], limits.p_max_kw[0]
    assert (low <= 0).all()
    assert (high >= 0).all()
    referee = Referee(net, buses)
    points = [*itertools.product(*zip(low, high, strict=True)), *rng.uniform(low, high, (4, len(buses)))]
    assert 0 <= headroom([referee.extremes(load_scale, p_kw) for p_kw in points], band) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_random_sites_on_random_feeders(seed):
    """Many more points than `runpp` has time for, through the engine that is tested against it."""
    rng = np.random.default_rng(seed)
    name = ["meshed33", "cigre_mv", "rated33", "mv_oberrhein"][seed % 4]
    net = network(name)
    if seed >= 8:
        net.switch["closed"] = True
    feeder, band = Feeder(net), (0.95, 1.06)
    buses = rng.choice(np.setdiff1d(feeder.buses, feeder.sources), 7).tolist()
    load_scale = rng.uniform(0.05, 0.45, 4)
    limits = joint(net, buses, load_scale, "max_total" if seed % 3 == 0 else "equal", band)
    positions = np.vstack([list(itertools.product([0, 1], repeat=7)), rng.uniform(size=(200, 7))])
    for scale, low, high in zip(load_scale, limits.p_min_kw, limits.p_max_kw, strict=True):
        flow = feeder.solve(Demand.of(scale, buses, low + positions * (high - low)))
        extremes = [(flow.vm_pu.min(), flow.vm_pu.max(), np.nanmax(flow.loading_pct))]
        assert -1e-7 <= headroom(extremes, band) < 5e-4


def test_high_voltage_that_peaks_inside_the_limits():
    """Behind a large reactance a neighbour's power lowers the voltage in either direction."""
    net = empty_network()
    source, busbar, far, near = pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, source, vm_pu=1.02)
    for a, b, r_ohm, x_ohm in [
        (source, busbar, 0.1, 8.0),
        (busbar, far, 8.0, 1.0),
        (busbar, near, 0.05, 0.05),
    ]:
        pp.create_line_from_parameters(net, a, b, 1, r_ohm, x_ohm, 0, 99999)
    limits = joint(net, [far, near], 1.0, "proportional", ratings=[3e3, 12e3])
    sweep = np.linspace(limits.p_min_kw[0, 1], limits.p_max_kw[0, 1], 21)
    referee = Referee(net, [far, near])
    highest = np.array([referee.extremes(1.0, [limits.p_min_kw[0, 0], p_kw])[1] for p_kw in sweep])
    assert 0 < highest.argmax() < 20
    assert 1.0495 < highest.max() <= 1.05


def test_high_voltage_that_rises_from_both_ends_of_the_limits():
    """At full export the reactive losses have pulled the voltage down again: the top is on the way."""
    net = empty_network()
    source, bus = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, source, vm_pu=1.03)
    pp.create_line_from_parameters(net, source, bus, 1, 2.0, 8.0, 0, 99999)
    p_min_kw = joint(net, [bus], 1.0).p_min_kw[0, 0]
    referee = Referee(net, [bus])
    assert 1.0499 < max(referee.extremes(1.0, share * p_min_kw)[1] for share in np.linspace(0, 1, 11)) <= 1.05


def test_sites_on_buses_joined_by_a_switch_share_one_headroom():
    net = network("ieee33")
    pp.create_switch(net, 18, pp.create_bus(net, 12.66, index=50), "b")
    flow = Feeder(net).solve(Demand.of(buses=[18, 50], p_kw=50))
    assert flow.vm_pu[0, [17, 33]] == pytest.approx(0.90501, abs=5e-6)
    alone, pair = joint(net, [18], 1.0, band=(0.9, 1.1)), joint(net, [18, 50], 1.0, band=(0.9, 1.1))
    assert pair.p_max_kw[0] == pytest.approx(alone.p_max_kw[0, 0] / 2, rel=1e-3)


def test_equal_holds_back_only_the_sites_that_touch_the_constraint():
    net = network("ieee33")
    net.line.loc[21, "max_i_ka"] = 0.005  # into bus 22
    limits = joint(net, [14, 18, 22], 0.4)
    free = joint(network("ieee33"), [14, 18], 0.4)
    assert limits.p_max_kw[0, :2] == pytest.approx(free.p_max_kw[0], rel=0.01)
    assert limits.p_min_kw[0, :2] == pytest.approx(free.p_min_kw[0], rel=0.01)
    assert limits.p_max_kw[0, 0] == pytest.approx(limits.p_max_kw[0, 1])
    assert list(limits.p_max_binding[0]) == ["bus 18 v_min", "bus 18 v_min", "line 21 (21-22)"]


def test_a_site_on_another_lateral_goes_on_at_little_cost_to_the_rest():
    both, alone = joint(network("ieee33"), [18, 22], 0.4), joint(network("ieee33"), [18], 0.4)
    assert both.p_min_kw[0, 1] < 2 * both.p_min_kw[0, 0]
    assert both.p_min_kw[0, 0] < 0.94 * alone.p_min_kw[0, 0]
    assert list(both.p_min_binding[0]) == ["bus 18 v_max", "bus 22 v_max"]


def test_what_a_small_connection_cannot_use_goes_to_the_others():
    limits = joint(network("ieee33"), [17, 18], 0.4, ratings=[10, 5000])
    assert limits.p_max_kw[0, 0] == 10
    assert limits.p_max_binding[0, 0] == "connection"
    v_min = Referee(network("ieee33"), [17, 18]).extremes(0.4, limits.p_max_kw[0])[0]
    assert v_min == pytest.approx(0.95, abs=1e-4)


def test_proportional_follows_the_ratings_and_max_total_gives_most():
    args = network("ieee33"), [10, 18, 33], 0.4
    shares = {s: joint(*args, s, ratings=[3000, 1000, 2000]) for s in ("equal", "proportional", "max_total")}
    p_max_kw = shares["proportional"].p_max_kw[0]
    assert p_max_kw / p_max_kw[1] == pytest.approx([3, 1, 2])
    totals = {share: (limits.p_max_kw - limits.p_min_kw).sum() for share, limits in shares.items()}
    assert totals["max_total"] > totals["proportional"] > totals["equal"]
    with pytest.raises(ValueError, match="needs import_max_kw"):
        joint(*args, "proportional")


def test_limits_vary_with_the_load_and_never_worsen_the_feeders_own_violation():
    limits = joint(network("ieee33"), [1, 18, 22], [0.2, 0.5, 1.0, 10.0, 0.2])
    assert (limits.p_max_kw[:3, 0] == np.inf).all()
    assert limits.p_max_kw[0, 1] > limits.p_max_kw[1, 1] > 0
    assert list(limits.p_max_kw[2, 1:]) == [0, 0]
    assert limits.p_min_kw[2, 1] < limits.p_min_kw[1, 1] < 0
    assert list(limits.p_min_binding[3]) == ["no power flow"] * 3
    assert (limits.p_max_kw[4] == limits.p_max_kw[0]).all()


def test_a_band_too_wide_to_bind_still_leaves_a_solvable_feeder():
    limits = joint(network("ieee33"), [16, 17, 18], 1.0, band=(0.2, 3.0))
    assert limits.p_max_kw.sum() > 1500
    assert Referee(network("ieee33"), [16, 17, 18]).extremes(1.0, limits.p_max_kw[0])[0] > 0.2


def test_one_more_site_makes_no_step_in_the_limits():
    """At 308 sites, a feeder of this size once passed to another method, and 272 of them were given nothing."""
    net = network("ieee33")
    net.line["max_i_ka"] = np.where(net.line.index < 6, 0.16, 0.05)
    pp.create_gen(net, 30, p_mw=0.3, vm_pu=0.99)
    totals_kw = []
    for count in (307, 308):
        buses = [2 + k % 32 for k in range(count)]
        p_max_kw = joint(net, buses, 0.26, band=(0.94, 1.06), ratings=[50] * count).p_max_kw[0]
        assert p_max_kw.min() > 0
        assert 0 <= headroom([Referee(net, buses).extremes(0.26, p_max_kw)], (0.94, 1.06)) < 1e-3
        totals_kw.append(p_max_kw.sum())
    assert totals_kw[1] == pytest.approx(totals_kw[0], rel=0.01)
    assert totals_kw[0] > 0.99 * 2269


def test_limits_are_the_same_at_any_thread_count(monkeypatch):
    monkeypatch.setattr("dms.sizing.boxes._CHUNK_VALUES", 500)
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("TESTBED_THREADS", threads)
        found.append(joint(network("rated33"), [14, 18, 30], np.linspace(0.1, 0.4, 9)).p_min_kw)
    assert (found[0] == found[1]).all()


def test_many_alike_cuts_share_as_one_does():
    """The bystander uses 1% of the room, so the direct site must get the other 99%, however often the cut is found."""
    use = np.tile([1.0, 0.01, 0, 0], (30, 1))
    cuts = cuts_of(use, np.ones(30))
    assert max_min(cuts, np.array([[5.0, 1, 0, 0]]), np.ones(1))[0, :2] == pytest.approx([0.99, 1])
