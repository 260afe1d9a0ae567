import itertools

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from dms import Connection, JointPolicy, Outlook, StaticPolicy
from dms.sharing.max_product import max_product
from feeders import Demand, Feeder
from tests.cuts import cuts_of
from tests.networks import Referee, network


def random_problem(seed):
    """Sparse cuts, cuts along one line, cuts of very different sizes, or near copies. Some have no room or no cap."""
    rng = np.random.default_rng(seed)
    shape = cuts, limits = rng.integers(1, 30), 2 * rng.integers(2, 12)
    use = [
        rng.random(shape) * (rng.random(shape) < 0.4),
        np.minimum(rng.random(limits), rng.random((cuts, 1))),
        10 ** rng.uniform(-6, 0, shape),
        rng.random((2, limits))[rng.integers(2, size=cuts)] * (1 + 1e-8 * rng.random(shape)),
    ][seed % 4] * 1e-4
    cap_kw = 10 ** rng.uniform(0, 3, limits) * np.append(1, rng.random(limits - 1) > 0.2)
    room = use @ cap_kw * rng.uniform(0.05, 1.1, cuts)
    if seed % 3 == 0:
        use[0, : limits // 2], room[0] = 0.0, 0.0
    return use.astype(np.float32).astype(float), room, cap_kw  # as precise as a cut holds it


def test_sites_take_equal_parts_of_a_cut_and_pass_on_what_they_cannot_use():
    cuts = cuts_of([[1, 2, 4, 0]] * 2, [12, 12], step=[0, 2])
    box = max_product(cuts, np.array([[9.0, 9, 9, 9], [9, 9, 9, 9], [2, 9, 9, 0]]))
    assert box == pytest.approx(np.array([[4, 2, 1, 9], [9, 9, 9, 9], [2, 2.5, 1.25, 0]]))


@pytest.mark.parametrize("seed", range(48))
def test_highs_finds_no_proportional_gain(seed):
    """A box is proportionally fair if no other has a larger sum of ratios to it (Kelly's definition)."""
    use, room, cap_kw = random_problem(seed)
    box = max_product(cuts_of(use, room), cap_kw[None])[0]
    free = (cap_kw > 0) & ~use[room == 0].any(axis=0)
    assert ((box > 0) == free).all()
    assert (box <= cap_kw).all()
    assert (use @ box <= room * (1 + 1e-8)).all()
    taken = (use * box)[room > 0][:, free] / room[room > 0, None]
    bounds = [(0, most) for most in cap_kw[free] / box[free]]
    best = linprog(-np.ones(free.sum()), taken, np.ones(len(taken)), bounds=bounds)
    assert -best.fun == pytest.approx(free.sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_slsqp_finds_the_same_box(seed):
    use, room, cap_kw = random_problem(seed)
    free = (cap_kw > 0) & ~use[room == 0].any(axis=0)
    taken = (use * cap_kw)[room > 0][:, free] / room[room > 0, None]
    fits = {"type": "ineq", "fun": lambda logs: 1 - taken @ np.exp(logs), "jac": lambda logs: -taken * np.exp(logs)}
    start = np.full(free.sum(), -4.0)
    best = minimize(lambda logs: -logs.sum(), start, bounds=[(-20, 0)] * len(start), constraints=fits, tol=1e-11)
    box = max_product(cuts_of(use, room), cap_kw[None])[0]
    assert box[free] == pytest.approx(cap_kw[free] * np.exp(best.x), rel=1e-4)


def limits_of(*connections, policy=JointPolicy, load_scale=0.4, name="ieee33"):
    demand = Demand.of(load_scale, [connection.bus for connection in connections])
    return policy("impact").limits(Outlook(Feeder(network(name)), connections, demand, np.zeros(len(connections))))


@pytest.mark.parametrize(("policy", "name"), [(JointPolicy, "rated33"), (StaticPolicy, "meshed33")])
def test_runpp_confirms_every_corner(policy, name):
    buses = [14, 18, 30]
    limits = limits_of(*(Connection(str(bus), bus) for bus in buses), policy=policy, name=name)
    referee = Referee(network(name), buses)
    corners = itertools.product(*zip(limits.p_min_kw[0], limits.p_max_kw[0], strict=True))
    v_min, v_max, loading_pct = np.array([referee.extremes(0.4, p_kw) for p_kw in corners]).T
    assert 0 <= min(v_min.min() - 0.95, 1.05 - v_max.max(), (100 - loading_pct.max()) * 5e-4) < 1e-4


def test_a_site_with_nothing_to_export_leaves_its_share_to_the_others():
    farm = Connection("farm", 18)
    limits = limits_of(farm, Connection("shop", 17, installed_import_kw=20, installed_export_kw=0))
    assert (limits.p_min_kw[0, 1], limits.p_max_kw[0, 1]) == (0, 20)
    assert limits.p_min_kw[0, 0] == pytest.approx(limits_of(farm).p_min_kw[0, 0], rel=1e-4)


def test_firm_capacity_comes_first_and_counts_towards_what_is_installed():
    firm = Connection("firm", 18, firm_import_kw=150, firm_export_kw=30, installed_export_kw=50)
    limits = limits_of(firm, Connection("other", 17))
    assert limits.p_max_kw[0, 0] > 150 > limits.p_max_kw[0, 1] > 0
    assert limits.p_min_kw[0, 0] == pytest.approx(-50)


def test_a_feeder_under_its_band_gives_no_import_and_still_shares_export():
    limits = limits_of(Connection("far", 18), Connection("near", 6), load_scale=1.0)
    assert not limits.p_max_kw.any()
    assert limits.p_min_kw[0, 1] < limits.p_min_kw[0, 0] < -100


@pytest.mark.parametrize("policy", [JointPolicy, StaticPolicy])
def test_a_limit_at_the_installed_capacity_says_so(policy):
    shop = Connection("shop", 17, export_max_kw=5, installed_import_kw=20, installed_export_kw=9)
    limits = limits_of(Connection("farm", 18), shop, policy=policy)
    assert limits.p_max_binding[0].tolist() == ["bus 18 v_min", "installed capacity"]
    assert limits.p_min_binding[0].tolist() == ["bus 18 v_max", "connection"]
