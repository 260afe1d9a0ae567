"""A compiled site does what its controller would, step for step, and needs no past."""

import numpy as np
import pytest

from microgrids import Converter, QPController
from microgrids.controllers.baselines import Idle, SelfConsumption
from microgrids.forecasts import NoisyForecast, Persistence, SeriesForecast
from tests.sites import operation_of, random_horizon, with_assets

STEPS = 30


@pytest.mark.parametrize("seed", range(36))
def test_a_compiled_site_that_forgets_its_past_is_the_general_one(seed):
    horizon = random_horizon(seed, STEPS, convex=seed % 3 > 0)
    horizon = with_assets(horizon, seed) if seed % 3 == 1 or seed % 6 == 2 else horizon
    kind = [QPController, QPController, QPController, SelfConsumption, Idle][seed % 5]
    settings = {"horizon_hours": 6 * horizon.step_hours} if kind is QPController else {}
    forecasts = [
        {},
        {"load": Persistence(3.0), "pv": Persistence(3.0, history=horizon.pv_kw[:5])},
        {"load": NoisyForecast(horizon.step_hours), "pv": SeriesForecast(horizon.pv_kw[::-1] - 1)},
        {"pv": Persistence(3.0, history=horizon.pv_kw[:11])},
    ][seed % 4]
    site = {"forecasts": forecasts, "islanded_parts": {17: [(0.25, 0.5)]}, "converter": Converter(0.02 * (seed % 2))}
    general = operation_of(horizon, type("Subclass", (kind,), {})(**settings), **site)
    compiled = operation_of(horizon, kind(**settings), **site)
    assert (compiled.compiled, general.compiled) == (True, False)

    tiny_kw = 1e-5 * horizon.load_kw.max()
    for start, stop in [(0, 1), (1, 14), (14, STEPS)]:
        limits_kw = np.full((2, min(8, STEPS - start)), horizon.load_kw.max()) * [[-1], [1]]
        np.testing.assert_allclose(compiled.request_kw(*limits_kw), general.request_kw(*limits_kw), atol=tiny_kw)
        compiled.advance(stop)
        general.advance(stop)
        table = compiled.table(start)
        for name, values in general.table(start).items():
            np.testing.assert_allclose(table[name], values, atol=tiny_kw * (20 if name == "cost" else 1), err_msg=name)
        compiled.forget()
    demand_cost = horizon.tariff.demand_cost(general.table()["grid_kw"]).sum()
    assert compiled.demand_cost() == pytest.approx(demand_cost, abs=20 * tiny_kw)
    with pytest.raises(ValueError, match="has forgotten"):
        compiled.table()
