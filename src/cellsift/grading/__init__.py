"""From a lot's estimates and safety findings to a route, a grade and a class for every cell.

`graded_lot.py` is the way in. `routes.py` has the only rules that assign a route, and `columns.py` declares cells.csv.
"""
