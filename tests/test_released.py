from helpers import ROOT
from released import offered


def test_all_that_was_released_is_still_offered(tmp_path):
    """Lines may be added to `released.txt`, and never taken away."""
    released = (ROOT / "tests" / "frozen" / "released.txt").read_text(encoding="utf-8").splitlines()
    assert len(released) > 1000
    assert sorted(set(released) - offered(tmp_path)) == []
