"""The zero-sequence admittances of pandapower's branches and sources, and the data that they need.

Each branch is a block ``[[y_ff, y_ft], [y_tf, y_tt]]``, in per unit of the network's `sn_mva`. The models are those of
`runpp_3ph`, apart from its slips of scale, which docs/feeders.md lists.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet

EARTHED_GROUPS = ("Dyn", "YNyn", "Yzn")
UNEARTHED_GROUPS = ("Dd", "Dy", "Yd", "Yy")
DEGREES_AN_HOUR = 30  # of a vector group's clock number

_NEEDED = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}
_VOLTAGE_FACTOR = 1.1  # c_max of IEC 60909, at which s_sc_max_mva is stated
_ZIGZAG_FACTOR = 1.1547  # 2/√3, as pandapower rounds it
_MOST_NAMED = 3


def vector_groups(trafos: pd.DataFrame) -> pd.Series:
    """Without their clock numbers; NaN where there is none that is modelled."""
    letters = _group_text(trafos).str.rstrip("0123456789").str.lower()
    return letters.map({group.lower(): group for group in EARTHED_GROUPS + UNEARTHED_GROUPS})


def faults(table: str, elements: pd.DataFrame) -> Iterator[str]:
    """What keeps these elements of `table` from having a zero sequence, each with its remedy."""

    def fault(wrong: pd.Series, remark: str) -> list[str]:
        index = wrong.index[wrong.to_numpy(bool)]
        more = f" and {len(index) - _MOST_NAMED:,} more" if len(index) > _MOST_NAMED else ""
        return [f"{table} {', '.join(map(str, index[:_MOST_NAMED]))}{more}: {remark}"] if len(index) else []

    if elements.empty:
        return
    if table == "trafo":
        group, text = vector_groups(elements), _group_text(elements)
        choice = f"give one of {', '.join(EARTHED_GROUPS + UNEARTHED_GROUPS)}"
        yield from fault(text == "", f"no vector_group; {choice}")
        for other in text[group.isna() & (text != "")].unique():
            yield from fault(text == other, f'vector_group "{other}" is not modelled; {choice}')
        clock = pd.to_numeric(text.str.extract(r"(\d+)$")[0])
        differs = (DEGREES_AN_HOUR * clock - elements.shift_degree) % 360 > 0
        yield from fault(differs, "the number in vector_group is not shift_degree / 30; correct either")
        elements = elements[~group.isin(UNEARTHED_GROUPS)]

    data = _numbers(elements, *_NEEDED[table])
    missing = ~np.isfinite(data)
    yield from fault(missing.any(axis=1), f"no {', '.join(data.columns[missing.any()])}; give each a number")
    if table == "ext_grid":
        yield from fault((data.s_sc_max_mva <= 0) | (data.x0x_max <= 0), "s_sc_max_mva and x0x_max must be above 0")
    elif table == "trafo":
        vk0, vkr0 = _short_circuit_pct(elements)
        yield from fault((vkr0 < 0) | (vkr0 > vk0), "vkr0_percent must be from 0 to vk0_percent")
        yield from fault(data.mag0_percent <= 0, "mag0_percent must be above 0")
        yield from fault((data.si0_hv_partial < 0) | (data.si0_hv_partial > 1), "si0_hv_partial must be from 0 to 1")
    else:
        for r, x in zip(data.columns[::2], data.columns[1::2], strict=False):
            yield from fault((data[r] == 0) & (data[x] == 0), f"{r} and {x} are both 0; give it an impedance")


def of_sources(grids: pd.DataFrame, sn_mva: float) -> tuple[np.ndarray, np.ndarray]:
    """Each external grid's admittance in the zero sequence, and in the negative one."""
    s_sc_mva, rx, x0x, r0x0 = _numbers(grids, *_NEEDED["ext_grid"]).to_numpy().T
    x = _VOLTAGE_FACTOR * sn_mva / s_sc_mva / np.hypot(rx, 1)
    return 1 / (x0x * x * (r0x0 + 1j)), 1 / (x * (rx + 1j))


def of_lines(net: pandapowerNet, lines: pd.DataFrame, warming: np.ndarray) -> np.ndarray:
    """`warming` multiplies each line's resistance."""
    r, x, c_nf, g_us = _numbers(lines, *_NEEDED["line"], "g0_us_per_km").fillna(0.0).to_numpy().T
    length_km, parallel = lines.length_km.to_numpy(float), lines.parallel.to_numpy(float)
    base_ohm = _base_ohm(net, lines.from_bus)
    series = base_ohm * parallel / ((r * warming + 1j * x) * length_km)
    shunt = base_ohm * parallel * length_km * (1e-6 * g_us + 2e-9j * np.pi * net.f_hz * c_nf)
    return _blocks(series + shunt / 2, -series, -series, series + shunt / 2)


