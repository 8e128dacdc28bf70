"""Each cell's nominal capacity, chemistry and cells in series: from its files, the settings and the answers.

Where nobody has said how many cells a module has in series, its taps or its voltage show it.
"""

from collections.abc import Iterator

import polars as pl

from cellsift.cells.columns import RATING, TYPE_HEADER, VOLTAGE, header_words
from cellsift.cells.observations import ASSUMED, AT_REST, MEASURED, RECOVERED, SCREENING, STATED, Observations, Quantity
from cellsift.cells.questions import Doubt, answer_by_id
from cellsift.core.chemistry import CHEMISTRIES, MAX_SERIES, by_chemistry, chemistry_of
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import Settings

SERIES = "cells_in_series"
TYPE = ("nominal_ah", "chemistry", SERIES)  # the columns in which like cells agree
_SOURCES = {
    "nominal_ah": (Quantity.NOMINAL, "value", "nominal"),
    "chemistry": (Quantity.CHEMISTRY, "text", "chemistry"),
    SERIES: (Quantity.SERIES, "value", "series"),
}
OPEN_SERIES = "open_series"  # a column: the module's voltage, where it leaves the number open
_TAP_WORD = "(?i)(?:tap|cell|zelle|group|block|aux|单体)"
_NUMBER = r"(\d{1,3})(?:$|[^\d dwh]| [^dwh]| (?:day|week) ?\d)"  # but not of days, weeks or hours
TAP_NUMBER = pl.coalesce(
    pl.col("column").str.extract(lead + _NUMBER) for lead in (f"{_TAP_WORD}[ _#]?", r"(?i)^\D*")
).cast(pl.Int64)
_FEWEST_BARE_TAPS = 5  # our own choice: V1 to V4 are more often the readings of one cell
_SAME_RATING = 0.15  # our own choice: the nominal voltages of LFP and of an oxide cell differ by less
_VALUE, _KIND = pl.col("value"), ("chemistry", "nominal_ah")
_MODULE_V = by_chemistry(lambda chemistry: chemistry.module_v)


def cell_types(observations: Observations, settings: Settings, cell_ids: pl.Series) -> pl.DataFrame:
    """`cell_id` and the `TYPE`; and in `chemistries` and `OPEN_SERIES` what its files leave open.

    A setting is the type of the lot. It overrules files that give the lot one type, but not those that tell cells
    apart. Of a cell's several nominal capacities the largest counts, which makes it look worst.
    """
    cells = cell_ids.to_frame("cell_id")
    for name, option in _options(settings).items():
        quantity, column, _ = _SOURCES[name]
        if not observations.has(quantity):
            cells = cells.with_columns(pl.lit(option, STATED[column]).alias(name))
            continue
        stated = _stated(observations, name, cell_ids)
        of_lot = _of_whole_lot(stated, observations, cell_ids)
        if option is not None:
            stated = stated.filter((~pl.col("torn") | (name == "chemistry")) & (of_lot is None))
        assumed = observations.of(quantity).filter(code=ASSUMED).sort("source").unique("cell_id", keep="last")
        usual = pl.lit(of_lot if option is None else option, STATED[column])
        cells = (
            cells.join(stated, "cell_id", "left", maintain_order="left")
            .join(assumed.select("cell_id", assumed=column), "cell_id", "left", maintain_order="left")
            .select(*cells.columns, pl.coalesce("own", usual, "assumed").alias(name))
        )
    answers = answer_by_id(observations)
    named = pl.col("chemistry").fill_null("")
    said = {text: answers.get(Doubt.CHEMISTRY.id_of(text)) for text in cells.select(named.unique()).to_series()}
    chemistry = pl.col("chemistry")
    if said := {text: answer for text, answer in said.items() if answer in CHEMISTRIES}:
        chemistry = named.replace(said).replace("", None)
    is_open = chemistry.str.contains(" or ", literal=True)
    cells = cells.with_columns(
        chemistry=pl.when(~is_open).then(chemistry), chemistries=pl.when(is_open).then(chemistry)
    )
    return with_series(cells, observations)


