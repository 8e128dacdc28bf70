import numpy as np
import pytest

from cellsift.signals.voltages import held_voltages_v


@pytest.mark.parametrize(
    ("time_s", "expected_v"),
    [
        (np.arange(8.0), [1]),  # five rows make a stretch, and the last three join it
        (np.arange(10.0), [1, 6]),
        (np.array([0.0, 1, 2, 3, 4, 5, 6, 7, 8, 100]), [1, 6]),  # a gap makes none by itself
        (np.r_[np.arange(0, 5, 0.5), np.arange(5.0, 15)], [1, 11, 16]),  # rows that come faster make no shorter one
    ],
)
def test_a_stretch_lasts_its_time_however_the_rows_are_spaced(time_s: np.ndarray, expected_v: list[float]) -> None:
    voltage_v = np.arange(1.0, len(time_s) + 1)[:, None]
    assert held_voltages_v(time_s, voltage_v, 5.0, np.fmin)[:, 0].tolist() == expected_v


def test_two_readings_in_a_short_log_hold_no_voltage() -> None:
    voltage_v = np.array([[4.6], [np.nan], [np.nan], [4.6]])
    assert np.isnan(held_voltages_v(np.arange(4.0), voltage_v, 300.0, np.fmin)).all()
