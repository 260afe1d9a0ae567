"""Studies that answer a planner's question with many runs."""