def of_impedances(net: pandapowerNet, impedances: pd.DataFrame) -> np.ndarray:
    columns = (*_NEEDED["impedance"], "gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu")
    parts = _numbers(impedances, *columns).fillna(0.0).to_numpy().T
    z_ft, z_tf, y_from, y_to = parts[::2] + 1j * parts[1::2]
    rebased = impedances.sn_mva.to_numpy(float) / net.sn_mva
    return rebased[:, None, None] * _blocks(1 / z_ft + y_from, -1 / z_ft, -1 / z_tf, 1 / z_tf + y_to)


def of_trafos(
    net: pandapowerNet, trafos: pd.DataFrame, tapped_lv_kv: np.ndarray, ratio: np.ndarray, shift_deg: np.ndarray
) -> np.ndarray:
    """Transformers with an earthed star: a T of the two windings' leakage and the magnetising impedance."""
    vk0, vkr0 = (pct.to_numpy() / 100 for pct in _short_circuit_pct(trafos))
    mag_pct, mag_rx, hv_share = _numbers(trafos, "mag0_percent", "mag0_rx", "si0_hv_partial").to_numpy().T
    rated_ohm = tapped_lv_kv**2 / (trafos.sn_mva * trafos.parallel).to_numpy(float)
    rebased = rated_ohm / _base_ohm(net, trafos.lv_bus)
    leakage = rebased * (vkr0 + 1j * np.sqrt(vk0**2 - vkr0**2))
    hv, lv = hv_share * leakage, (1 - hv_share) * leakage
    core = rebased * vk0 * mag_pct / 100 * (mag_rx + 1j) / np.hypot(mag_rx, 1)
    # The currents of all three phases return through the neutral.
    earthing_ohm = 3 * _numbers(trafos, "rn_ohm", "xn_ohm").fillna(0.0).to_numpy() @ [1, 1j]

    group = vector_groups(trafos).to_numpy()
    seen_from_lv = np.where(group == "Dyn", lv + hv * core / (hv + core), (lv + core) / _ZIGZAG_FACTOR)
    at_lv = 1 / (seen_from_lv + earthing_ohm / _base_ohm(net, trafos.lv_bus))
    decoupled = _blocks(0 * at_lv, 0 * at_lv, 0 * at_lv, at_lv)

    hv = hv + earthing_ohm / _base_ohm(net, trafos.hv_bus) / ratio**2
    # An even clock number renames the phases, which the zero sequence does not notice, and may reverse them.
    turn_deg = np.where(shift_deg % (2 * DEGREES_AN_HOUR) == 0, 3 * shift_deg, shift_deg)
    tap = ratio * np.exp(1j * np.deg2rad(turn_deg))
    coupled = _blocks((lv + core) / ratio**2, -core / tap.conj(), -core / tap, hv + core)
    coupled /= (hv * lv + (hv + lv) * core)[:, None, None]
    return np.where((group == "YNyn")[:, None, None], coupled, decoupled)


def _short_circuit_pct(trafos: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """vk0 and vkr0. In pandapower, 0 stands for the positive sequence's value."""
    data = _numbers(trafos, "vk0_percent", "vkr0_percent", "vk_percent", "vkr_percent")
    vk0 = data.vk0_percent.mask(data.vk0_percent == 0, data.vk_percent)
    return vk0, data.vkr0_percent.mask(data.vkr0_percent == 0, data.vkr_percent)


def _group_text(trafos: pd.DataFrame) -> pd.Series:
    text = trafos.reindex(columns=["vector_group"]).vector_group.astype("string").fillna("").str.strip()
    return text.mask(text.isin(["nan", "None"]), "").astype(object)


def _numbers(elements: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """NaN where there is none."""
    missing = np.full(len(elements), np.nan)
    found = [pd.to_numeric(elements[name], errors="coerce") if name in elements else missing for name in columns]
    return pd.DataFrame(np.array(found, dtype=float).T, elements.index, list(columns))


def _base_ohm(net: pandapowerNet, buses: pd.Series) -> np.ndarray:
    return net.bus.vn_kv.loc[buses].to_numpy(float) ** 2 / net.sn_mva


def _blocks(y_ff: np.ndarray, y_ft: np.ndarray, y_tf: np.ndarray, y_tt: np.ndarray) -> np.ndarray:
    return np.column_stack([y_ff, y_ft, y_tf, y_tt]).reshape(-1, 2, 2)