def _options(settings: Settings) -> dict[str, float | str | None]:
    return {"nominal_ah": settings.nominal, "chemistry": settings.read.chemistry, SERIES: settings.read.series}


def _stated(observations: Observations, name: str, cell_ids: pl.Series) -> pl.DataFrame:
    """Each cell's `own` value, and whether its files are `torn` between several. A screening corrects earlier ones."""
    quantity, column, _ = _SOURCES[name]
    rows = observations.of(quantity).filter(pl.col("code").is_null(), pl.col("cell_id").is_in(cell_ids.implode()))
    if rows["cell_id"].is_unique().all():
        return rows.select("cell_id", own=column, torn=False)
    screened = pl.col("source").is_in(observations.of(Quantity.SETTINGS).filter(code=SCREENING)["source"].implode())
    rows = rows.filter((pl.col("source") >= pl.col("source").filter(screened).max().over("cell_id")).fill_null(True))
    own = pl.col(column).unique().sort().str.join(" or ") if name == "chemistry" else pl.max(column)
    return rows.group_by("cell_id").agg(own=own, torn=pl.col(column).n_unique() > 1)


def _of_whole_lot(stated: pl.DataFrame, observations: Observations, cell_ids: pl.Series) -> float | str | None:
    """The one value that the files give every cell, or just the measured ones."""
    if stated["own"].n_unique() != 1:
        return None
    measured = observations.of(*MEASURED)["cell_id"]
    whole = stated.height == cell_ids.len() or (
        measured.len() and stated["cell_id"].is_in(measured.implode()).any()
        and measured.filter(measured.is_in(cell_ids.implode())).is_in(stated["cell_id"].implode()).all()
    )  # fmt: skip
    return stated["own"][0] if whole else None


def refuse_other_type(table: Observations, cells: pl.DataFrame) -> None:
    """Refuse capacities of none of the lot's `cells` that state another type: the file is wrong, not its ids."""
    measured = table.of(*MEASURED)
    if measured.is_empty() or measured["cell_id"].is_in(cells["cell_id"].implode()).any():
        return
    theirs, ours = [], []
    for name, words in (("chemistry", str.upper), ("nominal_ah", "{:.3g} Ah".format)):
        quantity, column, _ = _SOURCES[name]
        stated, own = (
            set(map(words, known.drop_nulls().unique())) for known in (table.of(quantity)[column], cells[name])
        )
        if stated and own and not stated & own:
            theirs.append(" or ".join(sorted(stated)))
            ours.append(" or ".join(sorted(own)))
    if theirs:
        cause = "it is of another type of cell: {theirs}, and this lot is {ours}"
        facts = {"theirs": " ".join(theirs), "ours": " ".join(ours), "place": measured["file"][0]}
        raise InputError("other-cell-type", cause, "Give it with the lot that it belongs to", **facts)


