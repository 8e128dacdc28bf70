"""The pulse test of Tao et al. 2024: a few short currents, and the voltage at each turning point."""

from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from cellsift.core.arrays import Array, Columns, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record, StepTable, Trace
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.core.wording import count, some
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, finite_median, matrix
from cellsift.fast_tests.pulse import measurements, responses
from cellsift.fast_tests.pulse.sequences import MOST_PULSES

_DEFAULT_WIDTH_S = 5.0
_PAPER_PULSES = 5
_SAME_WIDTH = 0.12  # the published widths lie 40% apart, and a log sampled at 2 Hz misses 5 s by 10%


class _Recipe(Section):
    pulse_width_s: Positive | None
    rest_s: Positive | None
    first_pulse: int
    pulses: int
    last_rest: bool
    width_shares: list[float]
    currents_a: list[float | None]
    c_rates: list[float | None]

    @model_validator(mode="after")
    def _lengths(self) -> Self:
        if (
            not 0
            < self.first_pulse
            <= self.pulses
            == len(self.currents_a)
            == len(self.c_rates)
            <= len(self.width_shares)
            == MOST_PULSES
        ):
            raise ValueError("the pulses do not add up")
        return self


class Pulse:
    name = "pulse"
    recipe_type = _Recipe
    version = 1
    precedence = 10
    method = (
        "Pulse test: the voltage at the turning points of a few short charge and discharge pulses. S. Tao et al., "
        "“Rapid and sustainable battery health diagnosis for recycling pretreatment using fast pulse test and random "
        "forest machine learning”, 2024."
    )

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if isinstance(record, CellTable):
            return measurements.from_table(record)
        return measurements.from_log(record, options) if isinstance(record, Trace | StepTable) else None

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        width_s = _chosen_width_s(lot, settings.pulse_width)
        lot = lot.filter(~base.differs(floats(lot, "pulse_width_s"), width_s, _SAME_WIDTH))
        shares = _width_shares(lot)
        intact = np.cumprod(~_cut(lot, shares) & np.isfinite(matrix(lot, "voltages_v")[:, 4::4]), axis=1).sum(axis=1)
        most = max(int(np.quantile(intact, 0.75, method="higher")), 1)
        first, pulses = settings.pulses or (1, min(most, _PAPER_PULSES))
        if pulses > most:
            raise InputError(f"the tests have only {count(most, 'whole pulse')}. Give --pulses no more than P{most}.")
        currents_a = matrix(lot, "currents_a")[:, :pulses]
        return {
            "pulse_width_s": width_s,
            "rest_s": finite_median(floats(lot, "rest_s")),
            "first_pulse": first,
            "pulses": pulses,
            "last_rest": pulses >= min(most, _PAPER_PULSES),
            "width_shares": shares,
            "currents_a": [finite_median(column) for column in currents_a.T],
            "c_rates": [finite_median(column / floats(lot, "nominal_ah")) for column in currents_a.T],
        }

    def in_words(self, recipe: Recipe) -> str:
        programme = _programme(recipe["pulse_width_s"], recipe["rest_s"], recipe["currents_a"])
        return f"{recipe['pulses']} {programme}" + (
            f", from P{recipe['first_pulse']} on" if recipe["first_pulse"] > 1 else ""
        )

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        if settings.pulses not in (None, (recipe["first_pulse"], recipe["pulses"])):
            raise InputError(
                f"the model uses {self.in_words(recipe)}. Leave out --pulses, or fit a new model with --reference."
            )
        if (
            settings.pulse_width
            and base.differs(np.array([settings.pulse_width]), recipe["pulse_width_s"], 2 * _SAME_WIDTH)[0]
        ):
            raise InputError(
                f"the model uses {self.in_words(recipe)}. Leave out --pulse-width, or fit a new model with --reference."
            )
        counted = (100 * pl.col("charged_ah") / pl.col("nominal_ah")).round(1)
        lot = lot.with_columns(pl.col("soc_pct").fill_null(counted))
        chosen = base.at_soc(lot, settings.soc, "pulse test")
        # A cell with no sequence of the right width keeps its others, so that it is named and not lost.
        fits = pl.Series(~base.differs(floats(chosen, "pulse_width_s"), recipe["pulse_width_s"], _SAME_WIDTH))
        chosen = chosen.with_columns(fits=fits).filter(pl.col("fits") | ~pl.col("fits").any().over("cell_id"))
        return _without_copies(chosen.drop("fits")).sort("cell_id", "soc_pct", maintain_order=True, nulls_last=True)

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        first, pulses = recipe["first_pulse"] - 1, recipe["pulses"]
        all_v = matrix(lot, "voltages_v")
        voltages_v = all_v[:, : 4 * pulses + 1]
        cut = _cut(lot, recipe["width_shares"])
        measured_a = matrix(lot, "currents_a")
        other = _other_programme(lot, recipe, cut)
        cut_short = np.asarray(cut[:, :pulses].any(axis=1))
        incomplete = np.isnan(voltages_v).any(axis=1) & ~cut_short & ~other
        usable = ~(cut_short | incomplete | other)

        assumed_a = np.outer(floats(lot, "nominal_ah"), responses.ASSUMED_C_RATES[:pulses])
        currents_a = np.where(np.isnan(measured_a[:, :pulses]), assumed_a, measured_a[:, :pulses])
        rates = _rates(recipe)
        # The pulse nearest to a 1C charge, or else the middle one.
        known = None not in recipe["c_rates"] or None in recipe["currents_a"]
        pulse = int(np.abs(rates - 1).argmin()) if known else pulses // 2
        resistance_mohm = np.where(cut[:, pulse], np.nan, responses.resistance_mohm(voltages_v, currents_a, pulse))
        soc_pct = floats(lot, "soc_pct")
        written = max(4 * pulses + 1, int(np.flatnonzero(np.isfinite(all_v).any(axis=0)).max(initial=0)) + 1)
        table = lot.select(
            "cell_id", "file", "soc_pct", "pulse_width_s", "rest_s", "nominal_ah", "chemistry"
        ).with_columns(
            _joined("pulse_currents_a", measured_a.round(4)),
            *(nullable(name, all_v[:, i]) for i, name in enumerate(measurements.POINTS[:written])),
            nullable("resistance_mohm", resistance_mohm),
            nullable("ocv_v", voltages_v[:, 0]),
            _joined("cut_pulses", np.where(cut, np.arange(1.0, cut.shape[1] + 1), np.nan)),
            base.flag_column({"cut-short": cut_short, "incomplete": incomplete, "other-protocol": other}),
        )
        used_v = paper_v = voltages_v[:, 4 * first :]
        if not recipe["last_rest"]:  # a shortened test ends with its last pulse, as in the paper's Table 2
            paper_v = used_v[:, :-1]
            used_v = np.column_stack((paper_v, paper_v[:, -1]))
        width_s, rest_s = floats(lot, "pulse_width_s"), floats(lot, "rest_s")
        return Features(
            table=table,
            inputs={
                PAPER: paper_v,
                "rises": np.column_stack((responses.rises_v(used_v), soc_pct)),
                "contrasts": np.column_stack((responses.contrasts(used_v, rates[first:]), soc_pct)),
            },
            paper_names=measurements.POINTS[4 * first :][: paper_v.shape[1]],
            health_indicator=responses.health_indicator(used_v, rates[first:], soc_pct),
            usable=usable,
            nonconforming=np.zeros(lot.height, dtype=bool),
            duration_s=(pulses - first) * width_s
            + (pulses - first - 1) * np.where(np.isnan(rest_s), 15 * width_s, rest_s),
            conditions={"soc_pct": (soc_pct, 2.5)},
            warnings=_warnings(lot, recipe, other),
        )

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        first = lot.unique("cell_id", keep="first", maintain_order=True)
        voltages_v = matrix(first, "voltages_v")[:, : 4 * recipe["pulses"] + 1]
        points = np.arange(1.0, voltages_v.shape[1] + 1)
        rise_mv = 1000 * (voltages_v - voltages_v[:, :1])
        title = "Response to the pulses"
        return Findings(
            (
                Curves(
                    title, "Turning point", "Above the rest voltage (mV)", first["cell_id"].to_list(), points, rise_mv
                ),
            )
        )


