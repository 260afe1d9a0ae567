"""The limits as a table of controls, under the names of CSIP-AUS."""

from __future__ import annotations

import numpy as np
import pandas as pd


def whole_watts(limit_kw: np.ndarray | float) -> np.ndarray:
    """A limit's magnitude, rounded down. A float's own error costs no watt."""
    return np.floor(np.abs(limit_kw) * 1000 + 1e-6)


def envelope_table(microgrids: pd.DataFrame, names: np.ndarray, step_hours: float) -> pd.DataFrame:
    """One row for each stretch in which a site's limits stay the same: seconds, and whole watts rounded down."""
    sites = len(names)
    steps = len(microgrids) // max(sites, 1)
    watts = whole_watts(microgrids[["p_max_kw", "p_min_kw"]].to_numpy())
    watts = np.nan_to_num(watts, nan=-1.0).reshape(steps, sites, 2).transpose(1, 0, 2)
    changes = np.ones((sites, steps), dtype=bool)
    changes[:, 1:] = (watts[:, 1:] != watts[:, :-1]).any(axis=2)
    site, step = np.nonzero(changes)
    length = np.diff(site * steps + step, append=sites * steps)
    import_w, export_w = (pd.arrays.IntegerArray(w.astype(np.int64), w < 0) for w in watts[site, step].T)
    return pd.DataFrame(
        {
            "start": microgrids.index[step * sites + site],
            "duration": np.rint(length * step_hours * 3600).astype(np.int64),
            "opModImpLimW": import_w,
            "opModExpLimW": export_w,
        },
        index=pd.Index(names[site], name="microgrid"),
    )
