"""Sizing limits so that they hold under the AC power flow with every site at its extreme."""
