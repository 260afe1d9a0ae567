"""`testbed validate`: a model against measured voltages, and the errors that would explain the difference."""
