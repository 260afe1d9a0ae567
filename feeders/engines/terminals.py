"""The current that each terminal draws, by its law, and how it moves with the voltage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, part
from feeders.engines.lanes import (
    Lanes,
    Phasors,
    add_product,
    clear,
    dot,
    exp,
    load,
    log,
    read_column,
    spread,
    sqrt,
    store,
    times,
    where_at_most,
)
from feeders.model.laws import Law

_COLLAPSED, _LOW, _NORMAL, _HIGH = range(4)
_TINY = 1e-30  # keeps a dead terminal from dividing by zero
_DROPOUT_STEEPNESS = 1000.0  # per pu, as in OpenDSS

# Nodes and the control are places in the state. A terminal draws its own power plus `share` of its control's.
TERMINAL = np.dtype(
    [
        *((name, np.uint32) for name in ("first", "second", "law", "control")),
        *((name, float) for name in ("per_rated_squared", "share")),
    ],
    align=True,
)
# ``power[target] += factor * input[source]``
SHARE = np.dtype([("target", np.uint32), ("source", np.uint32), ("factor", complex)], align=True)


class Laws(NamedTuple):
    """The fields of each `Law`. Law 0 is constant power."""

    shares: np.ndarray  # (laws, [P, Q], zones, 3)
    edges: np.ndarray
    exponents: np.ndarray
    dropout: np.ndarray
    exponent_weights: np.ndarray

    @classmethod
    def of(cls, laws: Sequence[Law]) -> Laws:
        fields = [((law.active, law.reactive), law.edges_pu, law.exponents, law.dropout_pu) for law in laws]
        shares, edges, exponents, dropout = (np.array(values, dtype=float) for values in zip(*fields, strict=True))
        return cls(shares, edges, exponents, dropout, np.array([law.exponent_weights for law in laws], dtype=np.int64))


class Loads(NamedTuple):
    """All terminals: the circuit's own, and then the sites'."""

    free: int
    ground: int
    start: np.ndarray  # the state with nothing drawn
    terminals: np.ndarray
    laws: Laws
    by_weight: np.ndarray  # shares of the element weights
    by_site: np.ndarray  # shares of the sites' kVA
    at_source: np.ndarray  # the terminals at held nodes


class Steps(NamedTuple):
    """What changes from step to step: one row a step."""

    weights: np.ndarray
    site_kva: np.ndarray
    source_scale: np.ndarray  # (steps, 1)


@part
def read_power(loads: Loads, inputs: Steps, steps: np.ndarray, power: np.ndarray) -> None:
    """Fill `power` with each terminal's at rated voltage. Its rows beyond the terminals are used for the weights."""
    count = len(loads.terminals)
    clear(power, 0, count)
    for k in range(inputs.weights.shape[1]):
        store(power, count + k, read_column(inputs.weights, steps, k))
    for k in range(len(loads.by_weight)):
        target, source, factor = (
            loads.by_weight[k]["target"],
            loads.by_weight[k]["source"],
            loads.by_weight[k]["factor"],
        )
        store(power, target, add_product(load(power, target), factor, load(power, count + source)))
    for k in range(len(loads.by_site)):
        target, source, factor = loads.by_site[k]["target"], loads.by_site[k]["source"], loads.by_site[k]["factor"]
        store(power, target, add_product(load(power, target), factor, read_column(inputs.site_kva, steps, source)))


@inlined
def start_state(loads: Loads, scale: Lanes, first: int, stop: int, state: np.ndarray) -> None:
    for place in range(first, stop):
        store(state, place, (loads.start[place].real * scale, loads.start[place].imag * scale))


@inlined
def voltage_across(terminal: np.void, state: np.ndarray) -> tuple[Phasors, Lanes]:
    """The voltage, and the square of its magnitude."""
    first, second = load(state, terminal["first"]), load(state, terminal["second"])
    voltage = first[0] - second[0], first[1] - second[1]
    return voltage, dot(voltage, voltage) + _TINY


@inlined
def factors(loads: Loads, terminal: np.void, squared: Lanes, power: np.ndarray) -> tuple[Phasors, Phasors]:
    """What the law multiplies P and Q by, and v times the derivatives of that by v."""
    laws, law = loads.laws, terminal["law"]
    if law == 0:
        return (spread(1.0), spread(1.0)), (spread(0.0), spread(0.0))
    v = sqrt(squared * terminal["per_rated_squared"])
    p, p_slope = _factor(loads, law, 0, v, power)
    q, q_slope = _factor(loads, law, 1, v, power)
    if laws.dropout[law] > 0:
        left = 1.0 / (1.0 + exp((laws.dropout[law] - v) * _DROPOUT_STEEPNESS))
        left_slope = _DROPOUT_STEEPNESS * v * left * (1.0 - left)
        return (p * left, q * left), (p_slope * left + p * left_slope, q_slope * left + q * left_slope)
    return (p, q), (p_slope, q_slope)


@inlined
def current_of(power: Phasors, voltage: Phasors, per_squared: Lanes) -> Phasors:
    """``conj(S / U)``."""
    return times((power[0] * per_squared, 0.0 - power[1] * per_squared), voltage)


@inlined
def drawn_at_sources(loads: Loads, power: np.ndarray, state: np.ndarray) -> Lanes:
    """The active power of the terminals at held nodes, which passes through no end."""
    total = spread(0.0)
    for k in loads.at_source:
        terminal = loads.terminals[k]
        active = load(power, k)[0] + terminal["share"] * load(state, terminal["control"])[0]
        total = total + active * factors(loads, terminal, voltage_across(terminal, state)[1], power)[0][0]
    return total


@inlined
def _factor(loads: Loads, law: int, side: int, v: Lanes, power: np.ndarray) -> tuple[Lanes, Lanes]:
    laws = loads.laws
    exponent, weight = spread(laws.exponents[law, side]), laws.exponent_weights[law, side]
    if weight != 0:
        exponent = exponent + load(power, len(loads.terminals) + weight)[0] - 1.0
    curved = spread(laws.shares[law, side, _NORMAL, 0])
    if weight != 0 or laws.exponents[law, side] != 0:
        curved = curved * exp(exponent * log(v))
    a = _by_zone(laws, law, side, 0, v, curved)
    b = _by_zone(laws, law, side, 1, v, spread(laws.shares[law, side, _NORMAL, 1]))
    c = _by_zone(laws, law, side, 2, v, spread(laws.shares[law, side, _NORMAL, 2]))
    a_slope = where_at_most(v, laws.edges[law, 1], 0.0, where_at_most(v, laws.edges[law, 2], exponent * curved, 0.0))
    return a + (b + c * v) * v, a_slope + (b + 2.0 * c * v) * v


@inlined
def _by_zone(laws: Laws, law: int, side: int, term: int, v: Lanes, normal: Lanes) -> Lanes:
    value = where_at_most(v, laws.edges[law, 2], normal, laws.shares[law, side, _HIGH, term])
    value = where_at_most(v, laws.edges[law, 1], laws.shares[law, side, _LOW, term], value)
    return where_at_most(v, laws.edges[law, 0], laws.shares[law, side, _COLLAPSED, term], value)