def _chosen_width_s(lot: Measurements, wanted_s: float | None) -> float | None:
    """Of the widths that most cells have, the one nearest to 5 s; or the one asked for."""
    tally = lot.drop_nulls("pulse_width_s").group_by("pulse_width_s").agg(cells=pl.col("cell_id").n_unique())
    if not tally.height:
        return wanted_s
    widths_s, cells = (floats(tally.sort("pulse_width_s"), name) for name in ("pulse_width_s", "cells"))
    if wanted_s is None:
        common = widths_s[cells >= cells.max() / 2]
        return float(common[np.abs(common - _DEFAULT_WIDTH_S).argmin()])
    if base.differs(widths_s, wanted_s, _SAME_WIDTH).all():
        raise InputError(
            f"no pulse is {wanted_s:g} s wide. Give --pulse-width one of {some((f'{w:g}' for w in widths_s), 12)}."
        )
    return float(widths_s[np.abs(widths_s - wanted_s).argmin()])


def _shares(lot: Measurements) -> tuple[Array, Array]:
    """Each pulse's width as a share of its sequence's widest, and how far off that may be."""
    widths_s = matrix(lot, "widths_s")
    widest_s = np.fmax(np.fmax.reduce(widths_s, axis=1), 1e-9)
    return widths_s / widest_s[:, None], (0.02 + 1.2 * floats(lot, "slack_s") / widest_s)[:, None]


