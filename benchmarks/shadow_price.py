"""Revenue of Nge et al.'s methods on the built-in SimBench PV profile "pv_a", against dynamic programming.

The site is the paper's: its losses, a 250 W module, and 500 Wh that starts and ends each day at 200 Wh. The
prices are made up: a daily shape with morning and evening peaks, at two depths.
"""

from __future__ import annotations

from importlib.resources import files

import numpy as np
import pandas as pd

from microgrids import Battery, Controller, Converter, Microgrid, Operation, Tariff
from microgrids.controllers.baselines import Idle
from microgrids.controllers.lagrange import Lagrange
from microgrids.controllers.shadow_price import ShadowPrice
from microgrids.forecasts import Persistence
from microgrids.solvers.dynamic_programming import DynamicProgramming

CONVERTER = Converter(3.69e-2, 1.29, 5.23e-3)
BATTERY = Battery(0.5, 0.25, soc_initial=0.4, soc_final=0.4, loss_per_kw=0.462)
SHAPE = np.repeat([-0.6, -1.0, -0.6, 0.6, 0.8, 0.2, 0.0, 0.0, 0.4, 1.0, 0.2, -1.0], 4)


def daily_revenue(control: Controller, pv_kw: np.ndarray, swing: float, before: np.ndarray | None = None) -> np.ndarray:
    """With the day `before`, PV is forecast by persistence."""
    tariff = Tariff(np.resize(1 + swing * SHAPE, len(pv_kw)))
    forecasts = {} if before is None else {"pv": Persistence(0.5, before)}
    run = Operation(
        Microgrid("", 0.5, 0 * pv_kw, pv_kw, BATTERY, tariff, control, converter=CONVERTER, forecasts=forecasts)
    )
    run.advance(len(pv_kw))
    table = run.table()
    if not np.allclose(table["soc"][47::48], 0.4, atol=1e-6):
        raise RuntimeError(f"{control} missed a day's end energy, so its revenue cannot be compared")
    return -table["cost"].reshape(-1, 48).sum(axis=1)


def main() -> None:
    with (files("testbed") / "data/simbench_2016.csv").open() as file:
        year = 0.25 * pd.read_csv(file, index_col="time", parse_dates=True)["pv_a"]
    print(
        "| month | prices | DP revenue | Lagrange | remaining, true | days within 2% | remaining, persistence ", end=""
    )
    print("| day, true | day, persistence | idle |\n" + "|---" * 10 + "|")
    for swing in (0.1, 0.4):
        for month in ("2016-04", "2016-07", "2016-10", "2016-12"):
            pv_kw, before = year.loc[month].to_numpy(), year[year.index < month].to_numpy()[-48:]
            best = daily_revenue(DynamicProgramming(), pv_kw, swing)
            runs = [daily_revenue(Lagrange(), pv_kw, swing)]
            for control in (ShadowPrice(), ShadowPrice(means="day")):
                runs += [daily_revenue(control, pv_kw, swing), daily_revenue(control, pv_kw, swing, before)]
            runs.append(daily_revenue(Idle(), pv_kw, swing))
            cells = [f"{(run.sum() - best.sum()) / abs(best.sum()):+.2%}" for run in runs]
            cells.insert(2, f"{np.sum(best - runs[1] <= 0.02 * np.abs(best))} of {len(best)}")
            print(f"| {month} | ±{swing:.0%} | {best.sum():.2f} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
