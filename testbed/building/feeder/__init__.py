"""The scenario's feeder: read, changed, given its bands and profiles, and with its sites placed on it."""
