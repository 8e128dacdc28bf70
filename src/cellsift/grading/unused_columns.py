"""The columns that a table only carries along, and the questions on those that could change a route.

Numbers that look like capacities ask about the cells that would then fail, and so do the safety checks of those that
look like voltages. Any others ask about the cells that stand far from the rest. So such a column never passes a cell,
and fails one only by an answer. The thresholds are our own choice.
"""

import re
from collections import defaultdict

import polars as pl

from cellsift.cells import columns
from cellsift.cells.observations import END_VOLTAGE, Observations, Quantity, observed
from cellsift.cells.questions import MEASURED, NOMINAL, TAKEN, Doubt
from cellsift.cells.types import SERIES
from cellsift.core.chemistry import by_chemistry
from cellsift.grading.capacity import FAR_APART, FEWEST_ALIKE
from cellsift.io.tables.numbers import tidy
from cellsift.io.tables.units import MAX_REST_V, MAX_TIMES_NOMINAL, MAX_VOLTAGE_V
from cellsift.safety.charge_balance import MOST_TAKEN
from cellsift.safety.evidence import HAS_DECIMALS, Evidence, asked, asked_of_entries, is_far, number

_MOST = 2 / 3  # of a column's numbers show what it is
_NEAR = (0.8, 1.2)  # times a cell's measured or nominal capacity: another test of it gives about so much
_ANY_CAPACITY = (0.02, 5)  # times the nominal one; the sizes of round cells differ by less
_YEARS = (1990, 2040)
_FEW = 0.25  # of a lot
_TIMES_APART, _BY_CHANCE = 5, 0.01  # between two groups of numbers; few numbers lie that far apart more often than so
_LEAST_GAP = 2  # between two groups of whole numbers
_NEARLY_ALL = 0.8  # of a lot: what is filled for more cells tells where they came from

_OF_A_HAZARD = (Quantity.DAMAGE, Quantity.EXAMINATION)
_OPEN = (Quantity.FIELD, Quantity.NOTE, *_OF_A_HAZARD)
_CARRIED = (*_OPEN, Quantity.DETAIL, Quantity.NAME)
_ANSWERS = {MEASURED: Quantity.CAPACITY, NOMINAL: Quantity.NOMINAL}
_NUMBER = r"^[<>~≈]?\s*(-?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*(?:[^\d\s]{1,4})?$"
_SEVERAL = r"^(\d[.,]\d+[\s/;|,]+){2,}\d"  # in one field, as a module's taps may be
_BETWEEN_TAPS = re.compile(r"imbalance|spread|range|delta|diff|dev")
_NOT_OF_HEALTH = re.compile(
    r"[$€£]|\b([cm]m|k?g|m?a|amps?|current|\w*strom|sec|minutes|hours|cycles|count|no|nr|id|soc|limit|class|"
    r"insulation|hi ?pot)\b(?! \d+$)|\D (s|h|min)$"
)
_OTHER_UNIT = re.compile(r"ω|\b(k?wh|m?w|m?ohms?|ir)\b")
_CAPACITY = re.compile(r"\b(m?ah|cap|m ah)\b|[ck]apa[cz]|容量")
_OF_HEALTH = re.compile(rf"{_CAPACITY.pattern}|thick|dicke")  # whatever the unit
_OF_A_TEST = re.compile(r"test|measur|actual|remain|result")
_HEALTH = re.compile(r"health|soh|life|reten|remain|score|zustand|健康")
_CHARGED = re.compile(r"\b(charg\w*|chg)\b")  # a charge seldom begins with an empty cell
_VALUE, _NOMINAL_AH = pl.col("value"), pl.col("nominal_ah")
_MODULE_V, _HIGHEST_V = by_chemistry(lambda own: own.module_v), by_chemistry(lambda own: own.highest_v)


