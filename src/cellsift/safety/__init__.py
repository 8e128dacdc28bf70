"""The safety checks. Each is one module, from the evidence in a table or a log to its flag.

A module names its check `CHECK`, and needs no other registration than its flag in `core/flags.py`.
`evidence.py` says what a check consists of, and `checking.py` runs them all.
"""
