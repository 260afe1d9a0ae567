"""MATPOWER cases, from .m and .mat files. Buses keep their numbers, and a line's is its row in `branch`."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.readers.files import read_bytes, read_text, reading_as
from feeders.readers.matpower import mat_to_json
from feeders.readers.matpower.script import case_fields
from feeders.readers.network import Network

_COLUMNS = {
    "bus": ("bus_i", "type", "Pd", "Qd", "Gs", "Bs", "area", "Vm", "Va", "baseKV", "zone", "Vmax", "Vmin"),
    "gen": ("bus", "Pg", "Qg", "Qmax", "Qmin", "Vg", "mBase", "status", "Pmax", "Pmin"),
    "branch": ("fbus", "tbus", "r", "x", "b", "rateA", "rateB", "rateC", "ratio", "angle", "status"),
}
_MAY_BE_INFINITE = ("Qmax", "Qmin", "Pmax", "Pmin", "Vmax", "Vmin", "mBase", "rateA", "rateB", "rateC")
_Case = dict[str, dict[str, np.ndarray]]  # matrix -> column -> a view of its values


def read_m(path: Path) -> Network:
    return _network(case_fields(read_text(path)))


def read_mat(path: Path) -> Network:
    command = [sys.executable, "-P", mat_to_json.__file__]
    parsed = subprocess.run(command, input=read_bytes(path), capture_output=True, check=False)
    if parsed.returncode:
        raise FeederError("it is damaged, or in MATLAB's 7.3 format; save it again with save(file, 'mpc', '-v7')")
    cases = json.loads(parsed.stdout)
    if len(cases) > 1:
        raise FeederError(f"it holds {len(cases)} cases; save one to a file")
    return _network(cases[0])


def _network(fields: dict[str, Any]) -> Network:
    from pandapower import set_user_pf_options
    from pandapower.converter.pypower import from_ppc

    for name in ("baseMVA", *_COLUMNS):
        if not np.size(fields.get(name, ())):
            raise FeederError(f"mpc.{name} is missing or empty; a MATPOWER case needs baseMVA, bus, gen and branch")
    with reading_as("a MATPOWER case; write it out again with savecase"):
        base_mva = float(np.asarray(fields["baseMVA"]).item())
        if not 0 < base_mva < np.inf:
            raise FeederError(f"mpc.baseMVA is {base_mva:g}; give it a number above 0")
        ppc = {name: np.array(fields[name], dtype=float, ndmin=2) for name in _COLUMNS}
        case = {name: dict(zip(columns, ppc[name].T, strict=False)) for name, columns in _COLUMNS.items()}
        _check(case)
        _restate_transformers(case, base_mva)
        # MATPOWER ignores a generator that is off; the converter would let it decide the bus's kind.
        ppc["gen"] = ppc["gen"][case["gen"]["status"] > 0]
        net = from_ppc({**ppc, "baseMVA": base_mva})

    made = net.pop("_from_ppc_lookups")["branch"]
    for table in ("line", "trafo", "impedance"):
        rows = np.flatnonzero(made.element_type == table)
        net[table].index = rows + 1
        net[table]["in_service"] = case["branch"]["status"][rows] != 0
    names = np.ravel(fields.get("bus_name", ()))
    net.bus["name"] = [str(name).strip() for name in (names if len(names) == len(net.bus) else net.bus.index)]
    if not case["branch"]["x"].all():
        set_user_pf_options(net, init="flat")
    notes = ["MATPOWER gives no line lengths, so each line counts as 1 km."]
    if np.size(fields.get("dcline", ())):
        notes.append("mpc.dcline is left out, as in MATPOWER without toggle_dcline.")
    return Network(net, notes)


def _check(case: _Case) -> None:
    def require(right: np.ndarray, matrix: str, column: str, remedy: str) -> None:
        if not right.all():
            row = int(np.argmin(right))
            raise FeederError(f"mpc.{matrix} row {row + 1}: {column} is {case[matrix][column][row]:g}; {remedy}")

    for matrix, columns in _COLUMNS.items():
        if len(case[matrix]) < len(columns):
            raise FeederError(f"mpc.{matrix} has {len(case[matrix])} columns; it needs {' '.join(columns)}")
        for column in columns:
            if column not in _MAY_BE_INFINITE:
                require(np.isfinite(case[matrix][column]), matrix, column, "give it a number")
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    numbers = bus["bus_i"]
    is_first = np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])
    is_whole = (numbers % 1 == 0) & (numbers >= 0) & (numbers < 1e8)
    require(is_first & is_whole, "bus", "bus_i", "give each bus its own whole number, below 100 million")
    require(np.isin(bus["type"], (1, 2, 3, 4)), "bus", "type", "use 1, 2, 3 or 4")
    require(bus["baseKV"] > 0, "bus", "baseKV", "give the bus's nominal voltage in kV")
    for matrix, column in (("gen", "bus"), ("branch", "fbus"), ("branch", "tbus")):
        require(np.isin(case[matrix][column], numbers), matrix, column, "mpc.bus has no such bus, so correct it")
    has_impedance = (branch["r"] != 0) | (branch["x"] != 0) | (branch["status"] == 0)
    require(has_impedance, "branch", "x", "with no r either, give it an impedance or merge its buses")
    if not np.isin(numbers[bus["type"] == 3], gen["bus"][gen["status"] > 0]).any():
        raise FeederError("there is no source; give a bus type 3, and a row in mpc.gen with status 1")


def _restate_transformers(case: _Case, base_mva: float) -> None:
    """pandapower's converter takes a tap to be on the high side, and charging to be magnetising current.

    So charging becomes bus shunts, and a step-up branch is turned round. Both are exact.
    """
    bus, branch = case["bus"], case["branch"]
    row_of = {number: row for row, number in enumerate(bus["bus_i"])}
    for k in np.flatnonzero(~np.isin(branch["ratio"], (0, 1)) | (branch["angle"] != 0)):
        start, end, ratio = row_of[branch["fbus"][k]], row_of[branch["tbus"][k]], branch["ratio"][k] or 1.0
        half_mvar = branch["b"][k] / 2 * base_mva * (branch["status"][k] != 0)
        bus["Bs"][start] += half_mvar / ratio**2
        bus["Bs"][end] += half_mvar
        branch["b"][k] = 0
        if bus["baseKV"][start] < bus["baseKV"][end]:
            branch["fbus"][k], branch["tbus"][k] = branch["tbus"][k], branch["fbus"][k]
            branch["ratio"][k], branch["angle"][k] = 1 / ratio, -branch["angle"][k]
            branch["r"][k] *= ratio**2
            branch["x"][k] *= ratio**2
