"""Sequence admittances as OpenDSS elements.

A branch is a Line or a Transformer as far as one fits. What that leaves, such as a transformer's magnetising branch or
its own zero-sequence impedance, is made up exactly by single-phase reactors between the conductors.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from feeders.errors import FeederError
from feeders.model.sequences import POSITIVE, ZERO, Sequences, in_phases
from feeders.model.zero_sequence import DEGREES_AN_HOUR, vector_groups

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_ROUNDING = 1e-12  # of an element's largest admittance
_THROUGH = np.array([[1, -1], [-1, 1]])[:, :, None]


class _Winding(NamedTuple):
    connection: str
    star_node: str  # what follows its phases: the earth, a star point that floats, or nothing


_DELTA, _EARTHED, _FLOATING = _Winding("delta", ""), _Winding("wye", ".0"), _Winding("wye", ".4")
_WINDINGS = {
    "Dyn": (_DELTA, _EARTHED),
    "Yzn": (_DELTA, _EARTHED),  # OpenDSS has no zigzag, and its terminals cannot tell the two apart
    "YNyn": (_EARTHED, _EARTHED),
    "Dy": (_DELTA, _FLOATING),
    "Yd": (_FLOATING, _DELTA),
    "Dd": (_DELTA, _DELTA),
    "Yy": (_DELTA, _DELTA),
}
_LV_PHASES = {0: "1.2.3", 4: "3.1.2", 8: "2.3.1"}  # by the hours of lag that they add


class _Branch(NamedTuple):
    name: str
    owner: Any  # its row of the feeder's branch table
    buses: list[str]
    base_kv: np.ndarray
    tap: complex
    siemens: np.ndarray  # (2, 2, sequences)


def commands(net: pandapowerNet, sequences: Sequences, names: list[str]) -> Iterator[str]:
    """`names` are those of the points. Raises `FeederError` for a branch that is not the same in both directions."""
    for owner, pair, tap, series in zip(
        sequences.owners.itertuples(), sequences.pairs, sequences.tap, sequences.series, strict=True
    ):
        kv = sequences.base_kv[pair]
        siemens = series * net.sn_mva / np.outer(kv, kv)[:, :, None]
        branch = _Branch(f"{owner.table}{owner.element}", owner, [names[point] for point in pair], kv, tap, siemens)
        fitted = _transformer(net, branch) if owner.table == "trafo" else _line(net, branch)
        rest = siemens
        if fitted:
            command, fitted_siemens = fitted
            rest = siemens - fitted_siemens
            yield command
        yield from _reactors(branch.name, branch.buses, rest, np.abs(siemens).max())
    for name, kv, shunt in zip(names, sequences.base_kv, sequences.shunt, strict=True):
        siemens = shunt[None, None] * net.sn_mva / kv**2
        yield from _reactors(f"shunt_at{name}", [name], siemens, np.abs(siemens).max())


def _line(net: pandapowerNet, branch: _Branch) -> tuple[str, np.ndarray] | None:
    """The command, and the admittance that it gives."""
    if branch.base_kv[0] != branch.base_kv[1]:
        return None
    length_km, c_nf = 1.0, np.zeros(3)
    if branch.owner.table == "line":
        lines, index = net.line, branch.owner.element
        length_km = lines.length_km[index]
        c_nf = lines.parallel[index] * np.array([lines.c0_nf_per_km[index], *[lines.c_nf_per_km[index]] * 2], float)
    series = -branch.siemens[0, 1]
    ohms = 1 / series / length_km
    values = (f"r{k}={ohms[k].real:.12g} x{k}={ohms[k].imag:.12g} c{k}={c_nf[k]:.12g}" for k in (POSITIVE, ZERO))
    command = (
        f"new line.{branch.name} bus1={branch.buses[0]} bus2={branch.buses[1]} phases=3 {' '.join(values)} "
        f"length={length_km:.12g} units=km"
    )
    if branch.owner.rated:
        amps = 1000 * min(branch.owner.from_ka, branch.owner.to_ka)
        command += f" normamps={amps:.6g} emergamps={amps:.6g}"
    half_charging = 1e-9j * np.pi * net.f_hz * c_nf * length_km
    return command, _THROUGH * series + np.eye(2)[:, :, None] * half_charging


def _transformer(net: pandapowerNet, branch: _Branch) -> tuple[str, np.ndarray] | None:
    """The command, and the admittance that it gives. None if no such windings have its phase shift."""
    trafos, index = net.trafo, branch.owner.element
    hv, lv = _WINDINGS[vector_groups(trafos.loc[[index]])[index]]
    turns = branch.tap * branch.base_kv[0] / branch.base_kv[1]
    clock = round(np.angle(turns, deg=True) / DEGREES_AN_HOUR, 9)
    own_hours = {"lag": 1, "lead": -1} if hv.connection != lv.connection else {"lag": 0}
    fitting = [(way, (clock - hours) % 12) for way, hours in own_hours.items() if (clock - hours) % 12 in _LV_PHASES]
    if not fitting or abs(turns) <= 1:
        return None

    way, added_hours = fitting[0]
    leakage = -branch.siemens[1, 0, POSITIVE] * turns  # on the low-voltage side
    lv_kv, kva = trafos.vn_lv_kv[index], 1000 * trafos.sn_mva[index] * trafos.parallel[index]
    z_pct = 100 / leakage / (1000 * lv_kv**2 / kva)
    command = (
        f"new transformer.{branch.name} phases=3 windings=2 conns=[{hv.connection} {lv.connection}] leadlag={way} "
        f"buses=[{branch.buses[0]}.1.2.3{hv.star_node} {branch.buses[1]}.{_LV_PHASES[added_hours]}{lv.star_node}] "
        f"kvs=[{abs(turns) * lv_kv:.12g} {lv_kv:.12g}] kvas=[{kva:.12g} {kva:.12g}] "
        f"%loadloss={z_pct.real:.12g} xhl={z_pct.imag:.12g} ppm_antifloat=0"
    )
    # What each side's voltage adds to that across the leakage, by sequence. Only an earthed star passes a zero one.
    zero = [(hv == _EARTHED) / abs(turns), -float(lv == _EARTHED)]
    across = np.column_stack([zero, [1 / turns, -1], [1 / np.conj(turns), -1]])
    return command, leakage * across.conj()[:, None] * across[None]


def _reactors(name: str, buses: list[str], siemens: np.ndarray, largest_s: float) -> Iterator[str]:
    """`siemens` is (buses, buses, sequences)."""
    least_s = _ROUNDING * largest_s
    if np.abs(siemens).max() <= least_s:
        return
    nodes = [f"{bus}.{phase}" for bus in buses for phase in (1, 2, 3)]
    matrix = in_phases(siemens).transpose(0, 2, 1, 3).reshape(len(nodes), len(nodes))
    if np.abs(matrix - matrix.T).max() > least_s:
        raise FeederError(
            f"{name} is not the same in both directions, as every OpenDSS element is; give an impedance equal values "
            "each way, or a YNyn transformer a shift_degree that is a multiple of 60"
        )
    links = [(nodes[a], nodes[b], -matrix[a, b]) for a, b in combinations(range(len(nodes)), 2)]
    links += [(node, f"{buses[0]}.0", to_earth) for node, to_earth in zip(nodes, matrix.sum(axis=1), strict=True)]
    for number, (first, second, link_s) in enumerate((link for link in links if abs(link[2]) > least_s), 1):
        ohms = 1 / link_s
        yield f"new reactor.{name}_{number} phases=1 bus1={first} bus2={second} z=[{ohms.real:.15g} {ohms.imag:.15g}]"
