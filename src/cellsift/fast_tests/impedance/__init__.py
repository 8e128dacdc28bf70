"""The impedance sweep, after Rashid et al. 2023."""

import hashlib

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import Record, Spectrum
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.core.wording import count, some
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, matrix
from cellsift.fast_tests.impedance import points
from cellsift.fast_tests.impedance.consistency import kramers_kronig_pct

GRID_HZ = 10 ** (np.arange(50, -31, -1) / 10)  # ten a decade, 100 kHz to 1 mHz
_KILOHERTZ = 20  # its place on the grid; above it a spectrum shows the fixture more than the cell
_HALF_DECADE = 5
_FEWEST_POINTS = 6
_INCONSISTENT_PCT = (0.35, 0.6, 1.5)  # the lowest limit, that for a few spectra, and the highest; good ones leave 0.2


class _Recipe(Section):
    highest_hz: Positive
    lowest_hz: Positive
    unit_ohm: Positive
    inconsistent_pct: Positive
    points_per_decade: Positive


class Impedance:
    name = "impedance"
    recipe_type = _Recipe
    version = 1
    precedence = 20
    method = (
        "Impedance: the spectrum from 1 kHz down, less what contacts and leads add, with a linear "
        "Kramers–Kronig check. The points F1 to F7 are those of M. Rashid et al., Data in Brief 48, 109157, 2023."
    )

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if not isinstance(record, Spectrum):
            return None
        order = np.argsort(-record.frequency_hz, kind="stable")
        sweep = record.frequency_hz[order], record.z_real_ohm[order], record.z_imag_ohm[order]
        if len(np.unique(sweep[0])) < _FEWEST_POINTS or sweep[0][0] < 9 * sweep[0][-1]:
            raise InputError(
                f"its spectrum is too short: it needs {_FEWEST_POINTS} frequencies over a decade. "
                "If it is cut off, export it again."
            )
        real_ohm, imag_ohm = on_grid(*sweep)
        numbers = {
            "temperature_c": record.labels.temperature_c,
            "soc_pct": record.labels.soc_pct,
            "kramers_kronig_pct": kramers_kronig_pct(*sweep),
            "points_per_decade": (len(np.unique(sweep[0])) - 1) / np.log10(sweep[0][0] / sweep[0][-1]),
        }
        return {
            "cell_id": base.texts(record.labels.cell_id),
            **{name: np.array([value], dtype=np.float64) for name, value in numbers.items()},
            "fingerprint": base.texts(hashlib.sha256(np.concatenate(sweep).tobytes()).hexdigest()[:16]),
            "real_ohm": real_ohm[None],
            "imag_ohm": imag_ohm[None],
            "points": points.seven_points(*sweep)[None],
        }

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        real_ohm = matrix(lot, "real_ohm")
        common = np.flatnonzero(np.isfinite(real_ohm).mean(axis=0) >= 0.5)
        common = common if len(common) > _HALF_DECADE else np.flatnonzero(np.isfinite(real_ohm).any(axis=0))
        if len(common) <= _HALF_DECADE:
            raise InputError("the spectra lie outside 1 mHz to 100 kHz. Check the unit of their frequencies.")
        top = max(_KILOHERTZ, common[0]) if common[-1] >= _KILOHERTZ + 2 * _HALF_DECADE else common[0]
        used = np.arange(top, common[-1] + 1, _HALF_DECADE)
        rise_ohm = base.finite_median(np.abs(np.diff(real_ohm[:, used], axis=1)).ravel())
        least, usual, most = _INCONSISTENT_PCT
        limit_pct = (
            float(np.clip(1.7 * np.median(floats(lot, "kramers_kronig_pct")), least, most))
            if lot.height >= 8
            else usual
        )
        return {
            "inconsistent_pct": limit_pct,
            "points_per_decade": round(float(np.median(floats(lot, "points_per_decade"))), 2),
            "highest_hz": float(f"{GRID_HZ[top]:.4g}"),
            "lowest_hz": float(f"{GRID_HZ[used[-1]]:.4g}"),
            "unit_ohm": 0.15 * (rise_ohm or 1e-3),
        }

    def in_words(self, recipe: Recipe) -> str:
        return f"{recipe['highest_hz']:,g} Hz down to {recipe['lowest_hz']:g} Hz"

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        return base.at_soc(lot, settings.soc, "spectrum")

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        top, bottom = (int(np.abs(np.log(GRID_HZ / recipe[end])).argmin()) for end in ("highest_hz", "lowest_hz"))
        used = np.arange(top, bottom + 1, _HALF_DECADE)
        whole_ohm = matrix(lot, "real_ohm")
        real_ohm, imag_ohm = whole_ohm[:, used], matrix(lot, "imag_ohm")[:, used]
        # A contact adds the same to every real part, and a lead adds to the imaginary part in step with frequency.
        above_ohm, rises_ohm = real_ohm[:, 1:] - real_ohm[:, :1], np.diff(real_ohm, axis=1)
        capacitive_ohm = (imag_ohm[:, :1] * GRID_HZ[used] / GRID_HZ[top] - imag_ohm)[:, 1:]
        temperature_c, soc_pct = floats(lot, "temperature_c"), floats(lot, "soc_pct")
        conditions = np.column_stack((1000 / (temperature_c + 273.15), np.sqrt(np.maximum(soc_pct, 0))))

        def logarithmic(ohm: Array) -> Array:  # like a logarithm, but it bears noise around zero
            return np.arcsinh(ohm / float(recipe["unit_ohm"]))

        twins, warnings = _twins(lot)
        usable = np.asarray(np.isfinite(rises_ohm).any(axis=1))
        flags = {
            "inconsistent-spectrum": floats(lot, "kramers_kronig_pct") > recipe["inconsistent_pct"],
            "duplicate-spectrum": twins["files"].to_numpy() > 1,
            "short-sweep": np.asarray(np.isnan(real_ohm).any(axis=1)),
        }
        seven = matrix(lot, "points")
        table = lot.select("cell_id", "file", "nominal_ah", "chemistry", "temperature_c", "soc_pct").with_columns(
            *(nullable(name, column) for name, column in zip(points.NAMES, seven.T, strict=True)),
            lot["kramers_kronig_pct"].round(4),
            nullable("resistance_mohm", 1000 * whole_ohm[:, top]),
            pl.lit(None, pl.Float64).alias("ocv_v"),
            base.flag_column(flags),
        )
        faults = {"inconsistent-spectrum": "failed the Kramers–Kronig check: the cell drifted, or the signal is noisy"}
        # Fewer frequencies even out less noise. An assumption: noise causes half of the squared error.
        sparseness = np.maximum(recipe["points_per_decade"] / floats(lot, "points_per_decade").round(2), 1)
        return Features(
            table=table,
            inputs={
                PAPER: np.column_stack((np.log(seven[:, ::3]), seven[:, 1::3], seven[:, 2::3], temperature_c, soc_pct)),
                "arcs": np.column_stack((above_ohm, capacitive_ohm, conditions)),
                "rises": np.column_stack((logarithmic(rises_ohm), conditions)),
                "both": np.column_stack((logarithmic(rises_ohm), logarithmic(capacitive_ohm), conditions)),
            },
            paper_names=[*(name for part in range(3) for name in points.NAMES[part::3]), "temperature_c", "soc_pct"],
            health_indicator=_health_indicator(lot, above_ohm[:, :4]),
            usable=usable,
            nonconforming=flags["inconsistent-spectrum"] | (twins["cells"].to_numpy() > 1),
            duration_s=sweep_seconds(np.isfinite(whole_ohm)),
            conditions={"temperature_c": (temperature_c, 3.0), "soc_pct": (soc_pct, 5.0)},
            interval_factor=np.sqrt((1 + sparseness) / 2),
            warnings=(*base.flag_warnings(lot, "sweep", flags, faults), *warnings),
        )

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        # Only spectra under like conditions can be compared by eye: the commonest ones, nearest to a mild middle.
        mild = (pl.col("temperature_c") - 25).abs().fill_null(0) + (pl.col("soc_pct") - 50).abs().fill_null(0)
        shown = lot.sort(-pl.len().over("temperature_c", "soc_pct").cast(int), mild, maintain_order=True)
        shown = shown.unique("cell_id", keep="first", maintain_order=True)
        swept = np.isfinite(matrix(shown, "real_ohm")).any(axis=0)
        z_mohm = 1000 * (matrix(shown, "real_ohm") + 1j * matrix(shown, "imag_ohm"))[:, swept]
        ids, hertz = shown["cell_id"].to_list(), GRID_HZ[swept]
        cell = hertz <= recipe["highest_hz"] * 1.01
        return Findings(
            (
                Curves("Nyquist plot", "Re Z (mΩ)", "−Im Z (mΩ)", ids, z_mohm.real[:, cell], -z_mohm.imag[:, cell]),
                Curves("Bode plot: modulus", "Frequency (Hz)", "|Z| (mΩ)", ids, hertz, np.abs(z_mohm), log_x=True),
                Curves(
                    "Bode plot: phase",
                    "Frequency (Hz)",
                    "Phase (°)",
                    ids,
                    hertz,
                    np.degrees(np.angle(z_mohm)),
                    log_x=True,
                ),
            )
        )


