"""A quick single-phase power flow of any state of the links, with which candidates are ranked.

It knows series impedances, charging and constant power. What it lacks (taps, phases, load models) is made up for by
its differences from the full power flow of today's network. No figure of a result comes from it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dms import Bounds
from feeders import Demand, Feeder, PowerFlow
from feeders.demand import POWER_COLUMNS
from feeders.model.branches import own_ratings_ka
from feeders.network.links import Link
from testbed.studies.reconfiguration.links import Links

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_LEAST_PU = 1e-6  # of impedance, on a base of 1 MVA
_ITERATIONS, _SETTLED_PU = 25, 1e-6
_COLLAPSED_PU = 0.5
# How far the estimate may be out, in the terms of `Trial.excess`: with all that it models, and otherwise.
CLOSE_ERROR, _LOOSE_ERROR = np.array([0.003, 0.003, 0.03]), np.array([0.04, 0.04, 0.25])


@dataclass(frozen=True)
class Rough:
    """Axes are buses or links, then variants, then steps. What is not supplied is NaN."""

    low_pu: np.ndarray
    high_pu: np.ndarray
    loading: np.ndarray
    current_pu: np.ndarray
    loss_kw: np.ndarray  # (variants, steps); inf where the voltage collapses


class RoughBounds(NamedTuple):
    """Each bus's floor and ceiling, and each link's most loading. They have the axes of `Rough`."""

    floor_pu: np.ndarray
    ceiling_pu: np.ndarray
    loading: np.ndarray


class Estimate:
    """Fitted to `flow`, which is the feeder's at the few steps of `demand`.

    Parameters
    ----------
    bounds, dead_band
        The feeder's bounds as stated and against today; and the band of the buses that have no supply today.

    Attributes
    ----------
    stated, against_today
        The `RoughBounds` to give to `excess`.
    """

    def __init__(
        self,
        feeder: Feeder,
        links: Links,
        demand: Demand,
        flow: PowerFlow,
        bounds: tuple[Bounds, Bounds],
        dead_band: tuple[float, float],
    ) -> None:
        net = feeder.net
        self.links, self.steps = links, len(demand)
        self.error = CLOSE_ERROR if feeder.circuit.balanced and not feeder.circuit.devices else _LOOSE_ERROR
        by_link = np.reshape([_link_values_pu(net, link) for link in links], (-1, 3))
        self._z_pu, self._charging_pu, self._rating_pu = by_link.T
        self._power_pu = _bus_power_mva(feeder, links, demand)
        self._shunt_pu = np.zeros(len(links.buses), complex)
        shunts = net.shunt[net.shunt.in_service.astype(bool) & net.shunt.bus.isin(links.buses)]
        np.add.at(self._shunt_pu, links.places(shunts.bus), ((shunts.p_mw - 1j * shunts.q_mvar) * shunts.step).values)
        self._branches = [f"{link.table} {link.elements[0]} ({link.from_bus}-{link.to_bus})" for link in links]
        self._fit(feeder, flow)
        self.stated, self.against_today = (self._by_bus_and_link(feeder, own, dead_band) for own in bounds)

    def _fit(self, feeder: Feeder, flow: PowerFlow) -> None:
        links = self.links
        by_bus = pd.DataFrame(flow.judged_pu.T).groupby(feeder.judged.to_numpy())
        low_pu, high_pu, mean_pu = (by_bus.agg(how).reindex(links.buses).to_numpy() for how in ("min", "max", "mean"))
        self._source_pu = np.nan_to_num(mean_pu[links.sources], nan=1.0)
        self._ratio = np.ones(len(links))
        self._offsets: list[np.ndarray] = [np.zeros((1, 1, 1))] * 3

        # A transformer's ratio is what explains the voltage behind it.
        gain = (mean_pu / self.solve(links.present).low_pu[:, 0]).mean(axis=1)
        ratio = np.nan_to_num(gain[links.ends[:, 1]] / gain[links.ends[:, 0]], nan=1.0)
        self._ratio = np.where([link.table.startswith("trafo") and link.closed for link in links], ratio, 1.0)

        rough = self.solve(links.present)
        loading = pd.DataFrame(flow.loading_pct.T / 100, feeder.branches.index).reindex(self._branches).to_numpy()
        pairs = (low_pu, rough.low_pu), (high_pu, rough.high_pu), (loading, rough.loading)
        self._offsets = [np.nan_to_num(true[:, None] - own) for true, own in pairs]

    def solve(self, state: np.ndarray, fed: np.ndarray | None = None) -> Rough:
        """`fed` (buses, variants) flags the buses that draw power: opening a radial branch only takes load away."""
        links, count = self.links, len(self.links.buses)
        supplied = links.supplied(state)
        fed = supplied[:, None] if fed is None else fed & supplied[:, None]
        used = np.flatnonzero(state & supplied[links.ends[:, 0]])
        (start, end), y, ratio = links.ends[used].T, 1 / self._z_pu[used], self._ratio[used]
        shunt = self._shunt_pu + 0.5j * np.bincount(np.r_[start, end], np.tile(self._charging_pu[used].real, 2), count)

        # A source, or a dead bus, has a row that only states its voltage.
        held = ~supplied
        held[links.sources] = True
        rows, columns = np.r_[start, start, end, end], np.r_[start, end, start, end]
        values, stated = np.r_[ratio**2 * y, -ratio * y, -ratio * y, y] * ~held[rows], np.flatnonzero(held)
        entries = np.r_[values, np.ones(len(stated))], (np.r_[rows, stated], np.r_[columns, stated])
        factors = splu(sp.csc_array(entries, (count, count)))

        shape = (count, fed.shape[1], self.steps)
        given = np.zeros(shape, complex)
        given[~supplied], given[links.sources] = 1.0, self._source_pu[:, None]
        draws = (fed & ~held[:, None])[:, :, None]
        power, shunt = np.conj(self._power_pu)[:, None] * draws, shunt[:, None, None] * draws
        voltage = factors.solve(given.reshape(count, -1)).reshape(shape)
        for _ in range(_ITERATIONS):
            injected = given - power / np.conj(voltage) - shunt * voltage
            before, voltage = voltage, factors.solve(injected.reshape(count, -1)).reshape(shape)
            collapsed = (np.abs(voltage) < _COLLAPSED_PU).any(axis=0)
            if ((np.abs(voltage - before).max(axis=0) < _SETTLED_PU) | collapsed).all():
                break

        current = np.full((len(links), *shape[1:]), np.nan)
        current[used] = np.abs((ratio[:, None, None] * voltage[start] - voltage[end]) * y[:, None, None])
        loss_kw = 1000 * np.tensordot(self._z_pu[used].real, current[used] ** 2, 1)
        vm_pu = np.where(fed[:, :, None], np.abs(voltage), np.nan)
        low, high, loading = self._offsets
        loading = loading + current / self._rating_pu.real[:, None, None]
        return Rough(vm_pu + low, vm_pu + high, loading, current, np.where(collapsed, np.inf, loss_kw))

    def _by_bus_and_link(self, feeder: Feeder, bounds: Bounds, dead_band: tuple[float, float]) -> RoughBounds:
        """A bus has the widest band of its phases."""
        buses, links = feeder.judged.to_numpy(), self.links
        dead_floor_pu, dead_ceiling_pu = dead_band
        floor = pd.Series(bounds.v_min_pu).groupby(buses).min().reindex(links.buses, fill_value=dead_floor_pu)
        ceiling = pd.Series(bounds.v_max_pu).groupby(buses).max().reindex(links.buses, fill_value=dead_ceiling_pu)
        most = pd.Series(bounds.most_pct / 100, feeder.branches.index).reindex(self._branches, fill_value=1.0)
        return RoughBounds(*(bound.to_numpy()[:, None, None] for bound in (floor, ceiling, most)))


def excess(rough: Rough, bounds: RoughBounds) -> np.ndarray:
    """As `Trial.excess`: (3, variants, steps)."""
    parts = bounds.floor_pu - rough.low_pu, rough.high_pu - bounds.ceiling_pu, rough.loading - bounds.loading
    return np.where(np.isinf(rough.loss_kw), np.inf, [np.fmax.reduce(part, initial=-1.0) for part in parts])


def _link_values_pu(net: pandapowerNet, link: Link) -> tuple[complex, float, float]:
    """A link's series impedance, charging susceptance and rated current, in per unit."""
    row, kv = net[link.table].loc[link.elements[0]], net.bus.vn_kv[link.from_bus]
    charging, rating_mva, share = 0.0, np.inf, link.phases / 3
    if link.table == "line":
        z_pu = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km / row.parallel / kv**2
        charging = 2e-9 * np.pi * net.f_hz * row.c_nf_per_km * row.length_km * row.parallel * kv**2
        rating_mva = np.sqrt(3) * kv * row.max_i_ka * row.df * row.parallel
    elif link.table == "trafo":
        size_mva = row.sn_mva * row.parallel * len(link.elements)
        z_pu, rating_mva = _short_circuit_pu(row.vkr_percent, row.vk_percent) / size_mva, size_mva * row.df
    elif link.table == "trafo3w":
        side, size_mva = ("hv", row.sn_mv_mva) if link.to_bus == row.mv_bus else ("lv", row.sn_lv_mva)
        z_pu = _short_circuit_pu(row[f"vkr_{side}_percent"], row[f"vk_{side}_percent"]) / size_mva
    elif link.table == "impedance":
        z_pu = complex(row.rft_pu, row.xft_pu) / row.sn_mva
    else:
        z_pu = np.nan_to_num(row.z_ohm) / kv**2
        rating_mva = np.sqrt(3) * kv * own_ratings_ka(net, "switch")[0, net.switch.index.get_loc(link.elements[0])]
    return (
        (z_pu / share if abs(z_pu) > _LEAST_PU else _LEAST_PU),
        charging,
        rating_mva * share if rating_mva > 0 else np.inf,
    )


def _short_circuit_pu(vkr_percent: float, vk_percent: float) -> complex:
    return complex(vkr_percent, np.sqrt(max(vk_percent**2 - vkr_percent**2, 0))) / 100


def _bus_power_mva(feeder: Feeder, links: Links, demand: Demand) -> np.ndarray:
    """What each bus draws: (buses, steps)."""
    net, scaling = feeder.net, feeder.scaling
    power, weights = np.zeros((len(links.buses) + 1, len(demand)), complex), scaling.weights(demand).T
    for table in POWER_COLUMNS:  # a bus that is out of service has the place -1, which is spare
        np.add.at(power, links.places(net[table].bus), scaling.total_mva(net, table) @ weights)
    np.add.at(power, links.places(demand.buses), (demand.p_kw + 1j * demand.q_kvar).T / 1000)
    return power[:-1]
