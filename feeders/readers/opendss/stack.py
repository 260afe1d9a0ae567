"""The conductors and primitive admittances of many elements, end to end, so that they can be handled as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from feeders.readers.opendss.elements import Element


class Stack:
    """A *conductor* is one wire at one terminal of an element. An *entry* is a non-zero of an element's admittance.

    Attributes
    ----------
    node, owner, terminal
        For each conductor: its node, its element's place in `elements`, and its terminal from 0.
    width
        For each conductor: how many its terminal has.
    row, column, siemens
        For each entry: its two conductors, and its value.
    """

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        terminals, widths = np.array([one.nodes.shape for one in elements], int).reshape(-1, 2).T
        sizes = terminals * widths
        self._first = np.append(0, np.cumsum(sizes))
        self.node = np.concatenate([np.arange(0), *(one.nodes.ravel() for one in elements)])
        self.owner = np.repeat(np.arange(len(elements)), sizes)
        self.width = widths[self.owner]
        self.terminal = (np.arange(len(self.node)) - self._first[self.owner]) // self.width

        matrices = [one.admittance_s.ravel() for one in elements]
        counts = np.array([len(matrix) for matrix in matrices], int)
        siemens = np.concatenate([np.empty(0, complex), *matrices])
        entry = np.flatnonzero(siemens)
        owner = np.repeat(np.arange(len(elements)), counts)[entry]
        row, column = np.divmod(entry - (np.cumsum(counts) - counts)[owner], sizes[owner])
        self.row, self.column = self._first[owner] + row, self._first[owner] + column
        self.siemens = siemens[entry]

    @cached_property
    def place(self) -> dict[str, int]:
        """Each element's place in `elements`, by its label."""
        return {one.label: k for k, one in enumerate(self.elements)}

    @cached_property
    def is_through(self) -> np.ndarray:
        """Flags the entries from a conductor to the same wire at the next terminal."""
        return self.column == self.row + self.width[self.row]

    @cached_property
    def node_pairs(self) -> np.ndarray:
        """The two nodes of each entry: (entries, 2)."""
        return np.column_stack([self.node[self.row], self.node[self.column]])

    def is_of(self, *kinds: str) -> np.ndarray:
        """Flags the elements of these kinds."""
        return np.array([one.kind in kinds for one in self.elements], bool)

    def conductors_of(self, element: Element) -> slice:
        place = self.place[element.label]
        return slice(self._first[place], self._first[place + 1])
