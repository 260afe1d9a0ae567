"""Edits of a pandapower network, made in copies of its tables."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from feeders import edits
from feeders.demand import POWER_COLUMNS
from feeders.errors import FeederError
from feeders.model.branches import SWITCH_TYPES, UNRATED_FROM_MVA, UNRATED_KA, own_ratings_ka
from feeders.model.taps import has_working_tap
from feeders.model.three_phase import PHASES, is_delta
from feeders.model.wiring import ROOT_3
from feeders.network.model import CONDUCTOR_COLUMNS, KINDS, NetworkModel, Row

_FURTHER = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g_us_per_km")  # that a standard type may state
_OPEN_CORE_PCT = 1e9  # a zero-sequence magnetising impedance that earths nothing


class TableEditor:
    """`tables` has the edits made so far."""

    def __init__(self, network: NetworkModel) -> None:
        self._network, self.tables = network, copy.copy(network.tables)
        self.tables.update({table: self.tables[table].copy() for table in (*KINDS, "bus", "controller")})

    def make(self, edit: edits.Edit, row: Row) -> None:
        makers: dict[type, Callable[[Any, Row], None]] = {
            edits.Conductor: self._conductor,
            edits.LineType: self._line_type,
            edits.Parallel: self._parallel,
            edits.Rating: self._rating,
            edits.TransformerSize: self._size,
            edits.Tap: self._tap,
            edits.Regulate: self._regulate,
            edits.SetPoint: self._set_point,
            edits.CapacitorSetting: self._capacitor_setting,
            edits.LineRegulator: self._line_regulator,
            edits.Switch: self._switch,
            edits.Phases: self._phases,
            edits.SourceVoltage: self._source_voltage,
        }
        makers[type(edit)](edit, row)

    def _conductor(self, edit: edits.Conductor, row: Row) -> None:
        values = {key: getattr(edit, key) for key in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km")}
        values["max_i_ka"] = edit.rating_a and self._as_ka(edit.rating_a)
        self._restring(row, {key: value for key, value in values.items() if value is not None}, None)

    def _line_type(self, edit: edits.LineType, row: Row) -> None:
        stated = self._network.standard_type(edit.name)
        values = {key: float(stated[key]) for key in (*CONDUCTOR_COLUMNS, *_FURTHER) if pd.notna(stated.get(key))}
        self._restring(row, {"g_us_per_km": 0.0} | values, edit.name)

    def _parallel(self, edit: edits.Parallel, row: Row) -> None:
        self._set(row, parallel=int(edit.count))

    def _rating(self, edit: edits.Rating, row: Row) -> None:
        if row.table == "trafo" and edit.amps not in (None, np.inf):
            raise FeederError(f"each winding of {edit.element} has its own current; rate it in kVA")
        one = self._get(row)
        bus_column = {"trafo": "hv_bus", "switch": "bus"}.get(row.table, "from_bus")
        vn_kv = self.tables.bus.vn_kv[one[bus_column]]
        rating_ka = self._as_ka(edit.amps) if edit.amps else (edit.kva or 0) / (ROOT_3 * vn_kv) / 1000
        rating_mva = edit.kva / 1000 if edit.kva else ROOT_3 * vn_kv * rating_ka
        if row.table == "line":
            self._set(row, max_i_ka=min(rating_ka / one.parallel, UNRATED_KA), df=1.0)
        elif row.table == "trafo":  # sn_mva would change the impedance too
            self._set(row, df=min(rating_mva, 2 * UNRATED_FROM_MVA) / (one.sn_mva * one.parallel))
        elif row.table == "impedance":
            self._set(row, rating_mva=rating_mva)
        else:
            self._set(row, in_ka=rating_ka)
        for switch in self._switches_on(row):
            self._set(switch, in_ka=np.nan)

    def _size(self, edit: edits.TransformerSize, row: Row) -> None:
        if self._get(row).sn_mva >= UNRATED_FROM_MVA:
            raise FeederError(
                f"trafo {row.number} has no size from which to scale its impedance; give rating_kva instead"
            )
        self._set(row, sn_mva=edit.kva / 1000)

    def _tap(self, edit: edits.Tap, row: Row) -> None:
        if not self._has_tap[row.number]:
            raise FeederError(
                f"trafo {row.number} has no tap changer; pick another, or give it tap_side, tap_neutral and "
                "tap_step_percent in the network"
            )
        trafo = self._get(row)
        edit.check(f"trafo {row.number}", trafo.tap_min, trafo.tap_max)
        self._set(row, tap_pos=edit.position)

    def _regulate(self, edit: edits.Regulate, row: Row) -> None:
        from pandapower.control import DiscreteTapControl

        trafo = self._get(row)
        if not (self._has_tap[row.number] and trafo.tap_min < trafo.tap_max):
            raise FeederError(
                f"trafo {row.number} has no tap changer to regulate with; pick another, or give it tap_side, "
                "tap_neutral, tap_min, tap_max and tap_step_percent in the network"
            )
        self._release(row)
        DiscreteTapControl(self.tables, row.number, *edit.band, side=edit.side)

    def _set_point(self, edit: edits.SetPoint, row: Row) -> None:
        from pandapower.control import ContinuousTapControl, DiscreteTapControl

        if not (acting := self._release(row)):
            raise FeederError(f"{edit.element} has no regulator whose set point could change; give it one by regulate")
        old = acting[0]
        if isinstance(old, ContinuousTapControl):
            options = {"tol": old.tol, "side": old.side, "check_tap_bounds": old.check_tap_bounds}
            ContinuousTapControl(self.tables, row.number, edit.v_pu, **options)
        else:
            half_pu = float(np.max(np.subtract(old.vm_upper_pu, old.vm_lower_pu))) / 2
            DiscreteTapControl(self.tables, row.number, edit.v_pu - half_pu, edit.v_pu + half_pu, side=old.side)

    def _capacitor_setting(self, edit: edits.CapacitorSetting, row: Row) -> None:
        from pandapower.control.controller.shunt_control import DiscreteShuntController

        shunt, controllers = self._get(row), self.tables.controller
        if shunt.q_mvar >= 0:
            raise FeederError(f"{edit.element} gives no reactive power, so it is no capacitor; pick another")
        is_own = [getattr(one, "shunt_index", None) == row.number for one in controllers.object]
        self.tables.controller = controllers.drop(controllers.index[is_own])
        middle_pu, half_pu = (edit.on_pu + edit.off_pu) / 2, (edit.off_pu - edit.on_pu) / 2
        DiscreteShuntController(self.tables, row.number, middle_pu, tol=half_pu)

    def _line_regulator(self, edit: edits.LineRegulator, row: Row) -> None:
        import pandapower as pp
        from pandapower.control import DiscreteTapControl

        if self._is_dc:
            raise FeederError("a DC feeder takes no step regulator; change the source's voltage instead")
        tables, above = self.tables, self._network.feeding_bus(row)
        name = edit.name_among(tables.bus.name)
        vn_kv, rating_a = tables.bus.vn_kv[above], self._rating_a(row)
        size_mva = ROOT_3 * vn_kv * (rating_a or edit.UNRATED_A) / 1000
        below = self._split_off(row, above, name)

        impedance = {"vk_percent": abs(edit.IMPEDANCE_PCT), "vkr_percent": edit.IMPEDANCE_PCT.real}
        taps = {"tap_side": "lv", "tap_changer_type": "Ratio", "tap_neutral": 0, "tap_pos": 0}
        taps |= {"tap_min": -edit.STEPS, "tap_max": edit.STEPS, "tap_step_percent": 100 * edit.RANGE_PU / edit.STEPS}
        ends = above, below, size_mva, vn_kv, vn_kv
        trafo = pp.create_transformer_from_parameters(
            tables, *ends, pfe_kw=0, i0_percent=0, name=name, **impedance, **taps
        )
        if self._network.by_phase:
            self._pass_zero_sequence(Row("trafo", trafo))
        if not rating_a:
            self._rating(edits.Rating(name, amps=np.inf), Row("trafo", trafo))
        DiscreteTapControl(tables, trafo, *edit.band)

    def _switch(self, edit: edits.Switch, row: Row) -> None:
        self._set(row, **{"closed" if row.table == "switch" else "in_service": edit.closed})
        for switch in self._switches_on(row) if edit.closed else ():
            self._set(switch, closed=True)

    def _phases(self, edit: edits.Phases, row: Row) -> None:
        one, columns = self._get(row), POWER_COLUMNS[row.table]
        if not self._network.by_phase:
            raise FeederError(f'{self._network.name} is solved balanced, so it has no phases; use model = "unbalanced"')
        if len(columns["p"]) == 1:
            raise FeederError(f"{edit.element} is on all three phases alike; pick an asymmetric one")
        drawing = [k for k, p, q in zip(PHASES, columns["p"], columns["q"], strict=True) if one[p] or one[q]]
        if is_delta(one["type"]) and len(drawing) == 1:  # its power is listed under the first of its two phases
            edit.check((drawing[0], drawing[0] % 3 + 1), PHASES)
            wanted = [next(k for k in edit.phases if k % 3 + 1 in edit.phases)]
        else:
            edit.check(drawing, PHASES)
            wanted = list(edit.phases)
        for by_phase in columns.values():
            moved = {by_phase[new - 1]: one[by_phase[old - 1]] for old, new in zip(drawing, wanted, strict=True)}
            self._set(row, **(dict.fromkeys(by_phase, 0.0) | moved))

    def _source_voltage(self, edit: edits.SourceVoltage, row: Row) -> None:
        """pandapower requires the same set point of every source and generator at a bus."""
        bus = self._get(row).bus
        for table in ("ext_grid", "gen"):
            self.tables[table].loc[self.tables[table].bus == bus, "vm_pu"] = edit.v_pu

    def _get(self, row: Row) -> pd.Series:
        return self.tables[row.table].loc[row.number]

    def _set(self, row: Row, **values: Any) -> None:
        elements = self.tables[row.table]
        for column, value in values.items():
            if column in elements and isinstance(value, str | None):
                elements[column] = elements[column].astype(object, copy=False)
            elif column in elements and isinstance(value, float) and elements[column].dtype.kind in "iu":
                elements[column] = elements[column].astype(float)
            elements.at[row.number, column] = value

    def _restring(self, row: Row, values: Mapping[str, float], std_type: str | None) -> None:
        if self._is_dc and (values.get("x_ohm_per_km") or values.get("c_nf_per_km")):
            raise FeederError("a line of a DC feeder has no reactance; give only r_ohm_per_km and rating_a")
        self._set(row, **values, std_type=std_type)
        if not any(self.tables.line.at[row.number, key] for key in ("r_ohm_per_km", "x_ohm_per_km")):
            raise FeederError(f"line {row.number} would have no impedance; give r_ohm_per_km a value above 0")

    def _rating_a(self, line: Row) -> float | None:
        rating_ka = own_ratings_ka(self.tables, "line")[0, self.tables.line.index.get_loc(line.number)]
        return 1000 * rating_ka if np.isfinite(rating_ka) else None

    def _split_off(self, line: Row, bus: int, name: str) -> int:
        """Move a line's end, with its switches, from `bus` to a new one like it. Returns that one's number."""
        buses = self.tables.bus
        new = int(buses.index.max()) + 1
        self.tables.bus = pd.concat([buses, buses.loc[[bus]].set_axis([new]).assign(name=name)])
        self._set(line, **{"from_bus" if self._get(line).from_bus == bus else "to_bus": new})
        for switch in self._switches_on(line):
            if self._get(switch).bus == bus:
                self._set(switch, bus=new)
        return new

    def _release(self, trafo: Row) -> list[Any]:
        """Take a transformer from its tap controllers, and return those that were acting."""
        controllers, acting = self.tables.controller, []
        for number, controller, in_service in controllers[["object", "in_service"]].itertuples():
            if not moves(controller, trafo):
                continue
            is_other = np.atleast_1d(controller.element_index) != trafo.number
            if is_other.any():
                controllers.at[number, "object"] = _without(controller, is_other)
            else:
                controllers = controllers.drop(number)
            if in_service:
                acting.append(controller)
        self.tables.controller = controllers
        return acting

    def _pass_zero_sequence(self, regulator: Row) -> None:
        """A regulator is an autotransformer, and so earths nothing that was not earthed."""
        one = self._get(regulator)
        self._set(regulator, vector_group="YNyn", vk0_percent=one.vk_percent, vkr0_percent=one.vkr_percent)
        self._set(regulator, mag0_percent=_OPEN_CORE_PCT, mag0_rx=0.0, si0_hv_partial=0.5)

    def _switches_on(self, branch: Row) -> list[Row]:
        return self._switches.get((SWITCH_TYPES.get(branch.table), branch.number), [])

    def _as_ka(self, amps: float) -> float:
        """pandapower's current is S / (√3 V), which on a DC feeder is the true current over √3."""
        return amps / (ROOT_3 if self._is_dc else 1) / 1000

    @cached_property
    def _switches(self) -> dict[tuple[str | None, int], list[Row]]:
        switches = self.tables.switch
        by_branch = switches.groupby(["et", "element"], observed=True).groups
        return {branch: [Row("switch", number) for number in numbers] for branch, numbers in by_branch.items()}

    @cached_property
    def _has_tap(self) -> pd.Series:
        return has_working_tap(self.tables.trafo)

    @cached_property
    def _is_dc(self) -> bool:
        tables = self._network.tables
        is_resistive = tables.trafo.empty and not (tables.line.x_ohm_per_km.any() or tables.load.q_mvar.any())
        return is_resistive and not self._network.by_phase


def moves(controller: Any, trafo: Row) -> bool:
    """Whether one of pandapower's controllers moves that transformer's tap."""
    from pandapower.control import TrafoController

    is_of_table = isinstance(controller, TrafoController) and controller.element == trafo.table
    return is_of_table and trafo.number in np.atleast_1d(controller.element_index)


def _without(controller: Any, kept: np.ndarray) -> Any:
    """A copy of a controller of several transformers, for those that are `kept`."""
    controller = copy.copy(controller)
    for key, value in vars(controller).items():
        if isinstance(value, list | np.ndarray | pd.Index | pd.Series) and np.shape(value) == kept.shape:
            setattr(controller, key, np.asarray(value)[kept])
    return controller
