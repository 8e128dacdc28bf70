"""What an inspection finds: a hazard in words, a logged fault, another kind of battery, expiry, low insulation.

No list of hazards is complete. So words pass a cell only if they are plainly harmless, and fail it only if they are
plainly a hazard. Anything else is a question.
"""

import datetime
import re
from collections.abc import Callable, Iterator

import polars as pl

from cellsift.cells.columns import DATE_ALONE, KIND_HEADER, header_words, is_ticked_if_sound, topic_of
from cellsift.cells.hazard_words import Says, Topic, is_about_something_else, plain, says
from cellsift.cells.observations import WORDS, Quantity
from cellsift.cells.questions import ASK_EACH, Doubt
from cellsift.core.chemistry import CHEMISTRIES, OTHER_KINDS, OTHER_TYPES, chemistry_key
from cellsift.core.flags import Flag
from cellsift.core.wording import some
from cellsift.safety.evidence import Check, Evidence, Log, LogReadings, asked

_TIMES_USUAL = 5  # our own choice: a measured swelling or leakage current this far above the lot's is damage
_FEWEST_AMOUNTS = 3  # our own choice: with fewer, the middle one may be the bad one
_NUMBER_OR_DATE = rf"(?i)^([-+−#]?[\d.,:/ ]+|{DATE_ALONE})$"
# Or an id, or an amount with its unit. In a note these ask, for "0.8V" says more than it seems to.
_NO_WORD = rf"{_NUMBER_OR_DATE}|^\S*\d\S*$|^[^\w\s]?\s*[-+−]?[\d.,]+\s*\S{{1,4}}$|^\d[\d\-/.:+TZ ]+( ?[AP]M)?$"
_ROUND_CELL_SIZE = r"(^|\D)[1-4]\d[3-8]\d0(\D|$)"  # diameter and length in mm, as in IEC 61960
_ROUTINE = r"(?i)^\W*((re)?tested|done|(re)?charged|complete(d)?|finished|ready|stored|used|new|getestet|fertig)\W*$"
_HAS_WORD = pl.col("text").str.contains(r"(^|[\W_])\p{L}{3,}([\W_]|$)|\p{Han}")  # unlike a serial number
_OF_FAULTS, _CODE = r"(?i)alarm|alert|warning|(^|[^e])fault|error|dtc|fehler|报警|故障", r"^[\w #-]*\d\w*$"
_NO_FAULT = r"(?i)^((0[xb]|[a-z]{1,3}\W?)?0[0 .,]*h?|off|inactive|no[ _]?(err(or)?|alarm|warning|fault)s?|[{}\[\]]+)$"
_LITHIUM = r"(?i)\bli(thium)?\W?(ion|po)|^lithium|锂"
_MAY_BE_LITHIUM = (
    r"(?i)(^|[^a-z])(li|[il][cnmf][rp]|lm|n[cm])|ion|poly|锂|pouch|prism|cylind|round|module|unknown|^\W*(n\W?a)?$"
)
_HAZARDS, _CLEAR = (Says.HAZARD, Says.HEAT), (Says.NOTHING, Says.NO, Says.ALL_WELL)
_TEXT, _OF_COLUMN = pl.col("text"), ("quantity", "column")


def _said(*answers: Says) -> pl.Expr:
    return pl.col("said").is_in([answer.value for answer in answers])


def _is(*quantities: Quantity) -> pl.Expr:
    return pl.col("quantity").is_in([quantity.value for quantity in quantities])


def _each(rows: pl.DataFrame, name: str, function: Callable[[str], str]) -> pl.Expr:
    """The function of a column, worked out once for each distinct text."""
    return pl.col(name).replace_strict({text: function(text) for text in rows[name].unique()}, return_dtype=pl.String)


