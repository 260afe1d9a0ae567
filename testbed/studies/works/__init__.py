"""The search for the cheapest works that keep a feeder within its bounds. `plan` and `connect` share it."""
