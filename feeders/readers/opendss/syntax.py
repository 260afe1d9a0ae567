"""Lines of a script to names and values, and back, by the rules of OpenDSS's own parser."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from feeders.errors import FeederError

_CLOSING = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
_QUOTED = r""" "[^"]*"? | '[^']*'? | \[[^]]*\]? | \([^)]*\)? | \{[^}]*\}? """
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
_TOKEN = rf"(?>{_QUOTED}|{_BARE})"
_ARGUMENT = re.compile(rf"(?:({_TOKEN})[ \t]*=[ \t]*)?({_TOKEN})[ \t]*[,=]?[ \t]*", re.VERBOSE)
_NEEDS_NO_QUOTES = re.compile(rf"""(?!["'\[({{]){_BARE}""")
_VARIABLE = re.compile(r"""(?<![^ \t,=|"'\[({])@[^ \t,=|.^"'\])}]+""")


class Argument(NamedTuple):
    """`name=value`. The name is empty where position gives it. `quote` matters: a quoted number is a formula."""

    name: str
    value: str
    quote: str = ""

    def __str__(self) -> str:
        value = self.value
        if self.quote or not _NEEDS_NO_QUOTES.fullmatch(value):
            usable = [mark for mark in (self.quote, *_CLOSING) if mark and _CLOSING[mark] not in value]
            if not usable:
                raise FeederError(f"{value[:40]!r} holds every kind of closing bracket and quote; take one out")
            value = usable[0] + value + _CLOSING[usable[0]]
        return f"{self.name}={value}" if self.name else value


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor in a block comment, with their numbers."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" \t")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(line: str) -> list[Argument]:
    """The arguments before any comment. Two commas in a row have an empty one between them."""
    line = line.strip(" \t")
    arguments, at = [], 0
    while at < len(line) and not line.startswith(("!", "//"), at):
        found = _ARGUMENT.match(line, at)
        assert found  # every part of the pattern may be empty
        name, value = found.groups("")
        quote = value[0] if value[:1] in _CLOSING else ""
        arguments.append(Argument(_unquoted(name), _unquoted(value) if quote else value, quote))
        at = found.end()
    return arguments


def with_variables(argument: Argument, variables: Mapping[str, Argument]) -> Argument:
    """The argument with each `@name` that `var` has defined replaced by its value."""
    if "@" not in argument.value:
        return argument
    if whole := variables.get(argument.value.lower()):
        return Argument(argument.name, whole.value, argument.quote or whole.quote)

    def value_of(found: re.Match[str]) -> str:
        return variables[found[0].lower()].value if found[0].lower() in variables else found[0]

    return argument._replace(value=_VARIABLE.sub(value_of, argument.value))


def _unquoted(token: str) -> str:
    return token[1:].removesuffix(_CLOSING[token[0]]) if token[:1] in _CLOSING else token
