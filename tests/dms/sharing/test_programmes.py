"""The shares that count relief, against solvers that know nothing of how they split each limit."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dms.cuts import use_of
from dms.sharing.lifo import last_in_first_out
from dms.sharing.programmes import LeastSquares, max_total
from dms.sharing.shares import equal, pro_rata, served_first
from dms.sharing.simplex import maximise
from tests.cuts import cuts_of


def random_step(seed):
    """Slopes of both signs, cuts that are nearly alike or have no room, and sizes from watts to megawatts."""
    rng = np.random.default_rng(seed)
    sites, count = rng.integers(1, 25), rng.integers(1, 40)
    slope = rng.normal(rng.normal(), 1, (count, sites)) * (rng.random((count, sites)) < rng.uniform(0.2, 1))
    slope[count // 2 :] = slope[: count - count // 2] * (1 + rng.choice([0, 1e-6, 1e-2]) * rng.normal(size=sites))
    size_kw = 10.0 ** rng.uniform(-2, 3)
    cap_kw = size_kw * 10 ** rng.uniform(-2, 0, (1, 2 * sites))
    is_sure = np.repeat([[1, 0], [0, 1], [0, 0]], sites, axis=1)[
        np.tile(rng.integers(3, size=sites), 2), range(2 * sites)
    ]
    sure_kw = is_sure * cap_kw * np.minimum(rng.uniform(0, 2, 2 * sites), 1)
    use = use_of(0.01 * slope / size_kw)
    room = rng.uniform(0, 0.7, count) * (use @ cap_kw[0]) * (rng.random(count) > rng.choice([0, 0.3]))
    return cuts_of(use, room), cap_kw, sure_kw


def as_inequalities(cuts, cap_kw, sure_kw):
    """Over the limits and their relieving parts, both as shares of the cap."""
    one, relief = np.eye(cap_kw.size), np.roll(cuts.use, cap_kw.size // 2, axis=1)
    rows = np.block([[cuts.use * cap_kw, -relief * cap_kw], [-one, one]])
    return rows, np.append(cuts.room, np.zeros(cap_kw.size)), np.append(np.ones(cap_kw.size), sure_kw / cap_kw)


@pytest.mark.parametrize("seed", range(0, 200, 20))
def test_each_is_the_optimum(seed):
    import piqp

    for cuts, cap_kw, sure_kw in map(random_step, range(seed, seed + 20)):
        (rows, room, upper), weight = as_inequalities(cuts, cap_kw, sure_kw), cap_kw[0] / cap_kw.sum()
        worth = np.append(weight, 0 * weight)
        most = -linprog(-worth, rows, room, bounds=np.column_stack([0 * upper, upper])).fun
        solver = piqp.DenseSolver()
        solver.setup(np.diag(worth).T, -worth, G=np.asfortranarray(rows), h_u=room, x_l=0 * upper, x_u=upper)
        solver.solve()
        least = weight @ (1 - solver.result.x[: weight.size]) ** 2

        total, squares = (share(cuts, cap_kw, sure_kw) for share in (max_total, LeastSquares()))
        assert total.sum() / cap_kw.sum() == pytest.approx(most, abs=1e-4)
        assert weight @ (1 - squares / cap_kw)[0] ** 2 == pytest.approx(least, abs=1e-4)
        for box in (total, squares):
            assert (cuts.net(box, sure_kw) <= cuts.room + 1e-8).all()


def loss(box, cap_kw):
    return ((cap_kw - box) ** 2 / cap_kw).sum() / cap_kw.sum()


@pytest.mark.parametrize("seed", range(0, 100, 20))
def test_the_last_prices_do_not_change_the_answer(seed):
    """Whether they come from other cuts altogether, or from nearly the same."""
    used = LeastSquares()
    for cuts, cap_kw, sure_kw in map(random_step, range(seed, seed + 20)):
        for later in (cuts, cuts._replace(room=1.02 * cuts.room), cuts.where(slice(None, None, 2))):
            box, fresh = (share(later, cap_kw, sure_kw) for share in (used, LeastSquares()))
            assert loss(box, cap_kw) == pytest.approx(loss(fresh, cap_kw), abs=1e-6)
            assert (later.net(box, sure_kw) <= later.room + 1e-8).all()


@pytest.mark.parametrize("seed", range(0, 100, 20))
def test_a_later_share_loses_nothing_by_leaving_out_the_users_of_full_cuts(seed):
    for cuts, cap_kw, sure_kw in map(random_step, range(seed, seed + 20)):
        claim_kw = np.maximum(sure_kw, cap_kw / 2)
        first_kw = LeastSquares()(cuts, claim_kw, sure_kw)
        left = cuts._replace(room=np.maximum(cuts.room - cuts.net(first_kw, sure_kw), 0.0))
        more_kw = max_total(left, cap_kw - first_kw, np.maximum(sure_kw - first_kw, 0.0))
        box = served_first(claim_kw, max_total, LeastSquares())(cuts, cap_kw, sure_kw)
        assert box.sum() / cap_kw.sum() == pytest.approx((first_kw + more_kw).sum() / cap_kw.sum(), abs=1e-4)


def test_a_sure_export_that_is_served_later_reopens_a_full_cut():
    """The first site's load fills the 2 kW of room. The second's 3 kW of export then carry 3 kW more of it."""
    claim_kw, cap_kw = np.array([[8.0, 0, 0, 0]]), np.array([[8.0, 0, 0, 3]])
    share = served_first(claim_kw, LeastSquares(), LeastSquares())
    assert share(one_cut([1, 1], 2), cap_kw, cap_kw - claim_kw)[0] == pytest.approx([5, 0, 0, 3])
    assert share(one_cut([1, 1], 2), cap_kw, 0 * cap_kw)[0] == pytest.approx([2, 0, 0, 3])


def one_cut(slope, room):
    return cuts_of(use_of(np.array([slope], float)), [room])


def test_a_rule_that_knows_no_relief_is_given_that_of_its_own_answer():
    """Each of two phases' export eases the other's by half, so 1.5 of room takes 3 kW from each."""
    cuts = cuts_of(use_of(np.array([[-1, 0.5], [0.5, -1]])), [1.5, 1.5])
    wanted_kw = np.array([[0, 0, 8.0, 8.0]])
    for share in (equal, pro_rata):
        assert share(cuts, wanted_kw, wanted_kw)[0] == pytest.approx([0, 0, 3, 3], abs=1e-5)
        assert share(cuts, wanted_kw, 0 * wanted_kw)[0] == pytest.approx([0, 0, 1.5, 1.5])


@pytest.mark.parametrize(
    ("queue", "kept_kw"),
    [([1, 2, 3, 4], [4, 1.96, 0, 4]), ([3, 2, 1, 4], [0, 1.96, 4, 4]), ([1, 2, 2, 4], [4, 0.98, 0.98, 4])],
)
def test_the_last_in_that_affects_the_cut_goes_first(queue, kept_kw):
    """The fourth site is a bystander."""
    box = last_in_first_out(one_cut([1, 1, 1, 0.01], 6), np.array([[4.0] * 4 + [0] * 4]), np.tile(queue, 2) * 1.0)
    assert box[0, :4] == pytest.approx(kept_kw)


def test_the_last_in_gets_back_what_an_earlier_ones_cut_frees():
    cuts = cuts_of(use_of(np.array([[1.0, 1], [1, 0]])), [6, 2])
    assert last_in_first_out(cuts, np.array([[5.0, 5, 0, 0]]), np.array([1.0, 2, 1, 2]))[0, :2] == pytest.approx([2, 4])


def test_a_full_cut_whose_use_is_mere_rounding_still_settles():
    """The second site's import is sure, and so relieves the second cut; but the first cut has no room for it."""
    use = np.array([[0, 0.4, 0, 0, 0, 0], [1e-8, 0, 1, 0, 1e-8, 0]])
    cuts, cap_kw = cuts_of(use, [0, 0]), np.array([[1.0, 1, 1, 0, 0, 0]])
    box = LeastSquares()(cuts, cap_kw, np.array([[0.0, 1, 0, 0, 0, 0]]))
    assert box[0, 1:] == pytest.approx(0, abs=1e-6) and (cuts.used(box) < 1e-6).all()