def _with_what_they_say(rows: pl.DataFrame) -> pl.DataFrame:
    # Long numbers say nothing here, and without them a column of serial numbers or dates is a few texts.
    rows = rows.with_columns(shape=_TEXT.str.replace_all(r"\d{2,}", "99"))
    shapes, readings = rows.select("shape", *_OF_COLUMN).unique(), []
    for (quantity, header), texts in shapes.group_by(_OF_COLUMN):
        # Under "Photo upload", it may not be the cell that has failed.
        is_other = quantity in (Quantity.FIELD, Quantity.DETAIL) and is_about_something_else(header_words(header))
        of_cell = (topic := topic_of(header)) is Topic.SOURCE or not is_other
        for shape in texts["shape"]:
            said = says(shape, topic)
            plainly = of_cell and said in _HAZARDS and says(shape, topic, plainly=True) in _HAZARDS
            readings.append((shape, quantity, header, said.value, plainly))
    read = pl.DataFrame(readings, shapes.schema | {"said": pl.Int64, "plainly": pl.Boolean}, orient="row")
    return rows.join(read, shapes.columns, maintain_order="left")


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    kept = ("cell_id", *_OF_COLUMN, "text", "file", "first_source", "measured_at")
    rows = evidence.of(*(quantity for quantity in WORDS if quantity is not Quantity.LABEL)).select(kept)
    rows = _with_what_they_say(rows.filter(~_is(Quantity.NAME) | _HAS_WORD))
    # A name fails no cell, and one that all share, such as "Scrap Kings", is only a name.
    names = rows.filter(_is(Quantity.NAME))
    yield _each_entry(names.filter(_said(*_HAZARDS), pl.col("plainly") | ~_is_of_all(evidence)))
    rows = rows.filter(~_is(Quantity.NAME))
    yes, no, cross, blank, well = map(_said, (Says.YES, Says.NO, Says.CROSS, Says.NOTHING, Says.ALL_WELL))
    hazard = _said(*_HAZARDS)
    amount = _TEXT.str.replace(",", ".").cast(pl.Float64, strict=False).abs()

    # Under a kind of damage people write `slight` and `?`, or a measurement.
    far_above = amount > _TIMES_USUAL * amount.fill_null(0).median().over(_OF_COLUMN)
    is_compared = (amount == 0) | (pl.len().over(_OF_COLUMN) >= _FEWEST_AMOUNTS)
    no_damage = no | blank | well | (amount.is_not_null() & ~yes & ~far_above & is_compared)
    is_answered = (no_damage | yes).any().over(_OF_COLUMN) | (pl.col("column").str.to_lowercase() == "damaged")
    # Beside other ticks an x fails a cell. By itself it may be a tick.
    x = _TEXT.str.to_lowercase() == "x"
    x_fails = x & ((yes | well) & ~x).any().over(_OF_COLUMN)
    ticks = [header for header in rows["column"].unique() if is_ticked_if_sound(header)]
    of_ticks = _is(Quantity.INSPECTION) & pl.col("column").is_in(ticks)
    x_passes = of_ticks & (x.mean() > 0.5).over(_OF_COLUMN)
    failed = (
        pl.when(hazard).then(pl.when(pl.col("plainly") | _is(Quantity.DAMAGE)).then(True))
        .when(_is(Quantity.DAMAGE)).then(pl.when(is_answered | cross).then(~no_damage))
        .when(_is(Quantity.INSPECTION) & (no | cross | x_fails)).then(True)
        .when(_is(Quantity.INSPECTION) & yes & (~x | x_passes)).then(False)
        .when(_is(Quantity.NOTE, Quantity.INSPECTION, Quantity.EXAMINATION) & well).then(False)
    )  # fmt: skip
    header_is_heat = _each(rows, "column", lambda header: says(header_words(header)).name) == Says.HEAT.name
    heat = _said(Says.HEAT) | (_is(Quantity.DAMAGE) & header_is_heat)
    flag = pl.when(heat).then(pl.lit(Flag.OVERHEATED.value)).otherwise(pl.lit(Flag.DAMAGED.value))
    rows = rows.with_columns(failed=failed, flag=flag, value=pl.lit(None, pl.Float64))
    yield rows

    # A code says nothing in words, so under a header of faults it passes only if it is the all-clear.
    is_code = pl.col("column").str.contains(_OF_FAULTS) & _TEXT.str.contains(_CODE) & ~_TEXT.str.contains(_NO_FAULT)
    yield _each_entry(rows.filter(is_code, pl.col("failed").ne_missing(True), ~_is(Quantity.NOTE)))

    # Where the sound cells are ticked and none is crossed out, a blank may be how a cell has failed.
    only_passes = (~blank).any() & ~(no | cross | x_fails).any()
    unticked = of_ticks & only_passes.over(_OF_COLUMN) & blank.all().over("cell_id", *_OF_COLUMN)
    yield _each_entry(rows.filter(unticked) if ticks else rows.clear())
    rows = rows.filter(pl.col("failed").is_null(), ~well, hazard | ~_is(Quantity.DETAIL))
    unclear = rows.filter(~blank, hazard | ~_is(Quantity.FIELD))
    is_word = yes | no | cross | _TEXT.str.contains(r"^-?\d$")
    says_nothing = _TEXT.str.contains(_NUMBER_OR_DATE) & ~is_word & ~_is(Quantity.UNREAD, Quantity.DAMAGE)
    is_note = _is(Quantity.NOTE) & ~is_word  # "yes", or a code such as 2, means nothing without its header
    notes = unclear.filter(is_note, ~says_nothing, ~_TEXT.str.contains(_ROUTINE))
    yield asked(notes, Doubt.NOTE, _each(notes, "text", plain))
    yield _each_entry(unclear.filter(~is_note, ~says_nothing))
    if (fields := rows.filter(_is(Quantity.FIELD), ~hazard)).height:
        yield from _unknown_columns(fields, evidence)


