"""The report: its verdict in words, its figures, and the page that holds them.

Each figure takes a `Result` and returns a matplotlib `Figure`. They load on first use, as matplotlib is slow to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.report.figures.diagram import one_line
    from testbed.report.figures.flows import branch_loading, branch_losses, duration_curves, losses
    from testbed.report.figures.site import site
    from testbed.report.figures.voltages import voltage_band, voltage_map, voltage_profile, worst_days

__all__ = [
    "branch_loading",
    "branch_losses",
    "duration_curves",
    "losses",
    "one_line",
    "site",
    "voltage_band",
    "voltage_map",
    "voltage_profile",
    "worst_days",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in ("diagram", "flows", "site", "voltages"):
            if found := getattr(import_module(f"{__name__}.figures.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
