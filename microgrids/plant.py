"""The one model of what a site's equipment really does with a set point."""

from __future__ import annotations

import numpy as np

from microgrids._jit import jit
from microgrids.battery import Store, power_kw, stored_kwh
from microgrids.horizon import LOAD, P_MAX, P_MIN, PV

# The columns of the plant's record, one row a step.
BATTERY, CURTAILED, SHED, GRID, STORED = range(5)


@jit
def carry_out(
    truth: np.ndarray,
    store: Store,
    held_kwh: float,
    hours: float,
    sheds: bool,
    battery_kw: float,
    curtailed_kw: float,
    record: np.ndarray,
) -> float:
    """Run one step against its row of true values. Fills its row of the record, and returns the energy held.

    Set points are first cut to what the battery and the PV can do. If the exchange would then break a
    limit, the plant holds it: against import with curtailed PV, the battery, and shedding if allowed;
    against export with the battery and then curtailment.
    """
    lowest_kw = max(-store.power_kw, power_kw(store, min(store.min_kwh - held_kwh, 0.0), hours))
    highest_kw = min(store.power_kw, power_kw(store, max(store.max_kwh - held_kwh, 0.0), hours))
    battery_kw = min(max(battery_kw, lowest_kw), highest_kw)
    curtailed_kw = min(max(curtailed_kw, 0.0), truth[PV])
    net_kw, shed_kw = truth[LOAD] - truth[PV], 0.0

    if net_kw + curtailed_kw + battery_kw > truth[P_MAX]:
        curtailed_kw = max(truth[P_MAX] - net_kw - battery_kw, 0.0)
        battery_kw = max(min(battery_kw, truth[P_MAX] - net_kw), lowest_kw)
        if sheds:
            shed_kw = max(net_kw + battery_kw - truth[P_MAX], 0.0)
    elif net_kw + curtailed_kw + battery_kw < truth[P_MIN]:
        battery_kw = min(truth[P_MIN] - net_kw - curtailed_kw, highest_kw)
        curtailed_kw = min(max(truth[P_MIN] - net_kw - battery_kw, 0.0), truth[PV])

    after_kwh = held_kwh + stored_kwh(store, battery_kw, hours)
    after_kwh = min(max(after_kwh, min(store.min_kwh, held_kwh)), max(store.max_kwh, held_kwh))  # rounding
    record[BATTERY], record[CURTAILED], record[SHED] = battery_kw, curtailed_kw, shed_kw
    record[GRID], record[STORED] = net_kw + curtailed_kw + battery_kw - shed_kw, after_kwh
    return after_kwh
