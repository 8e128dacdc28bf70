"""From estimates and flags to a route, a grade and a class for every cell."""
