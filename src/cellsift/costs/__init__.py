"""Time, money and carbon of testing and recycling, from the inputs of one scenario.

Throughout this package, `soh` is a fraction, and `values` holds a scenario's numbers by key, such as `cell.mass`.
`scenarios/nmc.toml` gives the unit and the source of each.
"""
