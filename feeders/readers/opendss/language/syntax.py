"""Lines of a script to names and values, and back, by the rules of OpenDSS's own parser."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from feeders.errors import FeederError

_CLOSING = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
_QUOTED = r"""(?>"[^"]*"?|'[^']*'?|\[[^]]*\]?|\([^)]*\)?|\{[^}]*\}?)"""
_BARE = r"""(?!["'\[({])(?:[^ \t,=!/]++|/(?!/))*+"""
_GAP = r"[ \t]*+"
_ARGUMENT = re.compile(
    rf"(?:!|//).*|({_QUOTED}|{_BARE}){_GAP}=(?:{_GAP}({_QUOTED})|{_GAP}({_BARE}){_GAP})[,=]?{_GAP}"
    rf"|(?=.)({_QUOTED}|{_BARE}){_GAP},?{_GAP}"
)
_NEEDS_NO_QUOTES = re.compile(_BARE)
_PADDING = "".join(map(chr, range(33))) + "\xa0\ufeff"  # some exporters end a line with a null

_VARIABLE = re.compile(r"""(?<![^ \t,=|."'\[({])@[^ \t,=|.^"'\])}]+""")
_MAX_SUBSTITUTIONS = 1000
_MAX_VARIABLE_LENGTH = 100_000

_OF_TWO: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_OF_ONE: dict[str, Callable[[float], float]] = {"sqr": lambda x: x * x, "sqrt": math.sqrt, "inv": lambda x: 1 / x}


class Argument(NamedTuple):
    """`name=value`. The name is empty where position gives it. `quote` matters: a quoted number is a formula."""

    name: str
    value: str
    quote: str = ""

    def __str__(self) -> str:
        name, value, quote = self
        if quote or not _NEEDS_NO_QUOTES.fullmatch(value):
            mark = next((mark for mark in (quote, *_CLOSING) if mark and _CLOSING[mark] not in value), None)
            if mark is None:
                raise FeederError(f"{value[:40]!r} holds every kind of closing bracket and quote; take one out")
            value = mark + value + _CLOSING[mark]
        return f"{name}={value}" if name else value

    def number(self) -> float:
        """The value as a number, or as arithmetic in reverse Polish notation, such as `(24 4 *)`."""
        stack: list[float] = []
        try:
            for word in self.value.lower().replace(",", " ").split():
                if word in _OF_TWO:
                    stack[-2:] = [_OF_TWO[word](stack[-2], stack[-1])]
                else:
                    stack.append(_OF_ONE[word](stack.pop()) if word in _OF_ONE else float(word))
            if math.isfinite(stack[-1]):
                return stack[-1]
        except (ArithmeticError, IndexError, ValueError):
            pass
        raise FeederError(f"{str(self)[:40]} is not a plain number; write the number in its place")

    def is_yes(self) -> bool:
        return self.value.lower().startswith(("y", "t"))


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments, with their numbers."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(_PADDING)
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(line: str) -> list[Argument]:
    """The arguments before any comment. Two commas in a row have an empty one between them."""
    arguments = []
    for found in _ARGUMENT.finditer(line.strip(" \t")):
        if found.lastindex is None:
            break
        name, value = found[1] or "", found[found.lastindex]
        if name[:1] in _CLOSING:
            name = _unquoted(name)
        quoted = value[:1] in _CLOSING
        arguments.append(Argument(name, _unquoted(value), value[0]) if quoted else Argument(name, value))
    return arguments


def _unquoted(token: str) -> str:
    return token[1:].removesuffix(_CLOSING[token[0]])


class Variables:
    """What `var @name=value` has defined. A variable inside another's formula is looked up at each use."""

    def __init__(self) -> None:
        self._values: dict[str, Argument] = {}

    def define(self, argument: Argument) -> None:
        if not argument.name.startswith("@") or len(argument.value) > _MAX_VARIABLE_LENGTH:
            raise FeederError(f"{str(argument)[:40]} is not a variable with a short value; write var @name=value")
        self._values[argument.name.lower()] = self._values.get(argument.value.lower(), argument)

    def fill(self, argument: Argument, done: Iterator[int] | None = None) -> Argument:
        """The argument with each variable replaced by its value."""
        if "@" not in argument.value:
            return argument
        substitutions = done or count()

        def value_of(name: str) -> Argument:
            if name.lower() not in self._values:
                if name.lower().startswith(("@last", "@result")):
                    raise FeederError(f"{name} is a result of running the script; write the value in its place")
                return Argument("", name)
            if next(substitutions) > _MAX_SUBSTITUTIONS:
                raise RecursionError
            return self.fill(self._values[name.lower()], substitutions)._replace(name="")

        def text_of(found: re.Match[str]) -> str:
            inner = value_of(found[0])
            return str(inner) if " " in inner.value and argument.quote else inner.value

        try:
            if _VARIABLE.fullmatch(argument.value):
                whole = value_of(argument.value)
                return Argument(argument.name, whole.value, whole.quote or argument.quote)
            return argument._replace(value=_VARIABLE.sub(text_of, argument.value))
        except RecursionError:
            raise FeederError("the variables refer to each other in a loop, or too often; write the values") from None
