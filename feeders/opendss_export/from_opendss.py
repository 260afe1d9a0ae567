"""An OpenDSS circuit's own script, and the edits that bring it to one solved step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feeders.demand import MEASURED, Demand
from feeders.errors import FeederError
from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.inverter import Inverter
from feeders.model.balanced import INVERTER
from feeders.opendss_export.loads import AT_ANY_VOLTAGE
from feeders.readers.opendss.circuit import POWER_TABLES
from feeders.readers.opendss.editing.primitives import array
from feeders.readers.opendss.elements import Element, Survey, controlled_by
from feeders.readers.opendss.inventory import LABEL, VOLTAGE_CONTROLLED
from feeders.readers.opendss.model import OpenDssModel


def commands(feeder: Feeder, flow: PowerFlow, demand: Demand) -> Iterator[str]:
    network = feeder.network
    assert isinstance(network, OpenDssModel)
    net, found = network.tables, network.found
    yield from (*network.script.commands, *network.commands)
    yield "! The state at this step"
    for control in found.of_kind("invcontrol"):
        yield f'edit "{control.label}" enabled=no'
    if demand.source_scale is not None:
        for label, vm_pu in zip(net.ext_grid[LABEL], net.ext_grid.vm_pu, strict=True):
            yield f'edit "{label}" pu={vm_pu * demand.source_scale[0]:.12g}'
    yield from _positions(found, feeder.positions(flow).iloc[0].to_dict())

    scaling, inverter_kva = feeder.scaling, iter(flow.inverter_kva[0])
    weights = scaling.weights(demand)[0]
    for index, label in net.load.get(LABEL, {}).items():
        if any(followed := scaling.exponent_weights(index)):
            load, (watts, var) = found.elements[label], weights[list(followed)] - 1
            yield f'edit "{label}" cvrwatts={load["cvrwatts"] + watts:.12g} cvrvars={load["cvrvars"] + var:.12g}'
    for index, measured in net.load.get(MEASURED, {}).items():
        if measured is True:
            yield f'edit "{net.load[LABEL][index]}" model=1 {AT_ANY_VOLTAGE}'
    for table in POWER_TABLES:
        drawn_kva = 1000 * scaling.power_mva(net, table) @ weights
        rows = net[table].reindex(columns=[LABEL, "bus", "in_service", INVERTER])
        for (label, bus, live, inverter), kva in zip(rows.itertuples(index=False), drawn_kva, strict=True):
            if isinstance(inverter, Inverter) and live and bus in feeder.circuit.wiring:
                kva += next(inverter_kva)
            if label not in found.elements:
                raise FeederError(f"a {table} that was added to the tables cannot be exported; add it to the script")
            yield from _power(found.elements[label], kva) if live else [f'edit "{label}" enabled=no']


def _positions(found: Survey, positions: dict[str, float]) -> Iterator[str]:
    """A device that we do not move stays as in the circuit's own snapshot."""
    for control in found.of_kind("regcontrol", "capcontrol"):
        if (element := controlled_by(control, found)) is None:
            continue
        if control.kind == "regcontrol":
            winding = control["tapwinding"]
            tap = positions.get(element.label, element["tap"][winding - 1])
            yield f'edit "{element.label}" wdg={winding} tap={tap:.12g}'
        else:
            closed = positions.get(element.label, sum(element["states"]) * element.closed)
            yield f'close "{element.label}" 1'
            yield f'edit "{element.label}" states={array(1.0 * (np.arange(len(element["states"])) < closed))}'


def _power(element: Element, drawn_kva: complex) -> Iterator[str]:
    power = f"kw={-drawn_kva.real:.12g} kvar={-drawn_kva.imag:.12g}"
    if element.kind == "load":
        yield f'edit "{element.label}" kw={drawn_kva.real:.12g} kvar={drawn_kva.imag:.12g}'
    elif element.kind == "generator" and element["model"] == VOLTAGE_CONTROLLED:
        limits = f"maxkvar={element['maxkvar']} minkvar={element['minkvar']}"  # which a new kW would reset
        yield f'edit "{element.label}" kw={-drawn_kva.real:.12g} {limits} forceon=yes'
    elif element.kind == "generator":
        yield f'edit "{element.label}" {power} forceon=yes'
    else:  # a PV system or a storage unit cannot simply be told its power
        keys = " ".join(f"{key}={element[key]}" for key in ("phases", "conn", "kv", "model", "vminpu", "vmaxpu"))
        yield f'edit "{element.label}" enabled=no'
        yield f'new "generator.{element.kind}_{element.name}" bus1="{element["bus1"]}" {keys} {power}'
