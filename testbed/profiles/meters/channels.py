"""Split an export into channels, such as import, export and kvar, each with the rows of every meter that has it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.errors import InputError, listed, nearest
from testbed.fields import MetersTable
from testbed.profiles.layout import Table
from testbed.profiles.meters.export import Export
from testbed.profiles.meters.names import LOAD_HEADING, METER_HEADING, is_heading, key_of
from testbed.profiles.meters.roles import Quantity, Role, is_net, names_in, role_of
from testbed.profiles.meters.timing import Times, read_times
from testbed.profiles.numbers import having

_OTHER_HEADINGS = f"{LOAD_HEADING}|id|name|serial(no|number)?|(device|account|site|household|lcl)(id)?"
_MOST_LABELS = 50
_NUMBER = r"^'?[-+−(]?[0-9.,][0-9.,eE'’ \xa0\x{202f})+-]*$"


@dataclass(frozen=True)
class Channel:
    """One kind of reading, in some `columns`: in one, or in all those of a table with one row a day.

    Attributes
    ----------
    rows
        By the name of each meter.
    labels
        A table with a row for each combination of labels and units, headed as the unit is to be read.
    label_of_row
        Each of the export's rows' place in `labels`.
    """

    export: Export
    times: Times
    role: Role
    columns: list[int]
    rows: dict[str, np.ndarray]
    labels: Table
    label_of_row: np.ndarray
    told: str


@dataclass
class Layout:
    """The channels of the meters that are wanted. `meters` are the names of all."""

    told: str
    meters: list[str] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def lay_out(export: Export, keys: MetersTable, known: Collection[str], wanted: Collection[Quantity]) -> Layout:
    """`known` are the keys of the meters to read. A column of no stated quantity holds the first of `wanted`."""
    meter = _meter_column(export, keys, known)
    times = read_times(export, keys, [] if meter is None else [meter])
    numeric = [k for k in range(len(export.columns)) if k not in (meter, *times.columns) and _is_numeric(export, k)]
    if meter is None:
        layout = _by_column(export, times, keys, numeric, known, wanted)
    else:
        layout = _by_row(export, times, keys, meter, numeric, known, wanted)
    layout.notes += [*export.top.notes, *times.stamps.notes, *times.notes]
    return layout


def _meter_column(export: Export, keys: MetersTable, known: Collection[str]) -> int | None:
    """None if there is a column a meter."""
    top = export.top
    if keys.meter_column:
        return top.find(keys.meter_column)

    def matches(index: int) -> int:
        return len({key_of(cell) for cell in export.sample.columns[index].to_pylist()}.intersection(known))

    in_headings = sum(any(key_of(name) in known for name in names_in(heading)) for heading in top.names)
    headed = [k for k, name in enumerate(top.names) if is_heading(METER_HEADING, name)]
    headed += [k for k, name in enumerate(top.names) if is_heading(_OTHER_HEADINGS, name)]
    if in_headings > 1 or (in_headings and not any(map(matches, headed))):
        return None
    worded = [k for k in range(len(top.names)) if not _is_numeric(export, k) and matches(k)]
    return max([*headed, *worded], key=matches, default=None)


def _is_numeric(export: Export, index: int) -> bool:
    if not export.count(index):
        return True
    cells = export.columns[index].dictionary[:1000]
    return bool(2 * having(cells, _NUMBER).sum() > having(cells, "[0-9]").sum())


def _by_column(
    export: Export,
    times: Times,
    keys: MetersTable,
    numeric: list[int],
    known: Collection[str],
    wanted: Collection[Quantity],
) -> Layout:
    top, layout = export.top, Layout("a column a meter")
    if times.stamps.across or keys.column or keys.export_column or keys.kvar_column:
        raise InputError(f"has no column that names the meter of each row; set meter_column: {nearest('', top.names)}")
    rows = times.sound(np.arange(len(export.lines)))
    same = np.zeros(len(export.lines), np.int8)
    first_row = export.at(rows[:1])
    seen: dict[tuple[str, Role], int] = {}
    for index, heading in enumerate(top.names):
        spellings = [name for cell in (heading, *top.headings[index]) for name in names_in(cell)]
        name = next((name for name in spellings if key_of(name) in known), None)
        if name is None and index in numeric:
            layout.meters.append(names_in(heading)[-1])
        if name is None or index in times.columns:
            continue
        # What is left of the heading may state a unit. The meter's name must not be taken for one.
        rest = [cell.replace(name, "", 1).strip(" _") for cell in top.headings[index]]
        role = _settled(role_of(" ".join(rest)), wanted)
        layout.meters.append(name)
        if (other := seen.setdefault((key_of(name), role), index)) != index:
            raise InputError(f'columns {other + 1} and {index + 1} both hold meter "{name}"; keep one')
        if role.quantity in wanted:
            labels = replace(
                first_row, names=[" ".join(rest).strip()], headings=[rest], columns=[first_row.columns[index]]
            )
            layout.channels.append(Channel(export, times, role, [index], {name: rows}, labels, same, ""))
    return layout


def _by_row(
    export: Export,
    times: Times,
    keys: MetersTable,
    meter: int,
    numeric: list[int],
    known: Collection[str],
    wanted: Collection[Quantity],
) -> Layout:
    top, across = export.top, times.stamps.across
    layout = Layout(f'a row a {"day" if across else "reading"}, by the meter in column "{top.names[meter]}"')
    others = [k for k in range(len(top.names)) if k not in (meter, *times.columns, *numeric, *across)]
    labelling = [k for k in others if export.count(k) <= _MOST_LABELS and _says_a_role(export, k)]
    first, label_of_row = export.distinct(labelling)
    labels = export.at(first)
    by_label = [Role()] * len(first)
    for index in labelling:
        by_label = [
            one.over(role_of(text)) for one, text in zip(by_label, labels.columns[index].to_pylist(), strict=True)
        ]

    rows_of = dict(_rows_by_meter(export, meter, times))
    layout.meters = list(rows_of)
    rows_of = {name: rows for name, rows in rows_of.items() if key_of(name) in known}
    columns = [(across, Role())] if across else _value_columns(top, keys, numeric, wanted, layout.notes)
    for indices, by_heading in columns:
        places: dict[Role, list[int]] = defaultdict(list)
        for place, role in enumerate(by_label):
            # A column that is headed kWh may hold the rows of a reactive register too.
            both = role.over(by_heading) if role.quantity == "kvar" else by_heading.over(role)
            places[_settled(both, wanted)].append(place)
        for role, own in places.items():
            if role.quantity not in wanted:
                continue
            rows = rows_of
            if len(places) > 1:
                rows = {name: rows[np.isin(label_of_row[rows], own)] for name, rows in rows_of.items()}
            marks = dict.fromkeys(labels.columns[k][place].as_py() for k in labelling for place in own)
            told = f"{len(across)} columns a day" if across else f'column "{top.names[indices[0]]}"'
            if len(places) > 1:
                told += f", rows marked {listed(list(marks), 4)}"
            layout.channels.append(Channel(export, times, role, indices, rows, labels, label_of_row, told))
    return layout


def _settled(role: Role, wanted: Collection[Quantity]) -> Role:
    return role.over(Role("kw" if role.sign else next(iter(wanted)), 1))


def _says_a_role(export: Export, index: int) -> bool:
    """A lone "V" may be a flag of quality, and "B1" the name of a feeder."""
    roles = [role_of(text) for text in export.texts(index)[0] if len(text) > 1 or text == "W"]
    has_registers = any(role.register.startswith("E") for role in roles)
    return any(role != Role() and (has_registers or not role.register) for role in roles)


def _rows_by_meter(export: Export, index: int, times: Times) -> Iterator[tuple[str, np.ndarray]]:
    """Under the first spelling of each name, and in the file's order."""
    texts, codes = export.texts(index)
    number_of: dict[str, int] = {}
    numbers = [number_of.setdefault(key_of(text), number) for number, text in enumerate(texts)]
    codes = np.array(numbers, np.min_scalar_type(len(texts)))[codes]  # small codes sort in linear time
    order = np.argsort(codes, kind="stable")
    for name, rows in zip(texts, np.split(order, np.cumsum(np.bincount(codes, minlength=len(texts)))), strict=False):
        if len(rows := times.sound(rows)):
            yield name or "(no name)", rows


