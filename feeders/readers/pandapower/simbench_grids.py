"""SimBench grids with their year of profiles."""

from __future__ import annotations

import difflib

import pandas as pd

from feeders.demand import ElementGroup
from feeders.errors import FeederError
from feeders.readers.network import Network


def read(code: str) -> Network:
    try:
        import simbench
    except ImportError:
        raise FeederError('SimBench is an extra; run pip install -e ".[simbench]" in the clone') from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        close = difflib.get_close_matches(code, codes) or ["1-LV-rural1--0-sw"]
        raise FeederError(f"this is not a SimBench code; try {' or '.join(close)}")
    net = simbench.get_simbench_net(code)
    published = net.pop("profiles")  # every copy of the network would carry them
    columns = {name: table[name] for table in published.values() for name in table}

    groups, profiles = [], {}
    for table in ("load", "sgen", "gen", "storage"):
        if "profile" not in net[table]:
            continue
        for profile, index in net[table].groupby("profile").groups.items():
            elements = tuple(int(i) for i in index)
            groups.append(ElementGroup(table, elements, "p"))
            profiles[f"{table} {profile} p"] = columns[f"{profile}_pload" if table == "load" else profile]
            if table == "load":
                groups.append(ElementGroup(table, elements, "q"))
                profiles[f"{table} {profile} q"] = columns[f"{profile}_qload"]

    # The stamps follow the German clock through both changes, but the rows are evenly spaced.
    first, second = pd.to_datetime(published["load"]["time"].iloc[:2], dayfirst=True)
    frame = pd.DataFrame(profiles, dtype=float)
    frame.index = pd.date_range(first, periods=len(frame), freq=second - first)
    note = f"SimBench's profiles are for {first.year}, in Central European standard time."
    return Network(net, [note], tuple(groups), frame)
