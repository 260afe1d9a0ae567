from dataclasses import replace

import numpy as np
import pytest

from microgrids import Battery, Horizon, Microgrid, Operation, Plan, QPController, Tariff, dispatch
from tests.sites import operate, random_horizon


class Wild:
    """Asks for anything at all."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def plan(self, horizon):
        return Plan(*self.rng.normal(0, 3 * horizon.battery.power_kw, (2, 3)))


class Slow(QPController):
    """A subclass takes the general path instead of the compiled loop."""


@pytest.mark.parametrize("seed", range(40))
def test_energy_balances_and_physics_holds_whatever_the_controller_asks(seed):
    horizon = random_horizon(seed, steps=24, convex=seed % 8 != 0)
    controller = [QPController(horizon_hours=2), QPController("fixed", 3), Wild(seed)][seed % 3]
    run = operate(horizon, controller, on_shortfall="shed" if seed % 2 else "exceed")
    battery, tiny_kw = horizon.battery, 1e-9 * horizon.load_kw.max()

    drawn_kw = horizon.load_kw - run["shed_kw"] - horizon.pv_kw + run["curtailed_kw"] + run["battery_kw"]
    np.testing.assert_allclose(run["grid_kw"], drawn_kw, atol=tiny_kw)
    efficiency = np.where(run["battery_kw"] > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
    soc = battery.soc_initial + np.cumsum(run["battery_kw"] * efficiency) * horizon.step_hours / battery.energy_kwh
    np.testing.assert_allclose(run["soc"], soc, atol=1e-9)
    assert min(0.1, battery.soc_initial) - 1e-12 <= soc.min() <= soc.max() <= max(0.9, battery.soc_initial) + 1e-12
    assert np.abs(run["battery_kw"]).max() <= battery.power_kw
    assert ((run["curtailed_kw"] >= 0) & (run["curtailed_kw"] <= horizon.pv_kw)).all()
    assert (run["grid_kw"] >= horizon.p_min_kw - tiny_kw).all()

    short = run["limit_exceeded_kw"] + run["shed_kw"] > tiny_kw
    at_its_end = (run["soc"] <= 0.1 + 1e-9) | (run["battery_kw"] <= -battery.power_kw)
    assert at_its_end[short].all()
    assert not run["limit_exceeded_kw" if seed % 2 else "shed_kw"].any()


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_loop_is_the_general_one(seed):
    horizon = random_horizon(seed, steps=20, convex=seed < 5)
    quick, slow = operate(horizon, QPController(horizon_hours=2)), operate(horizon, Slow(horizon_hours=2))
    np.testing.assert_allclose(quick["battery_kw"], slow["battery_kw"], atol=1e-7 * horizon.load_kw.max())


@pytest.mark.parametrize("seed", range(10))
def test_receding_over_the_whole_study_costs_what_one_plan_does(seed):
    horizon = replace(random_horizon(seed), p_max_kw=np.inf)
    planned = horizon.cost(dispatch(horizon)).sum()
    assert operate(horizon)["cost"].sum() == pytest.approx(planned, abs=1e-6 * horizon.load_kw.max())


def test_a_fixed_horizon_does_not_see_past_its_end():
    horizon = Horizon(1.0, np.zeros(3), tariff=Tariff([0.2, 0.1, 0.5]), battery=Battery(1, 1, soc_initial=0))
    assert operate(horizon, QPController("fixed", 2))["battery_kw"] == pytest.approx([0, 0, 0])
    assert operate(horizon, QPController("receding", 2))["battery_kw"] == pytest.approx([0, 1, -1])


@pytest.mark.parametrize("solver", ["auto", "piqp", "quadprog"])
def test_a_battery_that_starts_below_its_floor_recovers(solver):
    battery = Battery(100, 0.4, soc_min=0.15, soc_initial=0.14)
    run = operate(Horizon(1.0, np.ones(5), tariff=Tariff(0.1), battery=battery), QPController(solver=solver))
    assert run["soc"] == pytest.approx([0.144, 0.148, 0.15, 0.15, 0.15], abs=1e-5)


@pytest.mark.parametrize(("answer", "message"), [(None, "return a microgrids.Plan"), (Plan(np.nan), "non-finite")])
def test_a_useless_plan_is_refused_by_name(answer, message):
    class Broken:
        def plan(self, horizon):
            return answer

    with pytest.raises((TypeError, ValueError), match=f'"site" at step 0.*{message}'):
        operate(random_horizon(0), Broken())


def test_curtailment_by_the_inverter_amends_the_exchange_the_bill_and_the_breach():
    operation = Operation(Microgrid("site", 1.0, np.full(3, 4.0), pv_kw=10.0, tariff=Tariff(0.3, 0.1)))
    operation.set_limits(0, np.full(3, -9.0), np.full(3, 1.0))
    operation.advance(3)
    operation.curtail(1, np.array([2.0, 9.0]))
    run = operation.table()
    assert run["curtailed_kw"] == pytest.approx([0, 2, 9])
    assert run["grid_kw"] == pytest.approx([-6, -4, 3])
    assert run["cost"] == pytest.approx([-0.6, -0.4, 0.9])
    assert run["limit_exceeded_kw"] == pytest.approx([0, 0, 2])
    with pytest.raises(ValueError, match="only steps 0 to 2"):
        operation.curtail(2, np.ones(2))
