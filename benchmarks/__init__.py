"""Timings of the testbed against its peers, on the same work and with the answers checked equal."""
