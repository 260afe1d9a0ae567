"""A feeder whose loads follow its meters, and add up to what was measured at its head."""
