"""Running a study from Python: whole or a step at a time, and the `Result` that it gives."""
