"""The safety checks. `evidence.py` says what one consists of, and `checking.py` lists and runs them."""
