"""The networks that ship with pandapower."""

from __future__ import annotations

import difflib
import inspect

from feeders.errors import FeederError
from feeders.readers.files import reading_as
from feeders.readers.network import Network


def read(name: str) -> Network:
    import pandapower
    import pandapower.networks

    makers = {
        key: function
        for key, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not key.startswith("_")
        and all(
            p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            for p in inspect.signature(function).parameters.values()
        )
    }
    with reading_as("a pandapower network; choose another"):
        net = makers[name]() if name in makers else None
    if not isinstance(net, pandapower.pandapowerNet):
        close = difflib.get_close_matches(name, makers.keys() - {name}) or ["case33bw", "mv_oberrhein"]
        raise FeederError(f"pandapower.networks has no such network without arguments; try {' or '.join(close)}")
    return Network(net)
