"""Lots of simulated cells, whose true capacities are known."""
