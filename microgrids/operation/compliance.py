"""How far what a site really did kept to its controller's rules."""

from __future__ import annotations

import numpy as np

from microgrids.microgrid import Microgrid
from microgrids.planning.horizon import Past

_MISSED = 1e-5  # of the site's size


def missed_rules(site: Microgrid, past: Past) -> list[tuple[str, np.ndarray]]:
    tiny_kwh, missed = _MISSED * site.step_hours * np.abs(past).max(initial=0.0), []
    for rule in site._traits.parts:
        if hasattr(rule, "missed_kwh") and hasattr(rule, "name"):
            missed_kwh = rule.missed_kwh(past, site.step_hours)
            missed.append((rule.name, np.where(missed_kwh > tiny_kwh, missed_kwh, 0.0)))
    return missed
