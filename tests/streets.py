"""A low-voltage street and a catalogue for plans, and a power flow of every way to rebuild it."""

import itertools
from pathlib import Path

import numpy as np
import pandapower as pp

OWN = (0.64 + 0.085j, 140.0)  # ohm/km and A
WIRES = {"Medium": (0.32 + 0.082j, 215.0, 90_000), "Heavy": (0.125 + 0.08j, 365.0, 130_000)}  # and cost/km
OWN_KVA, SIZES = 160, {250: 14_000, 400: 19_000}
VK_PU, VKR_PU, TAP_PU = 0.04, 0.012, 0.025
SETTING_COST = 1500


def street(lengths_km=(0.1, 0.1, 0.1), loads_kw=(10, 10, 10)):
    """Buses 0 and 1 are those of the transformer. Each of the others has a load."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2 + len(lengths_km), [20, *[0.4] * (1 + len(lengths_km))])
    pp.create_ext_grid(net, 0)
    taps = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 100 * TAP_PU}
    taps |= {"tap_side": "hv", "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, OWN_KVA / 1000, 20, 0.4, 100 * VKR_PU, 100 * VK_PU, 0, 0, **taps)
    for start, (km, kw) in enumerate(zip(lengths_km, loads_kw, strict=True), 1):
        pp.create_line_from_parameters(net, start, start + 1, km, OWN[0].real, OWN[0].imag, 0, OWN[1] / 1000)
        pp.create_load(net, start + 1, kw / 1000)
    return net


def catalogue(folder):
    """The keys of `[plan]` that price works."""
    wires = [f"{name},3,1,{amps},{ohm.real},{ohm.imag},{cost}" for name, (ohm, amps, cost) in WIRES.items()]
    files = {
        "conductors": ["name,phases,max_kv,rating_a,r_ohm_per_km,x_ohm_per_km,cost_per_km", *wires],
        "transformers": ["phases,kva,cost", *(f"3,{kva},{cost}" for kva, cost in SIZES.items())],
    }
    for name, rows in files.items():
        Path(folder, f"{name}.csv").write_text("\n".join(rows))
    return {name: str(Path(folder, f"{name}.csv")) for name in files} | {"setting_cost": SETTING_COST}


def cheapest_by_brute_force(lengths_km, demands_kw, band_pu=(0.95, 1.05)):
    """The least cost at which the street carries each of `demands_kw` (cases, buses). Uses nothing of the project's."""
    like_per_km = min(cost for _, _, cost in WIRES.values())
    lines = [(OWN[0] / count, count * OWN[1], (count - 1) * like_per_km) for count in range(1, 5)]
    lines += [(ohm / count, count * amps, count * cost) for ohm, amps, cost in WIRES.values() for count in range(1, 5)]
    sizes = [(OWN_KVA, 0), *SIZES.items(), *((count * 400, count * SIZES[400]) for count in (2, 3, 4))]
    choices = np.array(list(itertools.product(*[range(len(lines))] * len(lengths_km), range(len(sizes)), range(-2, 3))))
    ohm_per_km, rating_a, cost_per_km = np.array(lines)[choices[:, :-2]].transpose(2, 0, 1)
    kva, trafo_cost = np.array(sizes)[choices[:, -2]].T
    taps = choices[:, -1]
    cost = cost_per_km.real @ lengths_km + trafo_cost + SETTING_COST * (taps != 0)

    phase_v, ratio = 400 / 3**0.5, 1 + TAP_PU * taps
    trafo_ohm = (VKR_PU + 1j * (VK_PU**2 - VKR_PU**2) ** 0.5) * 400**2 / (1000 * kva)
    ohm = np.column_stack([trafo_ohm, ohm_per_km * lengths_km])
    holds = np.ones(len(choices), bool)
    for demand_kw in demands_kw:
        volts = np.full(ohm.shape, phase_v, complex)
        for _ in range(25):
            drawn_a = np.conj(1000 * np.append(0, demand_kw) / 3 / volts)
            amps = drawn_a[:, ::-1].cumsum(axis=1)[:, ::-1]
            volts = (phase_v / ratio)[:, None] - (ohm * amps).cumsum(axis=1)
        pu, amps = np.abs(volts) / phase_v, np.abs(amps)
        holds &= ((band_pu[0] <= pu) & (pu <= band_pu[1])).all(axis=1) & (amps[:, 1:] <= rating_a.real).all(axis=1)
        holds &= 3 * phase_v * amps[:, 0] * np.maximum(1, 1 / ratio) <= 1000 * kva
    return cost[holds].min()