def _width_shares(lot: Measurements) -> list[float]:
    """1 for each pulse, unless the whole lot agrees that the programme makes it shorter than the others."""
    shares, slack = _shares(lot)
    planned = []
    for column in shares.T:
        known = column[column > 0]
        agreed = lot["cell_id"].n_unique() > 2 and len(known) > 2 and np.ptp(known) <= slack.max()
        planned.append(float(np.median(known)) if agreed else 1.0)
    return planned


def _cut(lot: Measurements, planned: list[float]) -> Mask:
    shares, slack = _shares(lot)
    return np.asarray((shares < np.array(planned) - slack) | (shares == 0))


def _rates(recipe: Recipe) -> Array:
    """The pulses' currents, in any one unit."""
    known = (recipe[key] for key in ("c_rates", "currents_a") if None not in recipe[key])
    return np.array(next(known, responses.ASSUMED_C_RATES[: recipe["pulses"]]))


def _other_programme(lot: Measurements, recipe: Recipe, cut: Mask) -> Mask:
    """Tests whose known width, rest or currents are not the recipe's."""
    other = base.differs(floats(lot, "pulse_width_s"), recipe["pulse_width_s"], _SAME_WIDTH)
    other |= base.differs(floats(lot, "rest_s"), recipe["rest_s"], 0.2)
    nominal_ah = floats(lot, "nominal_ah")
    for pulse, current_a in enumerate(matrix(lot, "currents_a").T[: recipe["pulses"]]):
        rate = recipe["c_rates"][pulse]
        by_current = base.differs(current_a, recipe["currents_a"][pulse], 0.08)
        wrong = (
            by_current
            if rate is None
            else np.where(np.isnan(nominal_ah), by_current, base.differs(current_a / nominal_ah, rate, 0.08))
        )
        other |= wrong & ~cut[:, : pulse + 1].any(axis=1)
    return other


def _warnings(lot: Measurements, recipe: Recipe, other: Mask) -> tuple[str, ...]:
    warnings = []
    if other.any():
        row = lot.row(int(other.argmax()), named=True)
        own = _programme(row["pulse_width_s"], row["rest_s"], row["currents_a"][: recipe["pulses"]])
        planned = _programme(recipe["pulse_width_s"], recipe["rest_s"], recipe["currents_a"])
        warnings.append(
            f"{count(int(other.sum()), 'pulse test')} followed another protocol, and cannot be estimated: "
            f"{row['file']} has {own}, where {planned} were expected."
        )
    unstated = np.isnan(matrix(lot, "currents_a")[:, 0])
    if unstated.any() != (recipe["currents_a"][0] is None) or (not unstated.all() and recipe["currents_a"][0] is None):
        warnings.append(
            "Some pulse tests state their currents and others do not; they are taken to follow one protocol."
        )
    return tuple(warnings)


def _programme(width_s: float | None, rest_s: float | None, currents_a: list[float | None]) -> str:
    currents = ", ".join(f"{value:+.3g}" for value in currents_a if value is not None and np.isfinite(value))
    parts = (
        "pulses",
        width_s and f"of {width_s:g} s",
        currents and f"at {currents} A",
        rest_s and f"with rests of {rest_s:g} s",
    )
    return " ".join(part for part in parts if part)


def _without_copies(lot: Measurements) -> Measurements:
    """A test that is in two files, say a log and a table made from it, counts once. The log knows more, and stays."""
    if lot["cell_id"].n_unique() == lot.height:
        return lot
    points = [f"point{i}" for i in range(9)]
    keyed = lot.with_columns(pl.col("voltages_v").arr.get(i).round(4).alias(name) for i, name in enumerate(points))
    logs_first = keyed.sort(pl.col("rest_s").is_null(), maintain_order=True)
    return logs_first.unique(["cell_id", *points], keep="first", maintain_order=True).drop(points)


def _joined(name: str, values: Array) -> pl.Series:
    if np.isnan(values).all():
        return pl.Series(name, [], dtype=pl.String).extend_constant(None, len(values))
    texts = [pl.lit(nullable("", column)).cast(pl.String).str.strip_suffix(".0") for column in values.T]
    return pl.select(pl.concat_str(texts, separator="|", ignore_nulls=True).replace("", None).alias(name)).to_series()


TEST = Pulse()
