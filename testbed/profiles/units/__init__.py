"""Units: the known ones, where a file states them, and what follows if it does not."""
