"""PV power from a weather file."""
