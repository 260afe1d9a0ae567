"""A result's notes as its verdict gives them: in full where they could change the answer, and else in one line."""

from __future__ import annotations

from testbed.report.words import counted
from testbed.results.data import ResultData

_MOST_SHOWN = 8


def notes_in_brief(result: ResultData) -> list[str]:
    """An earlier release did not tell routine notes apart, so all of its notes count."""
    notes, routine = result.summary["notes"], set(result.summary.get("routine_notes", ()))
    telling = [note for note in notes if note not in routine]
    folded = []
    if len(telling) > _MOST_SHOWN:
        folded.append(counted(len(telling) - _MOST_SHOWN, "more note"))
    if routine:
        folded.append(f"{counted(len(notes) - len(telling), 'routine note')} on how the input was read")
    lines = telling[:_MOST_SHOWN]
    if folded:
        lines.append(f"The report ends with {', and '.join(folded)}.")
    return lines