def type_warnings(observations: Observations, settings: Settings, cells: pl.DataFrame) -> Iterator[Message]:
    """Where the files and the settings disagree. `cells` are the `cell_types`."""
    modules = cells.filter(pl.col(SERIES) > 1, pl.col(OPEN_SERIES).is_null())
    if modules.height and not (settings.read.series or observations.has(Quantity.SERIES, Quantity.ANSWER)):
        cause = "By their voltages, {cells:some} were taken for modules of {series:some} cells in series"
        facts: dict[str, object]
        facts = {"cells": modules["cell_id"], "series": modules[SERIES].unique().sort().cast(pl.String)}
        yield Message("series-inferred", cause, "If they have another number, give {@series}", **facts)
    for name, value in _options(settings).items():
        both = _stated(observations, name, cells["cell_id"]).join(cells, "cell_id")
        quantity, column, option = _SOURCES[name]
        if value is None:
            if name != "chemistry" and (torn := both.filter("torn").sort("cell_id")).height:
                cause = "The files disagree on the {column} of {cells:some}; for {cells[0]}, {used} was used"
                used = {"cells": torn["cell_id"], "used": torn[name][0], "column": name}
                yield Message("files-disagree", cause, "Correct them, or give {option}", option=option, **used)
        elif (others := both.filter(pl.col("own") != value).sort("cell_id")).height:
            facts = {"option": option, "stated": others["own"][0], "cells": others["cell_id"], "value": value}
            if (others[name] == value).all():
                cause = "{option:{value}} overrules what the files say ({stated}) for {cells:some}"
                yield Message("option-overrules-files", cause, **facts)
            else:
                files = (
                    observations.of(quantity).join(others, "cell_id", "semi").filter(pl.col(column) != value)["file"]
                )
                cause = "{option:{value}} does not hold for {cells:some}: {files:some} says {stated}{unit}"
                remedy = "If they are of another lot, take that file out. If it is wrong, correct it"
                facts |= {"files": files.drop_nulls().unique().sort(), "unit": " Ah" * (name == "nominal_ah")}
                yield Message("files-overrule-option", cause, remedy, **facts)


def question_on(chemistry: str | None, nominal_ah: float | None) -> str:
    """The subject of the question on one type of module."""
    return f"{chemistry} {nominal_ah}"


def with_series(cells: pl.DataFrame, observations: Observations) -> pl.DataFrame:
    """The cells, where those without a `cells_in_series` have the one that their type's taps or usual voltage show.

    If several numbers fit, or none, they have the likeliest until the question is answered, and `OPEN_SERIES`.
    """
    columns = {SERIES: pl.col(SERIES).fill_null(1).cast(pl.Int64), OPEN_SERIES: pl.lit(None, pl.Float64)}
    if not cells[SERIES].null_count():
        return cells.with_columns(**columns)
    rows = observations.of(*AT_REST, Quantity.LOWEST_VOLTAGE, Quantity.HIGHEST_VOLTAGE)
    unstated = cells.filter(pl.col(SERIES).is_null()).select("cell_id", *_KIND)
    has_taps = rows.select(pl.col("column").unique()).select(TAP_NUMBER.max() > 1).item()
    ratings_v, module_v = _ratings_v(observations, unstated), unstated.select(_MODULE_V.min()).item()
    if not (ratings_v or has_taps or (rows["value"] >= module_v).any()):
        return cells.with_columns(**columns)
    rows = rows.filter(pl.col("code").ne_missing(RECOVERED))["cell_id", "quantity", "column", "value", "measured_at"]
    rows = rows.join(unstated, "cell_id")
    held, answers = pl.col("quantity") == Quantity.HIGHEST_VOLTAGE, answer_by_id(observations)
    taps, rows = rows.filter(is_tap(*_KIND)), rows.filter(~is_tap(*_KIND))
    own = rows.group_by("cell_id", *_KIND).agg(rest_v=_VALUE.filter(~held).median(), top_v=_VALUE.max())
    own = own.with_columns(pl.coalesce("rest_v", "top_v"))
    kinds = own.group_by(_KIND).agg(pl.col("rest_v", "top_v").quantile(0.5, "lower"))
    kinds = kinds.join(_counted_taps(taps), _KIND, "full", nulls_equal=True, coalesce=True)
    kinds = kinds.select(*_KIND, pl.coalesce("rest_v", "sum_v"), pl.coalesce("top_v", "sum_v"), "taps")
    for name, nominal_ah, rest_v, top_v, counted in kinds.drop_nulls("rest_v").iter_rows():
        chemistry, answer = chemistry_of(name), answers.get(Doubt.SERIES.id_of(question_on(name, nominal_ah)), "")
        if (rated_v := ratings_v.get((name, nominal_ah))) is None and rest_v < chemistry.module_v:
            continue
        fitting = [series for series in chemistry.series_that_fit(rest_v) if top_v <= series * chemistry.highest_v]
        fitting = [n for n in fitting if not rated_v or abs(n * chemistry.nominal_v / rated_v - 1) < _SAME_RATING]
        fitting = [counted] if counted in fitting else fitting
        if (said := answer.removesuffix("s").strip()).isdecimal() and 0 < int(said) <= MAX_SERIES:
            fitting = [int(said)]
        series = fitting[0] if len(fitting) == 1 else chemistry.likeliest_series(rated_v or rest_v)
        alike = pl.col("chemistry").eq_missing(name) & pl.col("nominal_ah").eq_missing(nominal_ah)
        alike &= pl.col(SERIES).is_null()
        columns[SERIES] = pl.when(alike).then(pl.lit(series, pl.Int64)).otherwise(columns[SERIES])
        columns[OPEN_SERIES] = pl.when(alike & (len(fitting) != 1)).then(rest_v).otherwise(columns[OPEN_SERIES])
    return cells.with_columns(**columns)


