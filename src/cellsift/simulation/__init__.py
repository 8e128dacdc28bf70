"""Lots of simulated cells, whose true capacities are known. `benches` runs each fast test on the `circuit` model."""
