from stock_helpers import judged_once  # noqa: F401
