"""Seeded random sites, and a way to run one."""

from dataclasses import replace

import numpy as np

from microgrids import Battery, Generator, Horizon, Microgrid, Operation, QPController, Tariff, Vehicle, Visit


def random_horizon(seed, steps=16, convex=True):
    """From 1 kW to 10 MW, with or without losses, a spread, a quadratic term, wear and binding limits."""
    rng = np.random.default_rng(seed)
    size_kw = 10 ** rng.uniform(0, 4)

    def maybe(value, otherwise=0.0, chance=0.5):
        return value if rng.random() < chance else otherwise

    buy = rng.choice([0.06, 0.1, 0.15, 0.3], steps) if rng.random() < 0.5 else rng.uniform(0.02, 0.4, steps)
    sell = buy * rng.choice([0.0, 0.5, 1.0] if convex else [0.5, 1.0, 1.5])
    if not convex:
        buy, sell = np.array([buy, sell]) - maybe(0.12, chance=0.8)
    battery = Battery(
        energy_kwh=size_kw * rng.uniform(0.3, 4),
        power_kw=size_kw * rng.uniform(0.2, 1),
        soc_min=0.1,
        soc_max=0.9,
        soc_initial=rng.uniform(0.03, 0.97),
        soc_final=maybe(0.5, None, 0.25),
        charge_efficiency=maybe(rng.uniform(0.8, 1), 1.0, 0.7),
        discharge_efficiency=maybe(rng.uniform(0.8, 1), 1.0, 0.7),
        wear_per_kwh=maybe(0.01, chance=0.25),
        quadratic_per_kw2h=maybe(0.01 / size_kw, chance=0.2),
    )
    return Horizon(
        step_hours=rng.choice([0.25, 0.5, 1.0]),
        load_kw=size_kw * rng.uniform(0, 1, steps),
        pv_kw=size_kw * np.maximum(rng.uniform(-1, 2, steps), 0),
        p_min_kw=-size_kw * maybe(np.maximum(rng.uniform(-0.1, 1, steps), 0), np.inf, 0.7),
        p_max_kw=size_kw * maybe(np.maximum(rng.uniform(-0.1, 1.2, steps), 0), np.inf, 0.7),
        tariff=Tariff(buy, sell, maybe(10 ** rng.uniform(-4, -1) / size_kw)),
        battery=battery,
    )


def with_assets(horizon, seed):
    """The horizon with some of: up to three cars, a generator, a demand charge, and no battery."""
    rng, steps, size_kw = np.random.default_rng([seed, 1]), len(horizon), horizon.load_kw.max()

    def maybe(value, otherwise=0.0, chance=0.4):
        return value if rng.random() < chance else otherwise

    def car(number):
        energy_kwh, power_kw = size_kw * rng.uniform(0.5, 3), size_kw * rng.uniform(0.05, 0.6)
        times = np.cumsum([rng.uniform(-2, 4), rng.uniform(2.5, steps / 2), 2, rng.uniform(1, steps)]).reshape(2, 2)
        stays = maybe(np.round(times), times)
        visits = [Visit(*stay, *energy_kwh * rng.uniform([0.05, 0.3], [0.8, 1])) for stay in stays if stay[0] < steps]
        settings = {"taper_soc": maybe(0.7, 1.0), "v2g_kw": maybe(power_kw), "efficiency": maybe(0.9, 1.0)}
        settings |= {"tracking_weight": maybe(0.1 / size_kw, chance=0.2), "priority": rng.integers(3)}
        return Vehicle(f"EV{number}", energy_kwh, power_kw, tuple(visits), **settings)

    period = 1 * (np.arange(steps) >= maybe(rng.integers(steps), 0, 0.25))
    demand = {"demand_per_kw": rng.choice([0.3, 10, 10]), "period": period, "peak_so_far_kw": size_kw * rng.random()}
    return replace(
        horizon,
        vehicles=tuple(map(car, range(rng.choice([0, 0, 1, 1, 3])))),
        generator=Generator(maybe(size_kw / 2, chance=0.25), rng.uniform(0.1, 0.4), maybe(0.1 / size_kw)),
        tariff=replace(horizon.tariff, **maybe(demand, {}, 0.5)),
        battery=maybe(Battery(0, 0), horizon.battery, 0.2),
    )


def operation_of(horizon, controller=None, **site):
    """A site whose assets, truth and limits are those of `horizon`."""
    assets = horizon.load_kw, horizon.pv_kw, horizon.battery, horizon.tariff, controller or QPController()
    site = {"vehicles": horizon.vehicles, "generator": horizon.generator, **site}
    operation = Operation(Microgrid("site", horizon.step_hours, *assets, **site))
    operation.set_limits(0, *np.broadcast_arrays(horizon.p_min_kw, horizon.p_max_kw, horizon.load_kw)[:2])
    return operation


def operate(horizon, controller=None, **site):
    operation = operation_of(horizon, controller, **site)
    operation.advance(len(horizon))
    return operation.table()
