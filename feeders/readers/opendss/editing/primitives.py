"""An element's primitive admittance: with conductors open, and for a line, from and to its matrices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeders.readers.opendss.elements import Element

_OPEN_S = 1e-12  # what OpenDSS leaves on an open conductor


class LineMatrices(NamedTuple):
    """Of a whole line: its series impedance, and its shunt admittance, of which each end has half."""

    series_ohm: np.ndarray
    shunt_s: np.ndarray

    @classmethod
    def of(cls, admittance_s: np.ndarray) -> LineMatrices:
        own_s, across_s = np.hsplit(admittance_s[: len(admittance_s) // 2], 2)
        return cls(np.linalg.inv(-across_s), 2j * (own_s + across_s).imag)

    @property
    def admittance_s(self) -> np.ndarray:
        series_s = np.linalg.inv(self.series_ohm)
        own_s = series_s + self.shunt_s / 2
        return np.block([[own_s, -series_s], [-series_s, own_s]])

    def scaled(self, longer: float = 1.0, circuits: float = 1.0) -> LineMatrices:
        return LineMatrices(self.series_ohm * longer / circuits, self.shunt_s * longer * circuits)

    def command(self, label: str, frequency_hz: float) -> str:
        nanofarad = 1e9 * self.shunt_s.imag / (2 * np.pi * frequency_hz)
        matrices = f"rmatrix={array(self.series_ohm.real)} xmatrix={array(self.series_ohm.imag)}"
        return f'edit "{label}" basefreq={frequency_hz:g} {matrices} cmatrix={array(nanofarad)} length=1'


def closed_admittance_s(element: Element) -> np.ndarray:
    return element.admittance_s if element.closed_s is None else element.closed_s


def with_admittance(element: Element, closed_s: np.ndarray, opened: np.ndarray | None = None) -> Element:
    """With this admittance when it is closed, and these conductors `opened`; by default those that are."""
    opened = element.opened if opened is None else opened
    return replace(element, admittance_s=with_open(closed_s, opened), closed_s=closed_s, opened=opened)


def with_open(closed_s: np.ndarray, opened: np.ndarray) -> np.ndarray:
    """Kron reduction of the open conductors, which carry no current. `opened` is (terminals, phases)."""
    if not opened.any():
        return closed_s
    is_open = np.zeros((len(opened), len(closed_s) // len(opened)), bool)
    is_open[:, : opened.shape[1]] = opened
    gone, kept = np.flatnonzero(is_open), np.flatnonzero(~is_open)
    inner = np.linalg.lstsq(closed_s[np.ix_(gone, gone)], closed_s[np.ix_(gone, kept)])[0]
    admittance_s = np.diag(_OPEN_S * is_open.ravel()).astype(complex)
    admittance_s[np.ix_(kept, kept)] = closed_s[np.ix_(kept, kept)] - closed_s[np.ix_(kept, gone)] @ inner
    return admittance_s


def array(values: np.ndarray) -> str:
    """In OpenDSS's language: a list, or a symmetric matrix by its lower triangle."""
    rows = [values] if values.ndim == 1 else [row[: k + 1] for k, row in enumerate(values)]
    return f"[{' | '.join(' '.join(f'{value:.12g}' for value in row) for row in rows)}]"
