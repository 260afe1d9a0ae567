"""The ratings that a script states. OpenDSS cannot tell them from its defaults, and drops some in silence."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from feeders.errors import FeederError
from feeders.readers.opendss.language.syntax import Argument

RATED = ("line", "linecode", "transformer", "autotrans", "xfmrcode")
_RATINGS = ("normamps", "normhkva")
_CODES = ("linecode", "xfmrcode")
_SIZES = ("kva", "kvas", "geometry", "wires", *_CODES)


@dataclass(frozen=True)
class Rating:
    """`key` is normamps or normhkva. A rating that is not the element's `own` is that of its code, or of a like=."""

    key: str
    value: float
    origin: str
    is_own: bool = True


class Ratings:
    """`stated` holds the last rating that each element was given, under its label."""

    def __init__(self) -> None:
        self.stated: dict[str, Rating] = {}

    def take(self, kind: str, name: str, arguments: Sequence[Argument], origin: str, is_new: bool) -> None:
        """Another size or conductor outdates a rating, unless the element's own definition states both."""
        label = f"{kind}.{name.lower()}"
        is_outdated = not is_new
        for argument in arguments:
            earlier = self.stated.get(label)
            if earlier and argument.name in _SIZES and (is_outdated or not earlier.is_own):
                del self.stated[label]
            if argument.name == "like" or argument.name in _CODES:
                copied = f"{kind if argument.name == 'like' else argument.name}.{argument.value.lower()}"
                if copied in self.stated:
                    self.stated[label] = replace(self.stated[copied], is_own=False)
            elif argument.name in _RATINGS and not _is_derived(argument, earlier):
                with suppress(FeederError):  # a formula that only OpenDSS can work out
                    self.stated[label] = Rating(argument.name, argument.number(), origin)
                    is_outdated = False


def _is_derived(argument: Argument, earlier: Rating | None) -> bool:
    """A saved circuit states a transformer's amps after its kVA, from which they follow."""
    return argument.name == "normamps" and earlier is not None and earlier.key == "normhkva" and earlier.is_own