def _value_columns(
    top: Table, keys: MetersTable, numeric: list[int], wanted: Collection[Quantity], notes: list[str]
) -> list[tuple[list[int], Role]]:
    """The columns that the keys name, and those whose headings leave no doubt."""
    if top.channel:
        named = [name.upper() for name in (keys.column, keys.export_column, keys.kvar_column) if name]
        role = role_of(top.channel)
        role = role if role.register else Role("other")
        is_left = keys.column and role.quantity == "kw" and top.channel.upper() not in named
        return [] if is_left else [([top.find(top.channel)], role)]

    main = next(iter(wanted))
    # A column whose heading says nothing takes the nature of each row from that row's labels.
    says_so = keys.column and role_of(" ".join(top.headings[top.find(keys.column)])).quantity == main
    given = {
        Role(main if says_so else None): keys.column,
        Role("kw", -1): keys.export_column,
        Role("kvar"): keys.kvar_column,
    }
    chosen = {top.find(name): role for role, name in given.items() if name}
    roles = {k: role_of(" ".join(top.headings[k])) for k in numeric if k not in chosen}

    def one(key: str, found: list[int]) -> list[int]:
        if len(found) > 1:
            raise InputError(
                f"has several columns that may be the one; set {key}: {nearest('', [top.names[k] for k in found])}"
            )
        return found

    exports = [k for k, role in roles.items() if role.sign < 0 and role.quantity in ("kw", None) and main == "kw"]
    if not keys.column:
        stated = [k for k, role in roles.items() if k not in exports and _settled(role, ["other"]).quantity == main]
        found = one("column", stated or [k for k, role in roles.items() if role == Role()])
        if not found:
            what = "power or energy drawn" if main == "kw" else "voltages"
            raise InputError(f"has no column that is plainly of {what}; set column: {nearest('', top.names)}")
        chosen[found[0]] = roles[found[0]]
    if exports and not keys.export_column:
        if keys.column or any(is_net(top.names[k]) for k in chosen):
            notes.append(f'column "{top.names[exports[0]]}" is not read; to subtract it, set export_column')
        else:
            chosen[one("export_column", exports)[0]] = Role("kw", -1)
    if not keys.kvar_column and "kvar" in wanted:
        for is_export in (False, True):
            found = [k for k, role in roles.items() if role.quantity == "kvar" and (role.sign < 0) == is_export]
            chosen |= {k: roles[k] for k in one("kvar_column", found)}
    return [([k], role) for k, role in chosen.items()]
