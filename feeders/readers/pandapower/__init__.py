"""Networks that are in pandapower's own form already: its files, its examples and SimBench."""