def on_grid(frequency_hz: Array, *columns: Array) -> list[Array]:
    """Each column on `GRID_HZ`, NaN outside the sweep. Local cubics suit any spacing and even out noise."""
    decades, places = np.log10(frequency_hz), np.log10(GRID_HZ)
    inside = (places <= decades.max() + 0.03) & (places >= decades.min() - 0.03)
    offsets = decades - places[inside, None]
    reach = np.maximum(0.2, 0.45 * np.sort(np.abs(offsets), axis=1)[:, 3:4])
    powers = offsets[:, :, None] ** np.arange(4)
    weighted = (powers * (np.exp(-0.5 * (offsets / reach) ** 2) + 1e-12)[:, :, None]).transpose(0, 2, 1)
    smoother = (np.linalg.pinv(weighted @ powers, rcond=1e-13) @ weighted)[:, 0]
    gridded = [np.full(len(GRID_HZ), np.nan) for _ in columns]
    for own, column in zip(gridded, columns, strict=True):
        own[inside] = smoother @ column
    return gridded


def sweep_seconds(swept: Mask) -> Array:
    """For rows of grid points. An assumption: ten points a decade, each for two periods and 0.3 s more."""
    return np.asarray(swept @ (2 / GRID_HZ + 0.3))


def _twins(lot: Measurements) -> tuple[pl.DataFrame, list[str]]:
    """For each spectrum, under how many names and cells it appears."""
    twins = lot.select(files=pl.len().over("fingerprint"), cells=pl.col("cell_id").n_unique().over("fingerprint"))
    name = pl.when(pl.len().over("file") > 1).then("cell_id").otherwise("file")
    groups = (
        lot.select("fingerprint", name=name)
        .filter(twins["files"] > 1)
        .group_by("fingerprint")
        .agg(pl.col("name").sort().str.join(" = "))
    )
    if groups.is_empty():
        return twins, []
    return twins, [
        f"{count(groups.height, 'spectrum is', 'spectra are')} identical to another, so a name or a file is wrong: "
        f"{some(groups['name'].sort(), 10)}."
    ]


def _health_indicator(lot: Measurements, above_ohm: Array) -> Array:
    """Surface films grow with wear, and widen the first arc. Each spectrum is judged among those of its conditions."""
    width = nullable("width", np.fmax.reduce(above_ohm, axis=1, initial=np.nan))
    frame = lot.select((pl.col("temperature_c") / 5).round(), (pl.col("soc_pct") / 10).round()).with_columns(width)
    return floats(
        frame.select(pl.col("width") / -pl.col("width").median().over("temperature_c", "soc_pct").abs()), "width"
    )


TEST = Impedance()
