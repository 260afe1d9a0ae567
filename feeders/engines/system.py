"""A grid with sites on it, as the records that the compiled solvers read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feeders.engines.block_lu import Slots
from feeders.engines.controls import HOLDER, INVERTER, NO_SITE, SENSOR, Controls
from feeders.engines.core import Core, core_of
from feeders.engines.grid import Grid
from feeders.engines.lanes import phasor_table
from feeders.engines.newton import Equations, Workspace
from feeders.engines.settling import NO_SENSOR, Rules
from feeders.engines.sums import Sums, dependencies, records, with_slots
from feeders.engines.tangents import COLUMN, NO_CONTROL
from feeders.engines.terminals import SHARE, TERMINAL, Laws, Loads
from feeders.inverter import Inverter
from feeders.model.devices import Band, Device, Sensor
from feeders.model.rows import Rows, across

Pairs = Sequence[tuple[int, int]]

_NO_GAIN = 1e-9


class System:
    """The state's places are the grid's, and then the inverters: the circuit's own, and those of the sites.

    Parameters
    ----------
    sites
        For each: its terminals, and its inverter or None.
    """

    def __init__(self, grid: Grid, sites: Sequence[tuple[Pairs, Inverter | None]]) -> None:
        self.grid, self.circuit = grid, grid.circuit
        own = self.circuit.terminals
        self.inverter_sites = np.flatnonzero([inverter is not None for _, inverter in sites])
        self.inverters = [*self.circuit.inverters, *(inverter for _, inverter in sites if inverter)]
        self.first_inverter = grid.ground + 1 + len(self.circuit.devices)
        self.places = self.first_inverter + len(self.inverters)
        self.controlled = self.places > grid.ground + 1

        self._counts = np.array([len(pairs) for pairs, _ in sites], dtype=int)
        self._site = np.repeat(np.arange(len(sites)), self._counts)
        self.site_pairs = np.array([pair for pairs, _ in sites for pair in pairs], dtype=int).reshape(-1, 2)
        self._pairs = np.vstack([own.nodes, self.site_pairs])

        # Controls are numbered through the devices and then the inverters.
        devices = len(self.circuit.devices)
        self._site_control = np.full(len(sites), NO_CONTROL)
        self._site_control[self.inverter_sites] = np.arange(
            devices + len(self.circuit.inverters), devices + len(self.inverters)
        )
        own_control = np.where(own.inverter >= 0, devices + own.inverter, own.device)
        self._control = np.concatenate([own_control, self._site_control[self._site]])
        self.loads = self._loads()

    def workspace(self) -> Workspace:
        slots = max(self._slots.count, self.core.slots if self.core else 0)
        sizes = self.power_rows, self.places, 2 * slots, self.places - self.grid.ground
        return Workspace(*map(phasor_table, sizes))

    @property
    def power_rows(self) -> int:
        return len(self._pairs) + self.circuit.terminals.power.shape[1]

    @cached_property
    def equations(self) -> Equations:
        terminals, slots = self.loads.terminals, self._slots
        first, second, control = (terminals[name].astype(int) for name in ("first", "second", "control"))
        by_terminal = [
            slots.of(*pair) for pair in ((first, second), (second, first), (first, control), (second, control))
        ]
        admittance = with_slots(self._admittance, slots.of)
        return Equations(self.loads, admittance, slots.pattern, np.column_stack(by_terminal).astype(np.uint32))

    @cached_property
    def controls(self) -> Controls:
        devices, (sensors, readings, owner) = self.circuit.devices, self._sensors
        readings = with_slots(readings, lambda row, place: self._slots.of(owner[row], place))
        holders = records(
            HOLDER,
            sensor=np.arange(len(devices)),
            is_tap=np.array([device.ratio_per_position != 0 for device in devices]),
            placed=np.array([device.envelope is None for device in devices]),
            gain=np.array([self._gain(number) for number in range(len(devices))]),
        )
        curves = [curve for inverter in self.inverters for curve in (inverter.volt_var, inverter.volt_watt)]
        points = np.array([point for curve in curves for point in curve], dtype=float).reshape(-1, 2)
        return Controls(readings, sensors, holders, self._inverter_records(np.cumsum([0, *map(len, curves)])), points)

    @cached_property
    def core(self) -> Core | None:
        """None unless the circuit is unbalanced, and its only controls are taps and capacitors."""
        if self.circuit.balanced or not self.controlled or (self._control != NO_CONTROL).any() or not self.grid.free:
            return None
        return core_of(self.grid, self._admittance, self.controls, self._sensors[2])

    @cached_property
    def rules(self) -> Rules:
        devices, roles = self.circuit.devices, [_roles(device) for device in self.circuit.devices]
        present = np.array([[band is not None for band in bands] for bands in roles])
        numbers = len(devices) + len(self.inverters) + np.cumsum(present).reshape(present.shape) - 1

        def column(name: str, kind: type = float) -> np.ndarray:
            return np.array([getattr(device, name) for device in devices], dtype=kind)

        return Rules(
            action=column("action", int),
            reversal_mode=np.array([device.reversal.mode if device.reversal else 0 for device in devices]),
            most_steps=column("most_steps"),
            sensors=np.where(present, numbers, NO_SENSOR),
            bands=np.array([[(b.low, b.high) if b else (0, 0) for b in bands] for bands in roles], dtype=float),
            built_at=column("position"),
            lowest=column("lowest"),
            highest=column("highest"),
            step=column("step"),
            ratio_per_position=column("ratio_per_position"),
            sensed_per_step=column("sensed_per_step"),
            delays_s=np.array([(*d.delays_s, d.reversal.delay_s if d.reversal else 0) for d in devices], dtype=float),
        )

    def site_columns(self, sites: np.ndarray, reactive: bool = False) -> np.ndarray:
        """Slopes by each kW, or kvar, that these sites draw."""
        per_kw = 1 / self.circuit.base_kva
        return records(
            COLUMN,
            first_terminal=(len(self._pairs) - self._counts.sum() + np.cumsum(self._counts) - self._counts)[sites],
            terminals=self._counts[sites],
            control=self._site_control[sites],
            direction=(1j if reactive else 1) * per_kw / self._counts[sites],
            control_share=0.0 if reactive else per_kw,
        )

    @staticmethod
    def device_columns(devices: np.ndarray) -> np.ndarray:
        """Slopes by these devices' targets, or by their variables if they have no envelope."""
        return records(COLUMN, control=devices, control_share=1.0)

    def _loads(self) -> Loads:
        grid, own = self.grid, self.circuit.terminals
        first, second = grid.place[self._pairs].T
        sharing = np.bincount(self._control + 1)[self._control + 1]
        terminals = records(
            TERMINAL,
            first=first,
            second=second,
            law=np.concatenate([own.law, 0 * self._site]),
            control=grid.ground + 1 + self._control,  # ground, which holds zero, where there is none
            per_rated_squared=np.concatenate([own.rated_pu, np.ones(len(self._site))]) ** -2.0,
            share=1 / sharing,
        )
        power = own.power.tocoo()
        site_share = 1 / (self.circuit.base_kva * self._counts[self._site])
        return Loads(
            free=grid.free,
            ground=grid.ground,
            start=np.concatenate([grid.ballasted[1], np.zeros(self.places - grid.ground)]),
            terminals=terminals,
            laws=Laws.of(own.laws),
            by_weight=records(SHARE, target=power.row, source=power.col, factor=power.data),
            by_site=records(
                SHARE, target=len(own.law) + np.arange(len(self._site)), source=self._site, factor=site_share
            ),
            at_source=np.flatnonzero(first >= grid.free),
        )

    @cached_property
    def _admittance(self) -> Sums:
        return self.grid.sums(self.circuit.admittance[self.grid.node[: self.grid.free]])

    @cached_property
    def _slots(self) -> Slots:
        """Inverters are eliminated first. Devices go last, as a held reading has no pivot until the network is gone."""
        grid, terminals, (_, readings, owner) = self.grid, self.loads.terminals, self._sensors
        sensed = dependencies(readings)
        links = [
            dependencies(self._admittance),
            np.column_stack([owner[sensed[:, 0]], sensed[:, 1]]),
            *(
                np.column_stack([terminals[a], terminals[b]])
                for a, b in (("first", "second"), ("first", "control"), ("second", "control"))
            ),
        ]
        order = np.r_[self.first_inverter : self.places, : grid.free, grid.ground + 1 : self.first_inverter]
        return Slots(self.places, order, np.vstack(links).astype(int), spare=grid.ground)

    @cached_property
    def _sensors(self) -> tuple[np.ndarray, Sums, np.ndarray]:
        """The sensors, their rows, and the place of the control whose equation each row is in (else of ground).

        First comes one for each control's equation, and then those that the devices' rules read.
        """
        circuit, ground = self.circuit, self.grid.ground
        held = [(device.envelope or device.band).sensor for device in circuit.devices]
        held += [self._inverter_sensor(len(held) + number) for number in range(len(self.inverters))]
        sensors = held + [band.sensor for device in circuit.devices for band in _roles(device) if band]
        rows = [circuit.rows_of(sensor) for sensor in sensors]
        counts = np.array([len(part) for part in rows], dtype=int)
        places = np.where(np.arange(len(sensors)) < len(held), ground + 1 + np.arange(len(sensors)), ground)
        table = records(
            SENSOR, first=np.cumsum(counts) - counts, count=counts, combine=np.array([s.combine for s in sensors])
        )
        return table, self.grid.sums(Rows.stacked([circuit.voltages(np.empty((0, 2))), *rows])), places.repeat(counts)

    def _inverter_sensor(self, control: int) -> Sensor:
        terminals = np.flatnonzero(self._control == control)
        pairs, rated_pu = self._pairs[terminals], self.circuit.terminals.rated_pu
        if terminals[0] < len(rated_pu):
            return Sensor(across(pairs, self.circuit.nodes, 1 / rated_pu[terminals]))
        nominal_pu = [
            self.circuit.wiring_of_node[first].nominal_pu((first, second)) for first, second in pairs.tolist()
        ]
        return Sensor(across(pairs, self.circuit.nodes, 1 / np.array(nominal_pu)))

    def _inverter_records(self, curve_edges: np.ndarray) -> np.ndarray:
        inverters, devices, base_kva = self.inverters, len(self.circuit.devices), self.circuit.base_kva
        members = [np.flatnonzero(self._control == devices + number) for number in range(len(inverters))]

        def pu(name: str) -> np.ndarray:
            given = [getattr(inverter, name) for inverter in inverters]
            return (
                np.array([one.kva if kw is None else kw for one, kw in zip(inverters, given, strict=True)]) / base_kva
            )

        return records(
            INVERTER,
            sensor=devices + np.arange(len(inverters)),
            first_terminal=np.array([terminals[0] for terminals in members]),
            terminals=np.array([len(terminals) for terminals in members]),
            site=np.concatenate([np.full(len(self.circuit.inverters), NO_SITE), self.inverter_sites]),
            spare_only=np.array([inverter.spare_only for inverter in inverters]),
            var_start=curve_edges[:-1:2],
            var_stop=curve_edges[1::2],
            watt_start=curve_edges[1::2],
            watt_stop=curve_edges[2::2],
            rating=pu("kva"),
            reactive_base=pu("reactive_kvar"),
            active_base=pu("active_kw"),
            power_factor=np.array([inverter.power_factor for inverter in inverters]),
            least=pu("least_kw"),
            full_reactive=pu("full_reactive_kw"),
            most_injected=pu("injects_kvar"),
            most_absorbed=pu("absorbs_kvar"),
            active_first=np.array([inverter.active_first for inverter in inverters]),
            injected_per_output=np.array([inverter.kvar_per_kw for inverter in inverters]),
        )

    def _gain(self, number: int) -> float:
        """How far a unit of a device's variable moves its reading, in the unloaded network."""
        circuit, grid, device = self.circuit, self.grid, self.circuit.devices[number]
        voltage, own = grid.expansion @ grid.ballasted[1], slice(number * circuit.nodes, (number + 1) * circuit.nodes)
        between = across(self._pairs[self._control == number], circuit.nodes)
        drawn = circuit.admittance.linear[:, own] @ voltage
        drawn = drawn + sp.csr_array(between.T) @ np.conj(1j / (between @ voltage) / max(between.shape[0], 1))
        rows = circuit.rows_of((device.envelope or device.band).sensor)[[0]]
        change = rows.fixed @ grid.response(drawn[:, None])[:, 0] + rows.linear[:, own] @ voltage
        gain = float((change * np.exp(-1j * np.angle(rows.fixed @ voltage))).real[0])
        return gain if abs(gain) > _NO_GAIN else 1.0


def _roles(device: Device) -> list[Band | None]:
    """A device's bands, in the order of `settling.SENSOR_ROLES`."""
    if (reversal := device.reversal) is None:
        return [device.band, device.guard, None, None]
    return [device.band, device.guard, reversal.band, Band(reversal.flow, -reversal.threshold, reversal.threshold)]
