"""MATPOWER cases, from .m and .mat files. Buses keep their numbers, and a line's is its row in `branch`."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.notes import Routine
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
_ANGLE_BOUNDS = slice(11, 13)  # the branch columns angmin and angmax
# Labels, costs, the terms of an optimal power flow, and the results of a solved case.
_HARMLESS_FIELDS = frozenset(
    "version bus_name gentype genfuel areas gencost dclinecost reserves softlims N fparm H Cw z0 zl zu userfcn "
    "success et iterations order f x mu om var nle nli lin qdc nlc raw".split()
)
_FULL_TURN_DEG = 360.0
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
        notes = _notes(fields, case, ppc["branch"][:, _ANGLE_BOUNDS])
        _restate_transformers(case, base_mva)
        _restate_bounds_and_set_points(case)
        shift_deg = _mark_transformers(case)
        # MATPOWER ignores a generator that is off; the converter would let it decide the bus's kind.
        ppc["gen"] = ppc["gen"][case["gen"]["status"] > 0]
        net = from_ppc({**ppc, "baseMVA": base_mva})

    made = net.pop("_from_ppc_lookups")["branch"]
    for table in ("line", "trafo"):
        rows = np.flatnonzero(made.element_type == table)
        net[table].index = rows + 1
        net[table]["in_service"] = case["branch"]["status"][rows] != 0
    net.trafo["shift_degree"] = shift_deg[net.trafo.index - 1]
    net.trafo["vk_percent"] = net.trafo.vk_percent.where(net.trafo.vk_percent != 0, net.trafo.vkr_percent)  # if x is 0
    names = np.ravel(fields.get("bus_name", ()))
    net.bus["name"] = [str(name).strip() for name in (names if len(names) == len(net.bus) else net.bus.index)]
    if not case["branch"]["x"].all():
        set_user_pf_options(net, init="flat")
    return Network(net, notes)


def _notes(fields: dict[str, Any], case: _Case, angle_bounds_deg: np.ndarray) -> list[str]:
    """What the case states that is not used. Its limits on voltage and on generators are noted as pandapower's are."""
    branch = case["branch"]
    notes: list[str] = [Routine("MATPOWER gives no line lengths, so each line counts as 1 km.")]
    stated = {name.partition(".")[0] for name, value in fields.items() if np.size(value)}
    if "dcline" in stated:
        notes.append("mpc.dcline is left out, as in MATPOWER without toggle_dcline.")
    if others := sorted(stated - {"baseMVA", "dcline", *_COLUMNS, *_HARMLESS_FIELDS}):
        notes.append(f"Not read, and no part of the study: {', '.join(f'mpc.{name}' for name in others)}.")
    if any(((branch[rate] > 0) & (branch[rate] != branch["rateA"])).any() for rate in ("rateB", "rateC")):
        notes.append("Branches are held to rateA. The short-term ratings rateB and rateC are not used.")
    if ((angle_bounds_deg != 0) & (np.abs(angle_bounds_deg) < _FULL_TURN_DEG)).any():
        notes.append("The branches' angmin and angmax are not limits of the study.")
    return notes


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
    for k in np.flatnonzero(~np.isin(branch["ratio"], (0, 1)) | (branch["angle"] != 0) | _changes_level(case)):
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


def _restate_bounds_and_set_points(case: _Case) -> None:
    """An infinite rating is none. A bus's last generator sets its voltage, not its first as in the converter."""
    gen, branch = case["gen"], case["branch"]
    branch["rateA"][~np.isfinite(branch["rateA"])] = 0
    running = gen["status"] > 0
    last_vg = dict(zip(gen["bus"][running], gen["Vg"][running], strict=True))
    gen["Vg"][running] = [last_vg[bus] for bus in gen["bus"][running]]


def _mark_transformers(case: _Case) -> np.ndarray:
    """Give a full turn to each branch between voltage levels that has no shift, and return the true shifts.

    At a ratio of 1 the converter would make it an impedance, which has no rating.
    """
    angle_deg = case["branch"]["angle"]
    shift_deg = angle_deg.copy()
    angle_deg[_changes_level(case) & (angle_deg == 0)] = _FULL_TURN_DEG
    return shift_deg


def _changes_level(case: _Case) -> np.ndarray:
    base_kv = dict(zip(case["bus"]["bus_i"], case["bus"]["baseKV"], strict=True))
    ends = zip(case["branch"]["fbus"], case["branch"]["tbus"], strict=True)
    return np.array([base_kv[start] != base_kv[end] for start, end in ends])
