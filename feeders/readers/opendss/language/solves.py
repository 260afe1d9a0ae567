"""What is lost when a script's Solve commands are dropped.

A solve leaves taps and capacitors where their controls put them. That matters only if the script goes on.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from feeders.readers.opendss.language.notes import Notes

CONTROLS_OFF = re.compile(r"set controlmode=\W?o.*", re.IGNORECASE)
_CONTROL = r"\W?(reg|cap)control\."
_STOPS_A_CONTROL = re.compile(
    rf"disable {_CONTROL}.*|(batch)?edit {_CONTROL}[^=]* (enabled=\W?[nf]\w*|maxtapchange=\W?0)\W?", re.IGNORECASE
)
_SETS_A_POSITION = re.compile(r"(?!new ).* (taps?|tapnum|states)=|(open|close) \W?capacitor\.")
_CHANGES_NOTHING = re.compile(r"set (max|tolerance|voltagebases|algorithm)|calcvoltagebases|setkvbase|makebuslist")


def superseded(commands: Sequence[str], origins: Sequence[str], solved_at: int, notes: Notes) -> set[int]:
    """The commands to leave out of a circuit with controls, which first act before command `solved_at`.

    To stop the controls after a solve is to hold them where it left them. Without the solve, they would be held at
    the starting taps, so they stay on and find that position again. Positions that the script sets are respected.
    """
    later = [at for at in range(solved_at, len(commands)) if not _CHANGES_NOTHING.match(commands[at])]
    stops = [at for at in later if CONTROLS_OFF.fullmatch(commands[at]) or _STOPS_A_CONTROL.fullmatch(commands[at])]
    changes = sorted(set(later) - set(stops))

    if stops and any(_SETS_A_POSITION.match(commands[at]) for at in changes):
        notes.add(
            "the script stops its controls after a solve, which is not repeated here: a tap or capacitor that it does "
            "not set itself is at its starting position, and not where that solve left it",
            origins[stops[0]],
        )
        return set()
    if stops:
        notes.add(
            "the script stops its controls after a solve, which is not repeated here: they stay on, and settle on the "
            'circuit as it stands at the end. To hold them there, set controls = "frozen"',
            origins[stops[0]],
        )
    elif changes:
        notes.add(
            "the circuit is changed after a solve, and is read as it stands at the end; its controls may rest "
            "elsewhere in their bands than in OpenDSS",
            origins[changes[0]],
        )
    return set(stops)