def unused_columns(evidence: Evidence, limit_pct: float) -> tuple[Observations, list[pl.DataFrame]]:
    """What these columns may hold or the answers make of them, and the doubts on them."""
    found, doubts, numbered = [], list[pl.DataFrame](), defaultdict[str, list[pl.DataFrame]](list)
    for (header,), rows in evidence.of(*_CARRIED).drop_nulls("column").group_by("column"):
        words = columns.header_words(str(header))
        if columns.dates_a_fault(str(header)):
            doubts.append(asked(rows.filter(~_is_at_hand(rows)), Doubt.COLUMN, words))
        if (has_left := columns.DAY_IT_LEFT.fullmatch(words)) or columns.WHEREABOUTS.fullmatch(words):
            rows = evidence.typed(rows.filter(tidy(rows["text"]).is_not_null(), ~_is_at_hand(rows)))
            if _answer(evidence, Doubt.IN_USE, words) == TAKEN:
                quote = pl.format("'{}' says '{}'", "column", "text")
                found.append(observed(Quantity.UNAVAILABLE, rows, text=quote, code=None))
            elif has_left or rows["cell_id"].n_unique() <= _NEARLY_ALL * evidence.cells.height:
                doubts.append(asked(rows, Doubt.IN_USE, words))
            continue
        if words == "grade":  # cellsift's own grades end at D
            doubts.append(asked_of_entries(rows.filter(pl.col("text").str.contains(r"(?i)^[ef]$")), Doubt.ENTRY))
        if columns.names_date(str(header)) or (_NOT_OF_HEALTH.search(words) and not _OF_HEALTH.search(words)):
            continue
        if (rows := _numbers(rows.filter(pl.col("quantity").is_in([*map(str, _OPEN)])), evidence)).is_empty():
            continue
        volts = _as_voltages(rows, words)
        found.append(observed(Quantity.MAYBE_VOLTAGE, volts))
        numbered[re.sub(r"\d+", "1", words)].append(rows)
        if rows["quantity"][0] == Quantity.DAMAGE:  # as an amount of damage, its numbers have their own check
            continue
        capacities = _as_capacities(rows, words, evidence)
        if kind := _ANSWERS.get(_answer(evidence, Doubt.OTHER_CAPACITY, words)):
            found.append(observed(kind, capacities, text=None, code=None, column=None))
        else:
            doubts.append(asked(capacities.filter(_changes_route(limit_pct)), Doubt.OTHER_CAPACITY, words))
        if _CHARGED.search(words) and _CAPACITY.search(words):
            taken = _as_capacities(rows, _CHARGED.sub("", words), evidence)
            doubts.append(asked_of_entries(taken.filter(MOST_TAKEN * pl.col("known_ah") < _VALUE), Doubt.CHARGE_LOST))
        found.append(observed(Quantity.MAYBE_FALL, _as_falls(rows, words)))
        if not (capacities.height or volts.height):
            doubts += [asked_of_entries(odd, Doubt.ODD_NUMBER) for odd in _odd_groups(rows)]
    for words, alike in numbered.items():  # in a short table, only Cell 1 and Cell 2 show what Cell 3 is
        if len(alike) > 1:
            in_volts = pl.when(_VALUE.median() > MAX_VOLTAGE_V).then(_VALUE / 1000).otherwise(_VALUE)
            volts = _as_voltages(pl.concat(alike).with_columns(value=in_volts), words)
            found.append(observed(Quantity.MAYBE_VOLTAGE, volts))
            doubts.append(asked_of_entries(volts.filter(is_far(_VALUE).over("cell_id")), Doubt.ODD_NUMBER))
    if (cutoffs := evidence.of(Quantity.FIGURE).filter(code="cutoff_v")).height:
        cutoffs = evidence.typed(cutoffs).with_columns(column=pl.lit(END_VOLTAGE), text=number(_VALUE))
        found.append(observed(Quantity.MAYBE_VOLTAGE, _as_voltages(cutoffs, END_VOLTAGE)))
    guessed = Observations.joined(found).map(pl.DataFrame.unique, Quantity.MAYBE_VOLTAGE)
    return guessed, [rows.with_columns(value=None) for rows in doubts]


def _answer(evidence: Evidence, doubt: Doubt, subject: str) -> str:
    return next(iter(evidence.answers.filter(question_id=doubt.id_of(subject))["answer"]), "")


def _is_at_hand(rows: pl.DataFrame) -> pl.Expr:
    shape = pl.col("text").str.replace_all(r"\d{2,}", "99")  # so that a column of dates is a few texts
    return shape.is_in([*filter(columns.says_at_hand, rows.select(shape.unique()).to_series())])