def _ratings_v(observations: Observations, cells: pl.DataFrame) -> dict[tuple[str | None, float | None], float]:
    """By kind of module, the nominal voltage that its table gives it: as such, or by a type such as "Leaf 2s2p"."""
    rows, text = observations.of(Quantity.FIELD, Quantity.DETAIL, Quantity.NAME), pl.col("text")
    words = {header: header_words(header) for header in rows["column"].drop_nulls().unique()}
    of_volts = [header for header, own in words.items() if RATING.search(own) and VOLTAGE.search(own)]
    if not (headers := of_volts + [header for header, own in words.items() if TYPE_HEADER.search(own)]):
        return {}
    volts = text.str.extract(r"^(\d{1,3}(?:[.,]\d+)?) ?V?$").str.replace(",", ".").cast(pl.Float64)
    by_type = text.str.extract(r"(?i)\b(\d{1,3})s ?\d+p\b").cast(pl.Float64) * by_chemistry(lambda own: own.nominal_v)
    rows = rows.filter(pl.col("column").is_in(headers)).join(cells, "cell_id")
    kinds = rows.group_by(_KIND).agg(
        value=pl.when(pl.col("column").is_in(of_volts)).then(volts).otherwise(by_type).median()
    )
    return {(name, nominal_ah): rated_v for name, nominal_ah, rated_v in kinds.filter(_VALUE >= _MODULE_V).iter_rows()}


def _counted_taps(taps: pl.DataFrame) -> pl.DataFrame:
    """The `taps` of each kind of module that has them numbered from 1, and their usual `sum_v`.

    V1, V2 and so on may be one cell's readings in turn. Then they have dates of their own, or only fall.
    """
    is_bare, step_v = ~pl.col("column").str.contains(_TAP_WORD), _VALUE.diff()
    taps = taps.filter(~is_bare | pl.col("column").str.contains(r"(?i)^[uv][ _]?\d"))
    each = taps.group_by(*_KIND, number=TAP_NUMBER).agg(_VALUE.median(), pl.min("measured_at"), is_bare=is_bare.all())
    falls = (step_v.max() <= 0) & ((step_v < 0).sum() > 1)
    in_turn = pl.col("is_bare").all() & ((pl.len() < _FEWEST_BARE_TAPS) | (pl.n_unique("measured_at") > 1) | falls)
    numbered = each.drop_nulls("number").sort("number").filter(((pl.max("number") == pl.len()) & ~in_turn).over(_KIND))
    return numbered.group_by(_KIND).agg(taps=pl.len(), sum_v=pl.len() * _VALUE.median())


def is_tap(*kind: str) -> pl.Expr:
    """Whether a reading is that of one cell in a module: its header says so or has a number, and its values fit."""
    is_named = pl.col("column").str.contains(_TAP_WORD).fill_null(False) | TAP_NUMBER.is_not_null()
    return is_named & (_VALUE.quantile(0.5, "higher").over("column", *kind) < _MODULE_V)