def test_the_simplex_method_proves_its_answer_where_hundreds_of_cuts_bind():
    rng = np.random.default_rng(0)
    use = rng.normal(0.02, 0.02, (300, 200)) + np.tile(np.eye(200), (2, 1))[:300]
    room, worth, x = rng.uniform(0.3, 0.6, 300) * use.sum(axis=1), rng.uniform(0.5, 2, 200), np.empty(200)
    assert maximise(use, room, worth, x)
    assert worth @ x == pytest.approx(-linprog(-worth, use, room, bounds=(0, 1)).fun, rel=1e-9)
    assert (use @ x <= room + 1e-8).all()


def test_the_least_squares_are_piqps_where_hundreds_of_cuts_bind():
    import piqp

    rng = np.random.default_rng(0)
    cuts = cuts_of(rng.uniform(0, 0.002, (300, 200)) + np.tile(np.eye(200), (2, 1))[:300], rng.uniform(0.4, 0.9, 300))
    one = np.ones(200)
    solver = piqp.DenseSolver()
    solver.setup(np.eye(200).T, -one, G=np.asfortranarray(cuts.use, float), h_u=cuts.room, x_l=0 * one, x_u=one)
    solver.solve()
    box = LeastSquares()(cuts, one[None], 0 * one[None])
    assert box[0] == pytest.approx(solver.result.x, abs=1e-5)
    assert (cuts.used(box) > cuts.room - 1e-8).sum() > 150


def test_highs_takes_what_the_simplex_method_cannot_prove(monkeypatch):
    step = random_step(3)
    proven_kw = max_total(*step).sum()
    monkeypatch.setattr("dms.sharing.programmes.maximise", lambda *_: False)
    assert max_total(*step).sum() == pytest.approx(proven_kw) and proven_kw < step[1].sum()
