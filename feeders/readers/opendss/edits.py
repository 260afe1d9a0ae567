"""Changes to a circuit's inventory, as OpenDSS commands. OpenDSS then works out what they mean."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from feeders.errors import FeederError
from feeders.readers.opendss.inventory import LABEL, tap_step, tapped_winding
from feeders.readers.opendss.survey import Element, Survey, controlled_by

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CONDUCTOR = ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km", "parallel"]
_PT_VOLTS = 120


def edits(before: pandapowerNet, after: pandapowerNet, found: Survey) -> Iterator[str]:
    """Ratings and powers need none: they are read from the tables."""

    def changed(table: str, *columns: str) -> Iterator[tuple[Element, Any, Any]]:
        old, new = before[table], after[table]
        if not old.index.equals(new.index):
            raise FeederError(f"a {table} cannot be added to the tables of an OpenDSS circuit; add it to the script")
        for index in old.index[(old[list(columns)] != new[list(columns)]).any(axis=1)]:
            if label := old.at[index, LABEL]:
                yield found.elements[label], old.loc[index], new.loc[index]

    for line, old, new in changed("line", *_CONDUCTOR):
        yield _reconductored(line, old, new)
    for table, column in (
        ("line", "in_service"),
        ("trafo", "in_service"),
        ("impedance", "in_service"),
        ("switch", "closed"),
    ):
        for element, _, new in changed(table, column):
            yield f'edit "{element.label}" enabled=yes'
            for terminal in range(1, len(element.buses) + 1):
                yield f'{"close" if new[column] else "open"} "{element.label}" {terminal}'
    for transformer, _, new in changed("trafo", "tap_pos"):
        winding = tapped_winding(transformer, found)
        tap = 1 + new.tap_pos * tap_step(transformer, winding)
        yield f'edit "{transformer.label}" wdg={winding + 1} tap={tap:.12g}'
    for transformer, old, new in changed("trafo", "sn_mva", "parallel"):
        growth = new.sn_mva * new.parallel / old.sn_mva
        yield f'edit "{transformer.label}" kvas={array(growth * np.array(transformer["kva"]))}'
    for source, _, new in changed("ext_grid", "vm_pu"):
        yield f'edit "{source.label}" pu={new.vm_pu:.12g}'
    for controller in after.controller.object[after.controller.in_service.astype(bool)]:
        yield from _regulated(controller, after, found)


def array(values: np.ndarray) -> str:
    """A list, or a symmetric matrix by its lower triangle."""
    rows = [values] if values.ndim == 1 else [row[: k + 1] for k, row in enumerate(values)]
    return f"[{' | '.join(' '.join(f'{value:.12g}' for value in row) for row in rows)}]"


def _reconductored(line: Element, old: pd.Series, new: pd.Series) -> str:
    """A new conductor changes each wire's own impedance. The coupling between them stays."""
    own_ohm = old.length_km * complex(new.r_ohm_per_km - old.r_ohm_per_km, new.x_ohm_per_km - old.x_ohm_per_km)
    if line.kind != "line":
        raise FeederError(f"{line.label} is no line, and has no conductor to change; change it in the script")
    longer = new.length_km / old.length_km
    ohm = (line["impedance_ohm"] + own_ohm * np.eye(line.phases)) * longer / new.parallel
    nanofarad = (
        line["capacitance_nf"] * longer * new.parallel * (new.c_nf_per_km / old.c_nf_per_km if old.c_nf_per_km else 1)
    )
    return (
        f'edit "{line.label}" rmatrix={array(ohm.real)} xmatrix={array(ohm.imag)} cmatrix={array(nanofarad)} length=1'
    )


def _regulated(controller: Any, net: pandapowerNet, found: Survey) -> Iterator[str]:
    """A pandapower tap controller becomes a RegControl, in place of any that the transformer has."""
    if type(controller).__name__ != "DiscreteTapControl":
        raise FeederError("an OpenDSS circuit takes no pandapower controller but DiscreteTapControl; remove the others")
    for trafo in net.trafo.loc[np.atleast_1d(controller.element_index)].itertuples():
        transformer, bus = found.elements[getattr(trafo, LABEL)], net.bus.loc[getattr(trafo, f"{controller.side}_bus")]
        for control in found.of_kind("regcontrol"):
            if controlled_by(control, found) is transformer:
                yield f'edit "{control.label}" enabled=no'
        winding = transformer.buses.index(bus["name"])
        nominal_v = 1000 * bus.vn_kv / (1 if transformer["conn"][winding] == "delta" else 3**0.5)
        low, high = _PT_VOLTS * controller.vm_lower_pu, _PT_VOLTS * controller.vm_upper_pu
        yield (
            f'new regcontrol.regulate_{trafo.Index} transformer="{transformer.name}" winding={winding + 1} '
            f"tapwinding={tapped_winding(transformer, found) + 1} ptratio={nominal_v / _PT_VOLTS:.12g} "
            f"vreg={(low + high) / 2:.12g} band={high - low:.12g}"
        )
        yield "set controlmode=static"
