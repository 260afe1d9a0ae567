"""Currents and voltages that are linear in the node voltages, and may also move with controlled devices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

GROUND = -1


@dataclass(frozen=True)
class Rows:
    """Row r is ``Σ (fixed + linear u + quadratic u²)[r, node] V[node]``, where u is a device's variable.

    `fixed` has a column for each node. The other two have one for each device and node: ``device * nodes + node``.
    """

    fixed: sp.csr_array
    linear: sp.csr_array
    quadratic: sp.csr_array

    @classmethod
    def of(cls, fixed: sp.sparray, devices: int = 0) -> Rows:
        """Rows that no device moves."""
        none = sp.csr_array((fixed.shape[0], devices * fixed.shape[1]), dtype=complex)
        return cls(sp.csr_array(fixed, dtype=complex), none, none)

    @classmethod
    def stacked(cls, parts: Sequence[Rows]) -> Rows:
        return cls(*(sp.vstack(same, format="csr") for same in zip(*(part.matrices for part in parts), strict=True)))

    @property
    def matrices(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        return self.fixed, self.linear, self.quadratic

    def __len__(self) -> int:
        return self.fixed.shape[0]

    def __add__(self, other: Rows) -> Rows:
        return Rows(*(mine + theirs for mine, theirs in zip(self.matrices, other.matrices, strict=True)))

    def __getitem__(self, rows: np.ndarray | list[int]) -> Rows:
        return Rows(*(matrix[rows] for matrix in self.matrices))

    def fixed_at(self, variables: np.ndarray, is_held: np.ndarray | bool = True) -> Rows:
        """These rows with the devices that are held at their variable. The others' must be 0."""
        nodes = self.fixed.shape[1]
        held = sp.kron(variables[:, None], sp.eye_array(nodes), format="csr")
        free = sp.diags_array(np.repeat(1.0 - np.broadcast_to(is_held, len(variables)), nodes), format="csr")
        fixed = self.fixed + self.linear @ held + self.quadratic @ held.power(2)
        return Rows(sp.csr_array(fixed), sp.csr_array(self.linear @ free), sp.csr_array(self.quadratic @ free))

    def mixed(self, weights: sp.sparray) -> Rows:
        """New rows that are weighted sums of these."""
        return Rows(*(sp.csr_array(weights @ matrix) for matrix in self.matrices))


def across(pairs: ArrayLike, nodes: int, scale: ArrayLike = 1.0) -> sp.csr_array:
    """The matrix that gives `scale` times the voltage between each pair of nodes. Either may be `GROUND`."""
    pairs = np.reshape(pairs, (-1, 2)).astype(int)
    signs = np.broadcast_to(scale, len(pairs))[:, None] * np.array([1, -1])
    row, side = np.nonzero(pairs != GROUND)
    return sp.csr_array((signs[row, side], (row, pairs[row, side])), shape=(len(pairs), nodes))


def picking(columns: ArrayLike, width: int, scale: ArrayLike = 1.0) -> sp.csr_array:
    """The matrix that gives `scale` times each of `columns`; zero for a column of -1."""
    return across(np.column_stack([columns, np.full(np.shape(columns), GROUND)]), width, scale)
