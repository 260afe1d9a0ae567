"""Kinds of note on how an input was read. A plain text is one that could change a study's answer."""

TAKE_CARE = "Take care"  # opens a note that our solution differs from that of the network's own tool, or is unchecked


class Routine(str):
    """A note that is only for the record, which a verdict may hide. Concatenation makes it a plain `str` again."""