def _numbers(rows: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    text = pl.col("text")
    several = rows.filter(text.str.contains(_SEVERAL)).with_columns(text.str.extract_all(r"\d+(?:[.,]\d+)?"))
    rows = pl.concat([rows, several.explode("text")])
    value = text.str.extract(_NUMBER).str.replace(",", ".", literal=True).cast(pl.Float64)
    return evidence.typed(rows.with_columns(value=value).drop_nulls("value"))


def _odd_groups(rows: pl.DataFrame) -> list[pl.DataFrame]:
    """The few rows that are far from the rest. Or two large groups far apart, of which either may be the sound one."""
    size = _VALUE.abs().sort()
    lower, below = size.shift(), pl.int_range(pl.len())
    times = (_BY_CHANCE ** (-1 / below)).clip(_TIMES_APART)
    is_gap = (size > times * lower) & (HAS_DECIMALS | (size - lower > _LEAST_GAP))
    is_gap &= (below / pl.len()).is_between(_FEW, 1 - _FEW, "none")
    are_settings = (size.n_unique() == 2) & (size.min() > 0)
    if (cut := rows.select(size.filter(is_gap & ~are_settings).min()).item()) is None:
        return [rows.filter(is_far(_VALUE))]
    mostly_none = _VALUE.abs().median() == 0
    return [rows.filter(_VALUE.abs() < cut, ~mostly_none), rows.filter(_VALUE.abs() >= cut)]


def _as_falls(rows: pl.DataFrame, words: str) -> pl.DataFrame:
    """The rows under a header such as "voltage drop", with the `value` in volts for each cell in series."""
    of_voltage = (columns.VOLTAGE.search(words) or re.search(r"drop|dv", words)) and not re.search(r"load|sag", words)
    if not (of_voltage and columns.DIFFERENCE.search(words)) or _CAPACITY.search(words):
        return rows.clear()
    fall = _VALUE.abs() / (1 if _BETWEEN_TAPS.search(words) else pl.col(SERIES))
    in_mv = (fall.max() > _MODULE_V) | ~HAS_DECIMALS | ("mv" in words)
    return rows.with_columns(value=pl.when(in_mv).then(fall / 1000).otherwise(fall))


def _as_voltages(rows: pl.DataFrame, words: str) -> pl.DataFrame:
    """The rows with the `value` in volts for each cell in series; none if they are no voltages."""
    if any(kind.search(words) for kind in (_CAPACITY, columns.DIFFERENCE, columns.OF_THE_CASE, _OTHER_UNIT)):
        return rows.clear()
    in_volts, series = bool(columns.VOLTAGE.search(words)), pl.col(SERIES)
    volts = pl.when(in_volts & (MAX_REST_V * series < _VALUE)).then(_VALUE / 1000).otherwise(_VALUE)
    volts = pl.when(volts.median() < _MODULE_V).then(volts).otherwise(volts / series)
    is_stored = columns.days_stored(rows["column"][0]) is not None
    is_named = (in_volts | (HAS_DECIMALS & is_stored)) & (volts.median() < _MODULE_V)
    is_like = HAS_DECIMALS & (volts.is_between(by_chemistry(lambda own: own.empty_v), _HIGHEST_V).mean() >= _MOST)
    # Under "self-discharge (V)" may stand the voltage or its fall.
    fits = is_like & in_volts & ("mv" not in words) if rows["quantity"][0] in _OF_A_HAZARD else is_named | is_like
    return rows.with_columns(value=volts, fits=fits).filter("fits")


def _as_capacities(rows: pl.DataFrame, words: str, evidence: Evidence) -> pl.DataFrame:
    """The rows in Ah, with the highest capacity that is known of each cell as `known_ah`; none if they are no such."""
    known = evidence.of(Quantity.CAPACITY, Quantity.ESTIMATE_AH).group_by("cell_id").agg(known_ah=_VALUE.max())
    rows = rows.join(known, "cell_id", "left").drop_nulls("nominal_ah")
    is_named = bool(_CAPACITY.search(words))
    is_other = any(kind.search(words) for kind in (columns.DIFFERENCE, _CHARGED, _OTHER_UNIT))
    if (
        is_other
        or rows["quantity"].is_in([*map(str, _OF_A_HAZARD)]).any()
        or (columns.VOLTAGE.search(words) and not is_named)
    ):
        return rows.clear()
    in_mah = (_VALUE.max() > MAX_TIMES_NOMINAL * _NOMINAL_AH) | bool(re.search(r"\bm ?ah\b", words))
    has_thousands = pl.col("text").str.contains(r"^[1-9]\d?[.,]\d{3}\b")
    capacity_ah = pl.when(in_mah & ~has_thousands).then(_VALUE / 1000).otherwise(_VALUE)

    def are_near(size_ah: pl.Expr) -> pl.Expr:
        near = ((size_ah / other).is_between(*_NEAR) for other in (_NOMINAL_AH, pl.col("known_ah")))
        return pl.any_horizontal(near).fill_null(False).mean() >= _MOST

    by_pct = _VALUE / 100 * _NOMINAL_AH
    in_pct = ("%" in words) | (are_near(by_pct) & ~are_near(capacity_ah) & bool(_HEALTH.search(words)))
    capacity_ah = pl.when(in_pct).then(by_pct).otherwise(capacity_ah)
    share, is_like = capacity_ah / _NOMINAL_AH, are_near(capacity_ah) & ~_VALUE.is_between(*_YEARS).all()
    of_few = rows["cell_id"].n_unique() <= _FEW * evidence.cells.height  # as when only the suspects are tested again
    of_a_test = share.is_between(*_ANY_CAPACITY).any() & ((in_mah & of_few) | bool(_OF_A_TEST.search(words)))
    only_counts = ~HAS_DECIMALS & (_VALUE.max() < 10)
    fits = (is_named | ((is_like | of_a_test) & ~only_counts)) & share.is_between(0, _ANY_CAPACITY[1])
    return rows.with_columns(value=capacity_ah, fits=fits).filter("fits")


def _changes_route(limit_pct: float) -> pl.Expr:
    """Whether a cell that passes would fail with this measured or nominal capacity, or would have faded fast.

    Or it has passed only by its label.
    """
    known_ah, limit = pl.col("known_ah"), limit_pct / 100
    by_label = (known_ah.n_unique() == 1) & (_VALUE.n_unique() >= FEWEST_ALIKE) & (known_ah > _VALUE)
    fails = (limit * _NOMINAL_AH > _VALUE) | (known_ah < limit * _VALUE) | by_label | (known_ah > FAR_APART * _VALUE)
    return (known_ah >= limit * _NOMINAL_AH).fill_null(True) & fails
