"""What ANSI C84.1 and EN 50160 ask of a voltage, and of which nominal voltage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

_ANSI_LOW_VOLTAGE_KV, _EN_LOW_VOLTAGE_KV = 0.6, 1.0
# A network's base is its author's choice, often a transformer's no-load voltage. These are the customer's, in kV
# between phases. A 240 V service has a base of 0.416 kV where it is modelled between one phase and ground.
_ANSI_NOMINALS = {
    0.12: "120 V",
    0.208: "208Y/120 V",
    0.24: "240 V",
    0.4: "400Y/231 V",
    0.416: "416Y/240 V",
    0.48: "480Y/277 V",
    0.6: "600Y/346 V",
}
_EN_NOMINALS = {0.23: "230 V between phases", 0.23 * 3**0.5: "230 V"}
_EN_LEAST_BASE_KV = 0.215  # 0.208 kV is near 230 V, but is the base of a North American 120 V service
_NEAR = 0.15  # a base further than this from every nominal voltage is of another kind of system


@dataclass(frozen=True)
class Clause:
    """One condition of a standard: some `buses` may leave a band for a share of the study, or of each week."""

    buses: np.ndarray
    floor_pu: float
    ceiling_pu: float
    allowed_share: float = 0.0

    @property
    def band(self) -> str:
        if self.floor_pu == -np.inf:
            return f"under {self.ceiling_pu:.4g}"
        if self.ceiling_pu == np.inf:
            return f"over {self.floor_pu:.3g}"
        return f"{self.floor_pu:.3g} to {self.ceiling_pu:.4g}"


@dataclass(frozen=True)
class Standard:
    """It is met only if all its `clauses` are.

    Attributes
    ----------
    nominal_pu : (buses,)
        The standard's nominal voltage, in pu of each bus's base. NaN where it has none near that base.
    nominals : (buses,)
        The same in words. Empty at medium voltage, where the network's own base is the declared voltage.
    """

    name: str
    clauses: list[Clause]
    nominal_pu: np.ndarray
    nominals: np.ndarray


def standards_for(vn_kv: np.ndarray) -> list[Standard]:
    """Each standard, with its clauses for the voltage levels of these buses."""
    low = vn_kv <= _ANSI_LOW_VOLTAGE_KV
    range_a = [Clause(low, 0.95, 1.05), Clause(~low, 0.975, 1.05)]
    range_b = [Clause(low, 110 / 120, 127 / 120), Clause(~low, 0.95, 127 / 120)]
    ansi = _nominal(vn_kv, low, _ANSI_NOMINALS)

    low = vn_kv <= _EN_LOW_VOLTAGE_KV
    variations = [
        Clause(low, 0.9, 1.1, allowed_share=0.05),
        Clause(low, 0.85, 1.1),
        Clause(~low, 0.9, np.inf, allowed_share=0.01),
        Clause(~low, -np.inf, 1.1, allowed_share=0.01),
        Clause(~low, 0.85, 1.15),
    ]
    en_pu, en_words = _nominal(vn_kv, low, _EN_NOMINALS)
    en_pu[vn_kv < _EN_LEAST_BASE_KV] = np.nan
    return [
        _standard("ANSI C84.1 range A", range_a, *ansi),
        _standard("ANSI C84.1 range B", range_b, *ansi),
        _standard("EN 50160, voltage variations", variations, en_pu, en_words),
    ]


def _standard(name: str, clauses: list[Clause], nominal_pu: np.ndarray, nominals: np.ndarray) -> Standard:
    judged = [replace(clause, buses=clause.buses & ~np.isnan(nominal_pu)) for clause in clauses]
    return Standard(name, [clause for clause in judged if clause.buses.any()], nominal_pu, nominals)


def _nominal(vn_kv: np.ndarray, is_low: np.ndarray, nominals: Mapping[float, str]) -> tuple[np.ndarray, np.ndarray]:
    """`Standard.nominal_pu` and `nominals`, from the nominal voltage that is nearest to each base."""
    nominals_kv = np.array(list(nominals))
    distance = np.abs(vn_kv[:, None] / nominals_kv - 1)
    nearest = distance.argmin(axis=1)
    low_pu = np.where(distance.min(axis=1) <= _NEAR, nominals_kv[nearest] / vn_kv, np.nan)
    return np.where(is_low, low_pu, 1.0), np.where(is_low, np.array(list(nominals.values()))[nearest], "")
