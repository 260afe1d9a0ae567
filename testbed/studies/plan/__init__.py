"""Build or flex: a costed plan for a feeder over the years."""
