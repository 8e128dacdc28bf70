"""The impedance sweep, after Rashid et al. (2023). Every spectrum is first put on one grid of frequencies.

Thresholds without a source are our own choice, for the reason beside each.
"""

import hashlib
from itertools import pairwise

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Indices, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import Record, Spectrum
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.core.wording import some
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, matrix
from cellsift.fast_tests.schedule import EMPTYING_RATE, FULL_REST_S, Choices, Rating, Schedule, rest

GRID_HZ = 10 ** (np.arange(50, -31, -1) / 10)  # ten a decade, 100 kHz to 1 mHz
KILOHERTZ_INDEX = 20  # in the grid; above 1 kHz a spectrum shows the fixture more than the cell
HALF_DECADE = 5  # grid points from one feature to the next; closer ones say nearly the same
MIN_FREQUENCIES, MIN_FREQUENCY_RATIO = 6, 9  # less than about a decade shows no arc
GRID_MARGIN_DECADES = 0.03  # a sweep that ends this near to a grid point has reached it
MIN_BANDWIDTH_DECADES, BANDWIDTH_FRACTION = 0.2, 0.45  # of the distance to the fourth nearest point: a cubic needs four
RESIDUAL_TIMES_MEDIAN = 1.7  # the Kramers–Kronig limit follows the lot's median residual, since benches differ in noise
RESIDUAL_LIMIT_RANGE_PCT = (0.35, 1.5)  # but stays within this range; good spectra leave about 0.2%
MIN_SPECTRA_FOR_MEDIAN, SMALL_LOT_LIMIT_PCT = 8, 0.6  # fewer spectra give no sure median, and get this fixed limit
LINEAR_FRACTION = 0.15  # of the median rise of Re Z: smaller values are mostly noise, so their logarithm is not taken
SOC_MARGIN_PCT = 5.0  # further from the references' conditions, impedance differs too much
TEMPERATURE_BIN_C, SOC_BIN_PCT = 5, 10  # spectra within one bin can be ranked against each other
SWEEP = {"highest_hz": 10_000.0, "lowest_hz": 0.01, "points_per_decade": 10.0}  # as in Rashid et al. (2023)
SOC_PCT = 50  # the middle one of their states of charge
PERIODS_PER_POINT, SETTLING_S = 2, 0.3  # what a typical instrument spends at each frequency

RC_PAIRS_PER_DECADE = 3  # our own choice: enough for any smooth arc, and too few to fit noise

POINT_COLUMNS = [f"f{point}_{part}" for point in range(1, 8) for part in ("hz", "real_ohm", "imag_ohm")]
MAX_FLANK_HEIGHT = 0.7  # of the peak; our own choice: higher up, the peak's flat top would pass for F6


class _Recipe(Section):
    highest_hz: Positive
    lowest_hz: Positive
    unit_ohm: Positive  # features are linear in impedance below this, and logarithmic above
    inconsistent_pct: Positive  # the limit of the Kramers–Kronig residual
    points_per_decade: Positive


