"""`Rows` as compiled code reads them: lists of terms over a table of phasors.

That table is the *state*: the node voltages, then the devices' variables (as imaginary parts) and the inverters' power.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeders._jit import inlined
from feeders.engines.lanes import Phasors, add_product, load, times, zero

_TERM = np.dtype([("source", np.uint32), ("slot", np.uint32), ("factor", complex)], align=True)
_VARYING = np.dtype(
    [
        *((name, np.uint32) for name in ("source", "device", "slot", "device_slot")),
        *((name, complex) for name in ("linear", "quadratic")),
    ],
    align=True,
)


class Sums(NamedTuple):
    """Row r has the terms ``start[r]:start[r + 1]``, and likewise the varying ones, which a device moves.

    A term's slots say where its derivatives by `source` and by `device` are to be added.
    """

    start: np.ndarray
    terms: np.ndarray
    varying_start: np.ndarray
    varying: np.ndarray


def records(kind: np.dtype, **columns: np.ndarray | float) -> np.ndarray:
    """An array of records; fields that are not given are zero."""
    table = np.zeros(max(np.size(column) for column in columns.values() if np.ndim(column)), kind)
    for name, column in columns.items():
        table[name] = column
    return table


def sums_of(rows: int, terms: dict[str, np.ndarray], varying: dict[str, np.ndarray]) -> Sums:
    """Each dict holds the fields of the terms, and their `row`, which must be rising."""
    start, varying_start = (
        np.searchsorted(part.pop("row"), np.arange(rows + 1)).astype(np.uint32) for part in (terms, varying)
    )
    return Sums(start, records(_TERM, **terms), varying_start, records(_VARYING, **varying))


def fixed_terms_replaced(sums: Sums, matrix: sp.sparray) -> Sums:
    """With the rows of `matrix`, whose columns are places, for the terms that no device moves."""
    rows = sp.csr_array(matrix)
    terms = records(_TERM, source=rows.indices, factor=rows.data)
    return sums._replace(start=rows.indptr.astype(np.uint32), terms=terms)


def dependencies(sums: Sums) -> np.ndarray:
    """Every (row, place in the state that it depends on)."""
    row, varying_row = _rows(sums)
    places = sums.terms["source"], sums.varying["source"], sums.varying["device"]
    return np.column_stack([np.concatenate([row, varying_row, varying_row]), np.concatenate(places)])


def with_slots(sums: Sums, slot_of: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Sums:
    """`slot_of` takes rows and places in the state."""
    (row, varying_row), terms, varying = _rows(sums), sums.terms.copy(), sums.varying.copy()
    terms["slot"] = slot_of(row, terms["source"].astype(int))
    varying["slot"] = slot_of(varying_row, varying["source"].astype(int))
    varying["device_slot"] = slot_of(varying_row, varying["device"].astype(int))
    return sums._replace(terms=terms, varying=varying)


def _rows(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(len(sums.start) - 1)
    return rows.repeat(np.diff(sums.start)), rows.repeat(np.diff(sums.varying_start))


@inlined
def value_of(sums: Sums, row: int, state: np.ndarray) -> Phasors:
    total = zero()
    for k in range(sums.start[row], sums.start[row + 1]):
        total = add_product(total, sums.terms[k]["factor"], load(state, sums.terms[k]["source"]))
    for k in range(sums.varying_start[row], sums.varying_start[row + 1]):
        re, im = times(varying_parts(sums.varying[k], state)[0], load(state, sums.varying[k]["source"]))
        total = total[0] + re, total[1] + im
    return total


@inlined
def varying_parts(term: np.void, state: np.ndarray) -> tuple[Phasors, Phasors]:
    """A varying term's factor, and the term's derivative by its device's variable."""
    u, linear, quadratic = load(state, term["device"])[1], term["linear"], term["quadratic"]
    factor = (linear.real + quadratic.real * u) * u, (linear.imag + quadratic.imag * u) * u
    slope = linear.real + 2 * quadratic.real * u, linear.imag + 2 * quadratic.imag * u
    return factor, times(slope, load(state, term["source"]))
