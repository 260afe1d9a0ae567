"""A result's limits in the formats that utilities send to sites."""
