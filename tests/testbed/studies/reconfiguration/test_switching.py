import pandapower.networks as pn
import pytest

import testbed
from tests.brute_force import BruteForce, line_numbers
from tests.scenarios import scenario


def test_it_finds_the_published_optimum_of_the_33_bus_feeder():
    found = testbed.switching(scenario(steps=1), jobs=1)
    best = found.table.iloc[0]
    assert list(found.table.reset_index())[:4] == ["configuration", "open", "loss_kwh", "v_min_pu"]
    assert (best.name, line_numbers(best.open), best.within_limits) == ("best", {7, 9, 14, 32, 37}, False)
    assert (best.loss_kwh, best.saving_kwh) == pytest.approx((139.551, 202.677 - 139.551), abs=1e-3)
    assert best.v_min_pu == pytest.approx(0.93782, abs=1e-5)
    assert list(found.tables["steps"].action) == ["close", "open"] * 4
    assert any("no proof" in line for line in found.answer) and len(found.draw()) == 1


def test_limits_come_before_losses_and_load_that_is_cut_off_before_both():
    own = scenario(steps=1, v_min_pu=0.94, line=[{"index": 25, "in_service": False}])
    table = testbed.switching(own, locked=sorted(set(range(1, 33)) - {7, 9, 14, 25, 28, 32}), jobs=1).table
    assert (line_numbers(table.open["best"]), table.within_limits["best"]) == ({7, 9, 14, 28, 32}, True)
    assert (
        table.index.get_loc("today") >= table.within_limits.sum() and table.loss_kwh["today"] < table.loss_kwh["best"]
    )
    assert table.unserved_kwh["today"] == pytest.approx(920) and table.saving_kwh.isna().all()


def test_it_agrees_with_brute_force_on_a_feeder_with_switches(rerun):
    net, free = pn.create_cigre_network_mv(), [4, 7, 9, 12, 13, 14]
    own = scenario(steps=1, source=net, v_min_pu=0.9)
    found = testbed.switching(own, locked=sorted(set(net.line.index) - set(free)), jobs=1)
    best, referee = found.table.loc["best"], BruteForce(net)
    solved = [(*referee.solve(lines), lines) for lines in referee.radial(free)]
    loss_kw, v_min_pu, _, lines = min(row for row in solved if row[1] >= 0.9 and row[2] <= 100)
    assert line_numbers(best.open) == lines
    assert (best.loss_kwh, best.v_min_pu) == pytest.approx((loss_kw, v_min_pu), rel=1e-5)
    assert rerun(own, found)["loss_kwh"] == pytest.approx(best.loss_kwh)
