"""The parts of the report, as tables and sentences."""
