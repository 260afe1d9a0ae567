"""Series from a scenario's numbers, daily patterns and files, on the study's steps."""

from testbed.profiles.series import SeriesReader

__all__ = ["SeriesReader"]
