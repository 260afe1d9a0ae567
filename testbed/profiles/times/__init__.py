"""From what a file says of time to the interval that each of its values covers."""
