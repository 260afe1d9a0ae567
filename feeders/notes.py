"""Kinds of note on how an input was read. A plain text is one that could change a study's answer."""

TAKE_CARE = "Take care"  # opens a note that our solution differs from that of the network's own tool, or is unchecked


class Routine(str):
    """A note that only confirms or records, so that a verdict may fold it away. Added to, it is plain text again."""