def other_kinds(evidence: Evidence) -> pl.DataFrame:
    """Doubts on the cells whose id, type or any other entry names another kind of battery. A note asks anyway."""
    kept = "cell_id", *_OF_COLUMN, "text", "file", "first_source", "measured_at"
    entries = evidence.of(Quantity.CHEMISTRY, Quantity.NAME, Quantity.DETAIL, Quantity.FIELD).select(kept)
    rows = pl.concat([entries, evidence.of(Quantity.LISTED).with_columns(text="cell_id").select(kept)])
    rows = pl.concat([rows.filter(_TEXT.str.contains(OTHER_KINDS)), *_strange_kinds(entries)])
    kind = pl.coalesce(_TEXT.str.extract(OTHER_KINDS, 0), _TEXT).str.to_lowercase().str.replace_all(r"[\W\d_]", "")
    return asked(rows.with_columns(value=None), Doubt.OTHER_KIND, kind)


def _strange_kinds(entries: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Where a column names chemistries, as `Type` may, any word in it that is none of ours may be another kind."""
    for header in entries["column"].unique():  # a stated chemistry has none
        if header is not None and not KIND_HEADER.fullmatch(header_words(header)):
            continue
        texts = (rows := entries.filter(pl.col("column").eq_missing(header)))["text"].unique()
        ours = {text for text in texts if chemistry_key(text) in CHEMISTRIES or re.search(_LITHIUM, text)}
        is_word = ~_TEXT.str.contains(r"\d") & bool(ours)  # a size or a model has digits
        is_unclear = (is_word | (header is None)) & ~_TEXT.str.contains(_MAY_BE_LITHIUM)
        yield rows.filter(~_TEXT.is_in(ours), is_unclear | _TEXT.str.contains(OTHER_TYPES))


def _is_of_all(evidence: Evidence) -> pl.Expr:
    return ((_TEXT.n_unique() == 1) & (pl.col("cell_id").n_unique() == evidence.cells.height)).over("column")


def _each_entry(rows: pl.DataFrame) -> pl.DataFrame:
    return asked(rows, Doubt.ENTRY, _each(rows, "column", header_words) + "\0" + _each(rows, "text", plain))


def _unknown_columns(rows: pl.DataFrame, evidence: Evidence) -> Iterator[pl.DataFrame]:
    """One question for a column of words. Among ticks, it is open which answer is the bad one, so each asks."""
    blank, tick, digit = _said(Says.NOTHING), _said(Says.YES, Says.NO, Says.CROSS), _TEXT.is_in(["0", "1"])
    only_ticks = (tick | blank).all() & ((tick & ~digit).any() | (_TEXT.filter(digit).n_unique() == 2))
    mostly_ticked = (_said(Says.YES).mean() >= 0.5) & ~_said(Says.NO).any()  # then a blank is the exception
    rows = rows.with_columns(only_ticks=only_ticks.over("column"), mostly_ticked=mostly_ticked.over("column"))
    is_done = pl.col("column").str.contains(_ROUTINE) & _said(Says.YES)
    yield _each_entry(rows.filter("only_ticks", ~is_done, tick | pl.col("mostly_ticked")))
    words = rows.filter(~pl.col("only_ticks"), ~blank, ~_TEXT.str.contains(_NO_WORD))
    # What is said alike of every cell, with a size such as 18650, is the cells' type.
    words = words.filter(~(_is_of_all(evidence) & _TEXT.str.contains(_ROUND_CELL_SIZE)))
    yield (doubts := asked(words, Doubt.COLUMN, _each(words, "column", header_words)))
    yield _each_entry(evidence.with_answer(doubts).filter(answer=ASK_EACH).select(words.columns))


def _from_log(log: Log) -> Iterator[LogReadings]:
    """A column of faults passes only on its all-clear. A tester's alarm may be about the tester, so it only asks."""
    raised = [remark for remark in log.reading.remarks if says(remark) in _HAZARDS]
    for header, entries in log.reading.alarms.items():
        if codes := [entry for entry in entries if not re.match(_NO_FAULT, entry) and says(entry) not in _CLEAR]:
            raised.append(f"{header}: {some(codes)}")
    for alarm in raised:
        yield LogReadings(Quantity.DOUBT, 0.0, code=Doubt.LOGGED_ALARM.value, column=alarm, stands_alone=True)


def _expired(evidence: Evidence) -> Iterator[pl.DataFrame]:
    yield evidence.of(Quantity.EXPIRY).with_columns(failed=pl.col("code") < str(datetime.date.today()), value=None)


def _badly_insulated(evidence: Evidence) -> Iterator[pl.DataFrame]:
    yield evidence.of(Quantity.INSULATION).with_columns(failed=pl.col("value") < evidence.limits.insulation_megaohm)


DAMAGE = Check(Flag.DAMAGED, "", WORDS, _judge, _from_log)
EXPIRY = Check(Flag.EXPIRED, "", (Quantity.EXPIRY,), _expired)
INSULATION = Check(Flag.LOW_INSULATION, "MΩ", (Quantity.INSULATION,), _badly_insulated)
