"""Bad input, and how its faults are gathered into one message."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class InputError(Exception):
    """Input that cannot be used. Each of `faults` names a field and says what to do; `source` is the file."""

    def __init__(self, *faults: str, source: str = "") -> None:
        super().__init__(*faults)
        self.faults, self.source = list(dict.fromkeys(faults)), source

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return f"{self.source}: {self.faults[0]}" if self.source else self.faults[0]
        lines = "".join(f"\n  {fault}" for fault in self.faults)
        return f"{self.source or 'the input'} has {len(self.faults)} faults:{lines}"


class Faults:
    """Collects faults so that the user can mend them all at once."""

    def __init__(self, source: str, *also: type[Exception]) -> None:
        self._source, self._also = source, also
        self._found: list[str] = []

    @contextmanager
    def at(self, field: str) -> Iterator[None]:
        """Note bad input in the block against `field`, and go on after the block."""
        try:
            yield
        except InputError as error:
            self._found += [f"{field}: {InputError(fault, source=error.source)}" for fault in error.faults]
        except self._also as error:
            self._found.append(f"{field}: {error}")

    @property
    def found(self) -> bool:
        return bool(self._found)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found, source=self._source)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A remedy for a word that is not among `choices`."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word.lower()
    longer = [choice for choice in by_lower if choice.startswith(f"{word}_")]  # a forgotten unit
    if close := longer[:1] or difflib.get_close_matches(word, by_lower, n=1):
        return f'did you mean "{by_lower[close[0]]}"?'
    return f"choose from {listed(list(by_lower.values()), 30)}"


def listed(items: Sequence[object], most: int) -> str:
    """The first few, for a message."""
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)
