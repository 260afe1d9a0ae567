"""A feeder of one voltage level, AC or DC, from a table of buses and a table of lines."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feeders.builtin import UNRATED_KA, empty_network
from feeders.errors import FeederError
from feeders.notes import Routine
from feeders.readers.files import sheet_names
from feeders.readers.network import Network
from feeders.readers.sheet import Header, Sheet, plain, workbook_rows

if TYPE_CHECKING:
    from pandapower import pandapowerNet

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_KINDS = {"buses": re.compile("buses|busses|bus|nodes|node"), "lines": re.compile("lines|line|branches|branch")}
_BUS, _FROM, _TO = ("bus", "node"), ("from_bus", "from", "from_node"), ("to_bus", "to", "to_node")
# Each name with the factor to pandapower's unit.
_AC_KV, _DC_KV = {"vn_kv": 1.0, "vn_v": 1e-3, "base_kv": 1.0}, {"vdc_kv": 1.0, "vdc_v": 1e-3}
_P_MW, _Q_MVAR = {"p_kw": 1e-3, "p_mw": 1.0, "p_w": 1e-6}, {"q_kvar": 1e-3, "q_mvar": 1.0, "q_var": 1e-6}
_LENGTH_KM = {"length_km": 1.0, "length_m": 1e-3, "length_ft": 0.0003048, "length_mi": 1.609344}
_RATING_KA = {"max_i_a": 1e-3, "max_i_ka": 1.0, "rating_a": 1e-3}
_STATES = dict.fromkeys(("", "1", "1.0", "true", "yes", "closed"), True)
_STATES |= dict.fromkeys(("0", "0.0", "false", "no", "open"), False)
# An unread column that starts like this holds a quantity that would change the answer.
_QUANTITY = re.compile(r"(p|q|pd|qd|r|x|c|length|max_?i|rating)(\b|_)", re.I)


def read_csv(path: Path) -> Network:
    """From a folder, or from one of its two files: north_buses.csv goes with north_lines.csv."""
    folder = path if path.is_dir() else path.parent
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in TEXT_SUFFIXES]
    has_line_table = any(_split(file.stem)[0] == "lines" for file in files)
    if path.is_dir() and not has_line_table and (scripts := _likely_masters(folder)):
        choice = scripts[0] if len(scripts) == 1 else f"one of {', '.join(scripts[:8])}"
        raise FeederError(f"it is a folder; for OpenDSS give the master file, {choice}")
    if not path.is_dir():
        files = [file for file in files if _split(file.stem)[1] == _split(path.stem)[1]]
    buses, lines = (folder / name for name in _pair({file.name: file.stem for file in files}, "file", ".csv"))
    return _network(Sheet.from_csv(buses, _header(_BUS)), Sheet.from_csv(lines, _header(_FROM)))


def _likely_masters(folder: Path) -> list[str]:
    """The scripts named as masters, in the folder or just below it; failing those, all of its own scripts."""
    scripts = [file for file in (*folder.glob("*"), *folder.glob("*/*")) if file.suffix.lower() == ".dss"]
    masters = [file for file in scripts if "master" in file.stem.lower()]
    likely = masters or [file for file in scripts if file.parent == folder]
    return sorted(file.relative_to(folder).as_posix() for file in likely)


def read_workbook(path: Path) -> Network:
    names = _pair({name: name for name in sheet_names(path)}, "sheet", "")
    buses, lines = workbook_rows(path, names)
    return _network(Sheet(f"sheet {names[0]}", buses, _header(_BUS)), Sheet(f"sheet {names[1]}", lines, _header(_FROM)))


def bus_tables(files: Sequence[Path]) -> list[Path]:
    """Those of one folder's files that are a table of buses, with a table of lines beside it."""
    names = {_split(file.stem): file for file in files if file.suffix.lower() in TEXT_SUFFIXES}
    return [file for (kind, rest), file in names.items() if kind == "buses" and ("lines", rest) in names]