class ImpedanceTest(base.FastTest):
    """Reads one cell's spectrum.

    Its feature matrices for `auto` are "arcs" (the spectrum without what contacts and leads add), "rises" (the rise
    of the real part in each half decade) and "both" (those rises and the capacitive parts). Each also holds
    temperature and state of charge.
    """

    name = "impedance"
    recipe_type = _Recipe
    version = 1
    precedence = 20
    method = (
        "Impedance: the spectrum from 1 kHz down, less what contacts and leads add, with a linear "
        "Kramers–Kronig check. The points F1 to F7 are those of M. Rashid et al., Data in Brief 48, 109157, 2023."
    )

    def schedule(self, rating: Rating, choices: Choices) -> Schedule:
        sweep, soc_pct = choices.recipe or SWEEP, choices.soc_pct or SOC_PCT
        note = (
            f"Sweep the rested cell from {sweep['highest_hz']:,g} Hz down to {sweep['lowest_hz']:g} Hz, with "
            f"{sweep['points_per_decade']:.0f} points in each decade. Use four wires, and at most 10 mV a cell."
        )
        charge = rating.passing(f"put in {soc_pct:g}%", EMPTYING_RATE, soc_pct / 100)
        return Schedule((*rating.emptying(), charge, rest(FULL_REST_S)) * choices.preparation, (), notes=(note,))

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if not isinstance(record, Spectrum):
            return None
        order = np.argsort(-record.frequency_hz, kind="stable")
        sweep = record.frequency_hz[order], record.z_real_ohm[order], record.z_imag_ohm[order]
        distinct_hz = np.unique(record.frequency_hz)
        if len(distinct_hz) < MIN_FREQUENCIES or distinct_hz[-1] < MIN_FREQUENCY_RATIO * distinct_hz[0]:
            cause = "its spectrum is too short: it needs {minimum} frequencies over a decade"
            raise InputError("spectrum-too-short", cause, "If it is cut off, export it again", minimum=MIN_FREQUENCIES)
        real_ohm, imag_ohm = _on_grid(*sweep)
        return base.single_row(
            cell_id=record.labels.cell_id,
            temperature_c=record.labels.temperature_c,
            soc_pct=record.labels.soc_pct,
            kramers_kronig_pct=kramers_kronig_pct(*sweep),
            points_per_decade=(len(distinct_hz) - 1) / np.log10(distinct_hz[-1] / distinct_hz[0]),
            fingerprint=hashlib.sha256(np.concatenate(sweep).tobytes()).hexdigest()[:16],
            real_ohm=real_ohm,
            imag_ohm=imag_ohm,
            points=seven_points(*sweep),
        )

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        real_ohm = matrix(measurements, "real_ohm")
        common = np.flatnonzero(np.isfinite(real_ohm).mean(axis=0) >= 0.5)
        common = common if len(common) > HALF_DECADE else np.flatnonzero(np.isfinite(real_ohm).any(axis=0))
        if len(common) <= HALF_DECADE:
            cause = "the spectra lie outside 1 mHz to 100 kHz"
            raise InputError("frequencies-out-of-range", cause, "Check the unit of their frequencies")
        top = max(KILOHERTZ_INDEX, common[0]) if common[-1] >= KILOHERTZ_INDEX + 2 * HALF_DECADE else common[0]
        used = np.arange(top, common[-1] + 1, HALF_DECADE)
        rise_ohm = base.finite_median(np.abs(np.diff(real_ohm[:, used], axis=1)).ravel())
        residuals_pct = floats(measurements, "kramers_kronig_pct")
        limit_pct = float(np.clip(RESIDUAL_TIMES_MEDIAN * np.median(residuals_pct), *RESIDUAL_LIMIT_RANGE_PCT))
        return {
            "inconsistent_pct": limit_pct if len(measurements) >= MIN_SPECTRA_FOR_MEDIAN else SMALL_LOT_LIMIT_PCT,
            "points_per_decade": round(float(np.median(floats(measurements, "points_per_decade"))), 2),
            "highest_hz": float(f"{GRID_HZ[top]:.4g}"),
            "lowest_hz": float(f"{GRID_HZ[used[-1]]:.4g}"),
            "unit_ohm": LINEAR_FRACTION * (rise_ohm or 1e-3),
        }

    def in_words(self, recipe: Recipe) -> str:
        return f"{recipe['highest_hz']:,g} Hz down to {recipe['lowest_hz']:g} Hz"

    def select(self, measurements: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        return base.at_soc(measurements, settings.soc, "spectrum")

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        used = _used_points(recipe)
        real_ohm, imag_ohm = (matrix(measurements, name)[:, used] for name in ("real_ohm", "imag_ohm"))
        # A contact adds a constant to the real part. A lead adds to the imaginary part in proportion to frequency.
        polarisation_ohm, rises_ohm = real_ohm[:, 1:] - real_ohm[:, :1], np.diff(real_ohm, axis=1)
        capacitive_ohm = (imag_ohm[:, :1] * GRID_HZ[used] / GRID_HZ[used[0]] - imag_ohm)[:, 1:]
        # arcsinh acts like a logarithm, but also takes the zero and negative values that noise causes.
        log_rises, log_capacitive = (np.arcsinh(ohm / recipe["unit_ohm"]) for ohm in (rises_ohm, capacitive_ohm))
        temperature_c, soc_pct = floats(measurements, "temperature_c"), floats(measurements, "soc_pct")
        conditions = np.column_stack((1000 / (temperature_c + 273.15), np.sqrt(np.maximum(soc_pct, 0))))
        flags = {
            Flag.INCONSISTENT_SPECTRUM: floats(measurements, "kramers_kronig_pct") > recipe["inconsistent_pct"],
            Flag.DUPLICATE_SPECTRUM: measurements["fingerprint"].is_duplicated().to_numpy(),
            Flag.SHORT_SWEEP: np.asarray(np.isnan(real_ohm).any(axis=1)),
        }
        # A duplicate is nonconforming only if it appears under several cells: then it may be another cell's.
        shared = measurements.select(pl.col("cell_id").n_unique().over("fingerprint") > 1).to_series().to_numpy()
        points = matrix(measurements, "points")
        table = measurements.select(*base.CELL_COLUMNS, "temperature_c", "soc_pct").with_columns(
            *map(nullable, POINT_COLUMNS, points.T),
            measurements["kramers_kronig_pct"].round(4),
            nullable("resistance_mohm", 1000 * real_ohm[:, 0]),
            pl.lit(None, pl.Float64).alias("ocv_v"),
            base.flag_column(flags),
        )
        cause = "failed the Kramers–Kronig check: the cell drifted, or the signal is noisy"
        warnings = base.flag_warnings(measurements, "sweep", flags, {Flag.INCONSISTENT_SPECTRUM: cause})
        # Fewer frequencies average out less noise. We assume that noise causes half of the squared error.
        sparseness = np.maximum(recipe["points_per_decade"] / floats(measurements, "points_per_decade").round(2), 1)
        # Surface films widen the first arc. So its width, against the median under like conditions, ranks the cells.
        alike = (pl.col("temperature_c") / TEMPERATURE_BIN_C).round(), (pl.col("soc_pct") / SOC_BIN_PCT).round()
        width = nullable("health", np.fmax.reduce(polarisation_ohm[:, :4], axis=1, initial=np.nan))
        health = measurements.with_columns(width).select(pl.col("health") / -pl.median("health").over(alike).abs())
        paper = np.column_stack((np.log(points[:, ::3]), points[:, 1::3], points[:, 2::3], temperature_c, soc_pct))
        return Features(
            table=table,
            inputs={
                PAPER: paper,
                "arcs": np.column_stack((polarisation_ohm, capacitive_ohm, conditions)),
                "rises": np.column_stack((log_rises, conditions)),
                "both": np.column_stack((log_rises, log_capacitive, conditions)),
            },
            paper_names=[*POINT_COLUMNS[::3], *POINT_COLUMNS[1::3], *POINT_COLUMNS[2::3], "temperature_c", "soc_pct"],
            health_indicator=floats(health, "health"),
            usable=np.asarray(np.isfinite(rises_ohm).any(axis=1)),
            nonconforming=flags[Flag.INCONSISTENT_SPECTRUM] | shared,
            duration_s=sweep_seconds(np.isfinite(matrix(measurements, "real_ohm"))),
            conditions={**base.temperature_condition(measurements), "soc_pct": (soc_pct, SOC_MARGIN_PCT)},
            interval_factor=np.sqrt((1 + sparseness) / 2),
            warnings=(*warnings, *_duplicate_warnings(measurements)),
        )

    def input_names(self, recipe: Recipe) -> base.InputNames:
        hertz = [f"{float(f'{hz:.3g}'):g}" for hz in GRID_HZ[_used_points(recipe)]]
        polarisation = [f"real_{hz}hz_less_{hertz[0]}hz_ohm" for hz in hertz[1:]]
        rises = [f"asinh_real_rise_{high}_to_{low}hz_ratio" for high, low in pairwise(hertz)]
        conditions = ["inverse_temperature_1000_per_k", "sqrt_soc_pct"]
        return {
            "arcs": [*polarisation, *(f"capacitive_{hz}hz_ohm" for hz in hertz[1:]), *conditions],
            "rises": [*rises, *conditions],
            "both": [*rises, *(f"asinh_capacitive_{hz}hz_ratio" for hz in hertz[1:]), *conditions],
        }

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        # Spectra compare only under like conditions. Show each cell under the commonest, then nearest 25 °C and 50%.
        distance = (pl.col("temperature_c") - 25).abs().fill_null(0) + (pl.col("soc_pct") - 50).abs().fill_null(0)
        shown = measurements.sort(-pl.len().over("temperature_c", "soc_pct").cast(int), distance, maintain_order=True)
        shown = shown.unique("cell_id", keep="first", maintain_order=True)
        swept = np.isfinite(matrix(shown, "real_ohm")).any(axis=0)
        z_mohm = 1000 * (matrix(shown, "real_ohm") + 1j * matrix(shown, "imag_ohm"))[:, swept]
        ids, hertz, phase_deg = shown["cell_id"].to_list(), GRID_HZ[swept], np.degrees(np.angle(z_mohm))
        arcs_mohm = z_mohm[:, hertz <= recipe["highest_hz"] * 1.01]
        nyquist = Curves("Nyquist plot", "Re Z (mΩ)", "−Im Z (mΩ)", ids, arcs_mohm.real, -arcs_mohm.imag)
        modulus = Curves("Bode plot: modulus", "Frequency (Hz)", "|Z| (mΩ)", ids, hertz, np.abs(z_mohm), log_x=True)
        phase = Curves("Bode plot: phase", "Frequency (Hz)", "Phase (°)", ids, hertz, phase_deg, log_x=True)
        return Findings((nyquist, modulus, phase))


def _used_points(recipe: Recipe) -> Indices:
    """The points of `GRID_HZ` that the features are made from, highest frequency first."""
    top, bottom = (int(np.abs(np.log(GRID_HZ / recipe[end])).argmin()) for end in ("highest_hz", "lowest_hz"))
    return np.arange(top, bottom + 1, HALF_DECADE)


def _on_grid(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> Array:
    """The real and the imaginary part on `GRID_HZ`, as two rows; NaN outside the sweep.

    Each value comes from a locally weighted cubic fit, which suits any spacing of frequencies and smooths noise.
    """
    decades, grid = np.log10(frequency_hz), np.log10(GRID_HZ)
    inside = (grid <= decades.max() + GRID_MARGIN_DECADES) & (grid >= decades.min() - GRID_MARGIN_DECADES)
    offsets = decades - grid[inside, None]
    bandwidth = np.maximum(MIN_BANDWIDTH_DECADES, BANDWIDTH_FRACTION * np.sort(np.abs(offsets), axis=1)[:, 3:4])
    powers = offsets[:, :, None] ** np.arange(4)
    weighted = (powers * (np.exp(-0.5 * (offsets / bandwidth) ** 2) + 1e-12)[:, :, None]).transpose(0, 2, 1)
    smoother = (np.linalg.pinv(weighted @ powers, rcond=1e-13) @ weighted)[:, 0]
    gridded_ohm = np.full((2, len(GRID_HZ)), np.nan)
    gridded_ohm[:, inside] = smoother @ real_ohm, smoother @ imag_ohm
    return gridded_ohm


def sweep_seconds(swept: Mask) -> Array:
    """How long each sweep takes, over the points of `GRID_HZ` that its row marks."""
    return np.asarray(swept @ (PERIODS_PER_POINT / GRID_HZ + SETTLING_S))


def _duplicate_warnings(measurements: Measurements) -> list[Message]:
    """A warning that names the identical spectra: by file, or by cell where a file holds several."""
    name = pl.when(pl.len().over("file") > 1).then("cell_id").otherwise("file")
    duplicates = measurements.select("fingerprint", name=name).filter(pl.col("fingerprint").is_duplicated())
    groups = duplicates.group_by("fingerprint").agg(pl.col("name").sort().str.join(" = "))["name"].sort()
    cause = "{number:#spectrum is/spectra are} identical to another, so a name or a file is wrong: {names}"
    return [Message("duplicate-spectrum", cause, number=len(groups), names=some(groups, 10))] if len(groups) else []


def kramers_kronig_pct(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> float:
    """How far a spectrum is from any that a steady, linear cell could give.

    A chain of RC pairs with fixed time constants, in series with a resistor, an inductor and a capacitor, is fitted
    by least squares. Such a circuit obeys the Kramers–Kronig relations, so drift and noise stay in the residual.

    Parameters
    ----------
    frequency_hz
        The frequencies of the sweep [Hz].
    real_ohm, imag_ohm
        The real and the true imaginary part of the impedance [Ω].

    Returns
    -------
    float
        The root mean square of the residual [% of the modulus].

    References
    ----------
    Boukamp (1995).
    """
    omega, z_ohm = 2 * np.pi * frequency_hz, real_ohm + 1j * imag_ohm
    pairs = min(round(RC_PAIRS_PER_DECADE * np.log10(omega.max() / omega.min())) + 1, len(omega) - 3)
    # A little beyond both ends: the cell's processes do not stop where the sweep does.
    time_constants_s = np.geomspace(0.5 / omega.max(), 2 / omega.min(), max(pairs, 1))
    chain = 1 / (1 + 1j * np.outer(omega, time_constants_s))
    series = (np.ones(len(omega)), 1j * omega / omega.max(), omega.min() / (1j * omega))
    modulus_ohm = np.maximum(np.abs(z_ohm), 1e-12)
    design, target = np.column_stack((chain, *series)) / modulus_ohm[:, None], z_ohm / modulus_ohm
    design, target = np.vstack((design.real, design.imag)), np.concatenate((target.real, target.imag))
    residual = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
    return 100 * float(np.sqrt(residual @ residual / max(len(residual) - design.shape[1], 1)))


def seven_points(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> Array:
    """Pick F1 to F7 among the measured points of a spectrum.

    F1 and F3 are the ends, and F2 has the least real part. F4 is the last inductive point. F5 is the highest peak of
    −Im Z, F6 the dip between F4 and F5, and F7 the lowest dip after F5. Few spectra have a true dip at F6, so the
    flattest point of that flank stands in for it.

    Parameters
    ----------
    frequency_hz
        The frequencies, falling [Hz].
    real_ohm, imag_ohm
        The real and the true imaginary part of the impedance [Ω].

    Returns
    -------
    Array
        The 21 values that `POINT_COLUMNS` names. They are NaN for a point that the spectrum lacks.

    References
    ----------
    Rashid et al. (2023), Data in Brief 48, 109157, and the feature table published with it.
    """
    height = -imag_ohm
    inner = np.arange(1, len(height) - 1)
    first_capacitive = int((height > 0).argmax())
    peaks = inner[(height[inner] > height[inner - 1]) & (height[inner] >= height[inner + 1]) & (height[inner] > 0)]
    dips = inner[(height[inner] < height[inner - 1]) & (height[inner] <= height[inner + 1])]
    f4, f6, f7 = first_capacitive - 1 if first_capacitive else None, None, None
    if (f5 := _lowest(peaks, imag_ohm)) is not None:
        flank = inner[(inner > first_capacitive) & (inner < f5)]
        flattest = _lowest(flank[height[flank] < MAX_FLANK_HEIGHT * height[f5]], np.gradient(height))
        f6, f7 = _lowest(np.intersect1d(dips, flank), height) or flattest, _lowest(dips[dips > f5], height)
    rows = (0, int(real_ohm.argmin()), len(height) - 1, f4, f5, f6, f7)
    return np.array([(np.nan,) * 3 if i is None else (frequency_hz[i], real_ohm[i], imag_ohm[i]) for i in rows]).ravel()


def _lowest(rows: Indices, values: Array) -> int | None:
    """The one of these rows that has the lowest value; None if there are no rows."""
    return int(rows[values[rows].argmin()]) if len(rows) else None


TEST = ImpedanceTest()
