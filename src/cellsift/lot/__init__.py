"""From files to a lot: every cell, its tests, and what is known about it."""
