"""The readings of many meters from one file, each by the rules of a single profile."""
