"""What a planner should know about the reading of a script."""

from __future__ import annotations

from collections import Counter

from feeders.notes import Routine

_ONLY_RECORD = {"energymeter", "monitor", "sensor"}


class Notes:
    """Each remark once, with the first place that it applies to. `origin` is the line being read."""

    def __init__(self) -> None:
        self.origin = ""
        self.left_out: Counter[str] = Counter()
        self._places: dict[str, list[str]] = {}

    def add(self, remark: str, origin: str = "") -> None:
        self._places.setdefault(remark, []).append(origin or self.origin)

    def sentences(self) -> tuple[str, ...]:
        left_out = ", ".join(f"{count} {kind}" for kind, count in self.left_out.items())
        kind_of_note = Routine if self.left_out.keys() <= _ONLY_RECORD else str
        sentences: list[str] = [kind_of_note(f"Left out: {left_out}.")] if left_out else []
        for remark, (first, *others) in self._places.items():
            more = f" and {len(others)} more" if others else ""
            sentences.append(f"{first}{more}: {remark}.")
        return tuple(sentences)
