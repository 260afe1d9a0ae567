"""The assignments of a MATPOWER case file, worked out without executing it.

Understood: ``mpc.FIELD = number, text or [matrix]``, ``name = expression`` and
``mpc.FIELD(rows, columns) = expression``, with arithmetic, a few functions and MATPOWER's column names.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from feeders.errors import FeederError

# What each of MATPOWER's idx_ functions returns, in order.
_INDEXES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_PIECE = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[%#].*|\.\.\..*\n?|[][(){};,\n]|[^][(){};,\n'"%#.]+|.""")
_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*(?:\.\w+)?|\.[*/^]|\S")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.M | re.S)

Values = dict[str, np.ndarray]


def case_fields(text: str) -> Values:
    """The numeric fields of the case, and its `bus_name`, after all of the file's statements."""
    values: Values = {"pi": np.array([[np.pi]]), "Inf": np.array([[np.inf]])}
    case = "mpc"
    for line, statement in _statements(text):
        if header := re.fullmatch(r"function\s+(?:\[?\s*(\w+)\s*\]?|\[[\w\s,]+\])\s*=\s*\w+\s*(\(.*\))?", statement):
            case = header[1] or ""  # version 1 returns each matrix by its own name
        elif statement == "return":
            break
        elif statement not in ("end", "endfunction"):
            try:
                with np.errstate(all="ignore"):
                    _assign(statement, line, values)
            except FeederError:
                raise
            except (ValueError, LookupError, RecursionError) as error:
                raise FeederError(
                    f"line {line}: {' '.join(statement.split())[:70]!r} is not understood, and the file is never "
                    "executed; load the case in MATPOWER and write it out with savecase"
                ) from error
    if not case:  # the function's other variables are no part of the case
        return {name: values[name] for name in ("baseMVA", "bus", "gen", "branch") if name in values}
    prefix = f"{case}."
    return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, free of comments. A form feed stands for a continued line."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    line, start, depth = 1, 1, 0
    parts: list[str] = []
    for piece in _PIECE.findall(text + "\n\n"):
        if piece in (";", ",", "\n") and depth == 0:
            if statement := "".join(parts).strip():
                yield start, statement
            parts, start = [], line + (piece == "\n")
        elif piece[0] not in "%#":
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            parts.append("\f" if piece.startswith("...") else piece)
        line += piece.endswith("\n")
    if depth:
        raise FeederError(f"line {start}: the brackets of this statement do not match; close them")


def _assign(statement: str, line: int, values: Values) -> None:
    if statement == "define_constants":
        for names, numbers in _INDEXES.values():
            values.update({name: np.array([[n]], float) for name, n in zip(names.split(), numbers, strict=False)})
        return
    target, source = (side.strip() for side in statement.split("=", 1))
    if source in _INDEXES:
        pairs = zip(re.findall(r"\w+|~", target), _INDEXES[source][1], strict=False)
        values.update({name: np.array([[n]], float) for name, n in pairs})
    elif not re.fullmatch(r"[A-Za-z][\w.]*", target):
        left = _Expression(target, values)
        matrix = values[left.take()]
        cells = left.cells(matrix)
        left.take("")
        matrix[cells] = _Expression(source, values).value()
    elif re.fullmatch(r"""'[^']*'|"[^"]*"|\{.*\}""", source, re.S):
        if target.endswith(".bus_name"):
            values[target] = np.array([name.replace("''", "'") for name in re.findall(r"'((?:[^']|'')*)'", source)])
        else:
            values.pop(target, None)
    elif re.fullmatch(r"\[[^][]*\]", source):
        values[target] = _matrix(source[1:-1], target, line, values)
    else:
        values[target] = _Expression(source, values).value().copy()


def _matrix(body: str, name: str, line: int, values: Values) -> np.ndarray:
    rows: list[list[float]] = []
    for text in body.split("\n"):
        for cells in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
            try:
                rows.append([_cell(cell, values) for cell in cells])
            except (ValueError, LookupError):
                raise FeederError(f"line {line}: {name} holds something that is not a number; correct it") from None
            if len(cells) != len(rows[0]):
                raise FeederError(
                    f"line {line}: this row of {name} has {len(cells)} values and the first has {len(rows[0])}; "
                    "give every row the same columns, with decimal points"
                )
        line += 1 + text.count("\f")
    return np.array(rows, ndmin=2)


def _cell(text: str, values: Values) -> float:
    try:
        return float(text)
    except ValueError:
        return _Expression(text, values).value().item()


class _Expression:
    """Recursive descent with MATLAB's precedence. Every value is a two-dimensional array."""

    def __init__(self, text: str, values: Values) -> None:
        self._tokens, self._values = ["", *reversed(_TOKEN.findall(text))], values

    def take(self, expected: str | None = None) -> str:
        token = self._tokens.pop()
        if expected not in (None, token):
            raise ValueError(token)
        return token

    def value(self) -> np.ndarray:
        result = self._sum()
        self.take("")
        return result

    def cells(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        axes = []
        for opening, size in zip("(,", matrix.shape, strict=True):
            self.take(opening)
            if self._accept(":"):
                axes.append(np.arange(size))
                continue
            numbers = self._sum().ravel()
            if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
                raise IndexError(numbers)
            axes.append(numbers.astype(int) - 1)
        self.take(")")
        return np.ix_(*axes)

    def _accept(self, *tokens: str) -> str:
        return self.take() if self._tokens[-1] in tokens else ""

    def _sum(self) -> np.ndarray:
        result = self._product()
        while operator := self._accept("+", "-"):
            result = _combine(result, operator, self._product())
        return result

    def _product(self) -> np.ndarray:
        result = self._power()
        while operator := self._accept("*", "/", ".*", "./"):
            result = _combine(result, operator, self._power())
        return result

    def _power(self) -> np.ndarray:
        if sign := self._accept("+", "-"):
            return -self._power() if sign == "-" else self._power()
        result = self._atom()
        while operator := self._accept("^", ".^"):
            sign = self._accept("+", "-")
            result = _combine(result, operator, -self._atom() if sign == "-" else self._atom())
        return result

    def _atom(self) -> np.ndarray:
        token = self.take()
        if token == "(":
            result = self._sum()
            self.take(")")
            return result
        if token == "[":
            items = []
            while not self._accept("]"):
                items.append(self._atom().item())
                self._accept(",")
            return np.array([items])
        if token in self._values:
            value = self._values[token].astype(float, copy=False)
            return value[self.cells(value)] if self._tokens[-1] == "(" else value
        if token in _FUNCTIONS and self._tokens[-1] == "(":
            return _FUNCTIONS[token](self._atom())
        return np.array([[float(token)]])


def _combine(left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
    one_left, one_right = left.size == 1, right.size == 1
    is_elementwise = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
    if not is_elementwise.get(operator, one_left or one_right or left.shape == right.shape):
        raise ValueError("matrix algebra")
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
    return operations[operator[-1]](left, right)