def is_one_of_a_pair(path: Path) -> bool:
    """Whether a file is the table of buses or the table of lines of a network."""
    kind, rest = _split(path.stem)
    return bool(kind) and any(_split(buses.stem)[1] == rest for buses in bus_tables(list(path.parent.iterdir())))


def _header(keys: Sequence[str]) -> Header:
    """A row with one of `keys` beside other names."""

    def fits(row: Sequence[str]) -> bool:
        names = {plain(cell) for cell in row} - {""}
        return len(names) > 2 and not names.isdisjoint(map(plain, keys))

    return Header(fits, f"a column {keys[0]}")


def _split(stem: str) -> tuple[str, str]:
    """Which table a name stands for, by the last such word in it, and the rest of the name."""
    stem = stem.lower()
    words = [(match.span(), kind) for kind, pattern in _KINDS.items() for match in pattern.finditer(stem)]
    (start, end), kind = max(words, default=((0, 0), ""))
    return kind, stem[:start] + stem[end:]


def _pair(stems: dict[str, str], noun: str, suffix: str) -> list[str]:
    pair = []
    for kind in _KINDS:
        found = [name for name, stem in stems.items() if _split(stem)[0] == kind]
        found = [name for name in found if not _split(stems[name])[1].strip()] or found
        if len(found) != 1:
            seen = " and ".join(found) or "none"
            raise FeederError(f"one {noun} of {kind} is needed, but there is {seen}; name it {kind}{suffix}")
        pair += found
    return pair


def _network(buses: Sheet, lines: Sheet) -> Network:
    import pandapower as pp

    net, notes = empty_network(), [*buses.notes, *lines.notes]
    is_dc = buses.has(_DC_KV)
    number_of = _add_buses(net, buses, is_dc, notes)
    _add_lines(net, lines, number_of, is_dc, notes)
    if (net.line.x_ohm_per_km == 0).any():
        pp.set_user_pf_options(net, init="flat")  # runpp's default start divides by the reactance
    if is_dc:
        notes.append("The feeder is DC: voltages are between the poles, and resistances are for the whole loop.")
    for sheet in (buses, lines):
        for title in sheet.unused():
            if _QUANTITY.match(title) and not (sheet is buses and plain(title) == "x"):
                raise FeederError(f"{sheet.name}: column {title!r} has no known unit; name it like p_kw or length_km")
        if sheet.unused():
            notes.append(f"These columns of {sheet.name} are not used: {', '.join(sheet.unused())}.")
    return Network(net, notes)


def _add_buses(net: pandapowerNet, sheet: Sheet, is_dc: bool, notes: list[str]) -> dict[str, int]:
    import pandapower as pp

    labels = sheet.texts(_BUS)
    sheet.require([bool(label) for label in labels], "bus is empty; give it a number or a name")
    number_of = _numbering(sheet, labels, "bus")
    index = np.array(list(number_of.values()))
    if not all(key.isdecimal() for key in number_of):
        notes.append(Routine("The buses have names, so they are numbered from 1 in the table's order."))
    vn_kv = sheet.numbers({**_AC_KV, **_DC_KV})
    sheet.require(vn_kv > 0, "the nominal voltage must be above 0")
    p_mw = sheet.numbers(_P_MW, empty=0.0 if sheet.has(_P_MW) else None)
    q_mvar = sheet.numbers(_Q_MVAR, empty=0.0)
    if is_dc:
        sheet.require(q_mvar == 0, "a DC feeder has no reactive power; remove it, or give the voltage as vn_kv")
    elif not sheet.has(_Q_MVAR):
        notes.append("There is no column q_kvar, so the loads have unity power factor.")
    source_pu = sheet.numbers({"source_pu": 1.0}, empty=0.0)
    if not source_pu.any():
        raise FeederError(f"{sheet.name} has no source; add a column source_pu, with 1.0 at the supplying bus")
    sheet.require((source_pu == 0) | (abs(source_pu - 1) < 0.5), "source_pu must be near 1; give it in per unit")

    names = [name or label for name, label in zip(sheet.texts(["name"]), labels, strict=True)]
    pp.create_buses(net, len(index), vn_kv, index=index, name=names)
    for row in np.flatnonzero(source_pu):
        pp.create_ext_grid(net, index[row], vm_pu=source_pu[row])
    loaded = (p_mw != 0) | (q_mvar != 0)
    pp.create_loads(net, index[loaded], p_mw[loaded], q_mvar[loaded], index=index[loaded])
    return number_of


