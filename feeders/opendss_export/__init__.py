"""One solved step of an unbalanced feeder, as an OpenDSS script that needs no other file."""

from __future__ import annotations

from collections.abc import Sequence

from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.opendss_export import from_opendss, from_pandapower, loads
from feeders.readers.opendss.model import OpenDssModel

_SOLVE = (
    "set mode=snapshot loadmult=1 genmult=1 year=0",
    "set controlmode=off maxiterations=500 tolerance=1e-8",
    "solve",
)


def script_of(feeder: Feeder, flow: PowerFlow, site_names: Sequence[str]) -> str:
    """The first step of `flow`. Taps, capacitors and inverters are fixed where it has them, and each site is a load."""
    assert flow.demand is not None
    writer = from_opendss if isinstance(feeder.network, OpenDssModel) else from_pandapower
    circuit, sites = writer.commands(feeder, flow, flow.demand), loads.of_sites(feeder, flow, flow.demand, site_names)
    return "\n".join(["clear", *circuit, *sites, *_SOLVE, ""])