def _add_lines(net: pandapowerNet, sheet: Sheet, number_of: dict[str, int], is_dc: bool, notes: list[str]) -> None:
    import pandapower as pp

    ends = []
    for names in (_FROM, _TO):
        labels = sheet.texts(names)
        for row, label in enumerate(labels):
            if _key(label) not in number_of:
                raise sheet.error(row, f"{names[0]} {label!r} is not in the table of buses; add it or correct it")
        ends.append(np.array([number_of[_key(label)] for label in labels]))
    start, end = ends
    sheet.require(start != end, "from_bus and to_bus are the same; correct one")
    same_level = net.bus.vn_kv[start].to_numpy() == net.bus.vn_kv[end].to_numpy()
    sheet.require(same_level, "its buses differ in nominal voltage; for transformers, use a pandapower file")

    length_km = sheet.numbers(_LENGTH_KM) if sheet.has(_LENGTH_KM) else np.ones(len(sheet))
    sheet.require(length_km > 0, "the length must be above 0")
    if not sheet.has(_LENGTH_KM):
        notes.append("There is no column length_km, so each line counts as 1 km.")

    def per_km(whole: str, empty: float | None) -> np.ndarray:
        values = sheet.numbers({whole: 1.0, f"{whole}_per_km": 1.0}, empty)
        if not sheet.has([f"{whole}_per_km"]):
            return values / length_km
        if not sheet.has(_LENGTH_KM):
            raise FeederError(f"{sheet.name} has {whole}_per_km but no length; add a column length_km")
        return values

    r, x, c = per_km("r_ohm", None), per_km("x_ohm", 0.0 if is_dc else None), per_km("c_nf", 0.0)
    sheet.require((r > 0) | ((r == 0) & (x != 0)), "the resistance must be above 0; correct it, or merge the buses")
    if is_dc:
        sheet.require((x == 0) & (c == 0), "a DC line has only resistance; remove the rest, or give vn_kv for AC")
    rating_ka = sheet.numbers(_RATING_KA, empty=np.inf)
    sheet.require(rating_ka > 0, "the rating must be above 0; leave it empty for an unrated line")
    # pandapower's current is P / (√3 V), and a DC line's is P / V.
    rating_ka = np.minimum(rating_ka / (np.sqrt(3) if is_dc else 1), UNRATED_KA)
    states = [state.lower() for state in sheet.texts(["in_service", "status"])]
    sheet.require([state in _STATES for state in states], "in_service is not understood; write 1 or 0")

    labels = [label or str(row) for row, label in enumerate(sheet.texts(["line", "branch"]), 1)]
    pp.create_lines_from_parameters(
        *(net, start, end, length_km, r, x, c, rating_ka),
        index=list(_numbering(sheet, labels, "line").values()),
        name=[name or label for name, label in zip(sheet.texts(["name"]), labels, strict=True)],
        in_service=[_STATES[state] for state in states],
    )


def _numbering(sheet: Sheet, labels: list[str], column: str) -> dict[str, int]:
    """The table's own numbers if all labels are whole numbers; else the rows, from 1."""
    rows: dict[str, int] = {}
    for row, label in enumerate(labels):
        if rows.setdefault(_key(label), row + 1) != row + 1:
            raise sheet.error(row, f"{column} {label!r} appears twice; give each its own number or name")
    if not all(key.isdecimal() for key in rows):
        return rows
    sheet.require([len(key) <= 8 for key in rows], f"{column} has over 8 digits; put a letter first to make it a name")
    return {key: int(key) for key in rows}


def _key(label: str) -> str:
    whole = re.fullmatch(r"0*(\d+?)([.,]0{1,2})?", label)
    return whole[1] if whole else label.casefold()
