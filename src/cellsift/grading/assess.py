"""The one judgement: from all that is known of a lot's cells to their figures, findings and routes.

Some observations cannot be judged as they stand: their date cannot be true, or it is open what or whom they are of.
`evidence_of` settles them as far as the answers do, and turns the rest into doubts.
"""

import datetime
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import polars as pl

from cellsift.cells.hazard_words import Says, says
from cellsift.cells.observations import DAY, LOT, PEER, SCREENING, Observations, Quantity, observed
from cellsift.cells.plausibility import impossible_warnings
from cellsift.cells.questions import HARMLESS, SAME_CELLS, Doubt, answers_of, questions_of
from cellsift.cells.similar_ids import SimilarIds, spelt_twice
from cellsift.cells.types import OPEN_SERIES, SERIES, TYPE, cell_types, question_on
from cellsift.core.chemistry import MAX_SOH_PCT, by_chemistry, chemistry_of
from cellsift.core.flags import SAFETY_FLAGS, Flag, joined_flags
from cellsift.core.ids import natural_order
from cellsift.core.large_tables import compacted
from cellsift.core.messages import Message
from cellsift.core.routes import Route
from cellsift.core.settings import Safety, Settings
from cellsift.core.wording import quoted
from cellsift.grading.capacity import capacities, disagreeing_sohs, measurements, unused_capacities
from cellsift.grading.figures import TEST_CURRENT, in_order, last_of_each, test_figures
from cellsift.grading.routes import letter_grade, with_routes
from cellsift.grading.unused_columns import unused_columns
from cellsift.io.tables.asides import Names
from cellsift.io.tables.units import MAX_REST_V
from cellsift.safety.charge_balance import weak_half_cycles
from cellsift.safety.checking import as_findings, causes_of, check_safety, settled
from cellsift.safety.evidence import Evidence, asked, asked_of_readings
from cellsift.safety.high_resistance import unchecked_warnings
from cellsift.safety.self_discharge import no_curve_warnings

_ID, _NO_FLAG = pl.col("cell_id"), pl.lit(None, pl.String)
_WORKING = (
    "question", "routed", "routed_for", "routed_by_pct", "routed_since", "since_service", "capacity_since",
    "chemistries", OPEN_SERIES, "screened", "test_flags", "graded", "routed_on",
)  # fmt: skip

_FIRST_SOLD = datetime.date(1991, 1, 1)  # lithium-ion cells were first sold in that year
_TIME_ZONES = pl.duration(days=1)  # a tester's clock may be a day ahead of this computer's
_SEVERAL = r"\d\D+\d"  # an id with two numbers may name several cells
_MOST_LISTS = 1000  # our own choice: where more ids are long, they are long by custom

_SAME_CUTOFF_V, _SAME_RATE = 0.06, 0.2  # our own choices; the second is a share of the highest


@dataclass(frozen=True, eq=False)
class Assessment:
    """What follows from some observations."""

    # Sorted by `cell_id`, with the figures, `flags`, `route` and `reason` of cells.csv. Besides: the `rule` that gave
    # the route, the `cause` of its safety flags, the safety `checks` that were made, its `notes`, the ids of its open
    # questions in `question_id`, whether it has `failed`, and why it is `unavailable`.
    cells: pl.DataFrame
    findings: pl.DataFrame  # each safety flag and each open doubt, as `safety.checking.FINDING`
    observations: Observations  # those that were judged

    @property
    def questions(self) -> pl.DataFrame:
        """As `cells.questions.QUESTIONS`. A cell in quarantine asks only what may free it."""
        doubts = self.findings.drop_nulls("question_id")
        held = _ID.is_in(self.cells.filter(route=Route.HOLD.value)["cell_id"].implode())
        # Another chemistry has another end of charge.
        waits = (pl.col("doubt") == Doubt.HIGH_VOLTAGE) & (pl.col("doubt") == Doubt.CHEMISTRY).any().over("cell_id")
        return questions_of(doubts.filter(~waits, held | pl.col("doubt").is_in((Doubt.CHEMISTRY, Doubt.SERIES))))

    def about(self, cell_ids: pl.Series) -> Self:
        wanted = _ID.is_in(cell_ids.implode())
        return type(self)(self.cells.filter(wanted), self.findings.filter(wanted), self.observations.about(cell_ids))

    @classmethod
    def joined(cls, parts: Sequence["Assessment"]) -> Self:
        """Those of different cells, as one."""
        if len(parts) == 1:
            return cls(**vars(parts[0]))
        cells = pl.concat((part.cells for part in parts), how="diagonal").sort("cell_id")
        observations = Observations.joined(part.observations for part in parts)
        return cls(cells, pl.concat(part.findings for part in parts), observations)


def evidence_of(observations: Observations, settings: Settings) -> tuple[Evidence, list[pl.DataFrame]]:
    """The observations of the lot's cells, ready to be judged, and the doubts that arose in making them so."""
    observations, misdated = _with_possible_dates(observations.in_force())
    observations, strays = _with_meant_ids(observations, cell_ids := observations.cell_ids())
    observations, respelt = _with_both_spellings(observations, cell_ids)
    cells = compacted(cell_types(observations, settings, cell_ids))
    observations, unnamed = _with_dated_numbers(observations, cells)
    answered, unused = unused_columns(Evidence(observations, cells, settings.safety), settings.reuse_limit)
    weaker, weak = weak_half_cycles(Evidence(observations, cells, settings.safety), settings.reuse_limit)
    observations += answered + weaker
    if answered.has(Quantity.NOMINAL):
        cells = compacted(cell_types(observations, settings, cell_ids))
    has_others = observations.of(Quantity.MENTIONED).filter(~_ID.is_in(cell_ids.implode())).height
    evidence = Evidence(observations.about(cell_ids) if has_others else observations, cells, settings.safety)
    doubts = [*(rows.join(cells, "cell_id", "semi") for rows in misdated + unused + weak), *unnamed, *respelt]
    if cells["chemistries"].count():
        torn = pl.format("The files disagree: they say {}", "chemistries")
        doubts.append(asked(cells.drop_nulls("chemistries"), Doubt.CHEMISTRY, pl.col("chemistries"), text=torn))
    doubts += _doubts_on_several(observations, cell_ids)
    return evidence, [*doubts, *_series_doubts(cells), *_stray_doubts(strays, observations, cells, settings)]


def assess(observations: Observations, settings: Settings) -> Assessment:
    """Judge the cells of one lot, which are compared with each other, by the limits and the cell type in `settings`.

    Neither the order of the observations nor the files that they came in matter.
    """
    evidence, doubts = evidence_of(observations, settings)
    safety = check_safety(evidence)
    health, of_capacity = capacities(evidence, settings.reuse_limit)
    findings = pl.concat([safety.findings, settled(as_findings([*doubts, *of_capacity]), evidence)])
    flagged, is_open = findings.filter(pl.col("question_id").is_null()), findings.drop_nulls("question_id")
    cells = compacted(evidence.cells.hstack(health))
    cells = cells.hstack(test_figures(evidence, cells))

    def among(rows: pl.DataFrame | pl.Series) -> pl.Expr:
        ids = rows if isinstance(rows, pl.Series) else rows["cell_id"]
        return _ID.is_in(ids.implode()) if ids.len() else pl.lit(False)

    questions = questions_of(is_open).explode("cells").group_by(cell_id="cells")
    asked_of = questions.agg(pl.col("question_id").str.join("|"), pl.col("question").str.join(" "))
    figures = (figure.rename({"value": name}) for name, figure in safety.figures.items())
    cells = _with(cells, [causes_of(flagged), asked_of, *figures, *_said(evidence)])
    found = set(flagged["flag"].unique())
    raised = {flag: among(flagged.filter(flag=flag.value)) for flag in SAFETY_FLAGS if flag in found}
    screenings = evidence.of(Quantity.SETTINGS).filter(code=SCREENING)
    measured_since = pl.col("routed_on").is_not_null() & (pl.col("capacity_source") == "measured")
    superseded = measured_since | (pl.col("capacity_since") > pl.col("routed_since"))
    given_limit = "reuse_limit" in settings.model_fields_set
    cells = cells.with_columns(
        joined_flags({}, [joined_flags(raised, [_NO_FLAG]), pl.col("test_flags"), pl.col("flags")]),
        checks=joined_flags({flag: among(ids) for flag, ids in safety.checked.items() if ids.len()}, [_NO_FLAG]),
        screened=among(evidence.of(Quantity.LISTED).join(screenings, "source", "semi")),
        failed=among(evidence.of(Quantity.FAILED)),
        reuse_limit_pct=pl.coalesce(pl.when(not given_limit).then("routed_by_pct"), float(settings.reuse_limit)),
        since_service=pl.col("since_service").fill_null(True),
        # A table's route is a judgement of the capacity beside it, and ends with that one.
        routed=pl.when(~superseded.fill_null(False)).then("routed"),
    )
    cells = with_routes(compacted(cells), settings.risk)
    grade = pl.max_horizontal(letter_grade(settings.grades), "graded").alias("grade")
    cells = cells.with_columns(grade, pl.when(pl.col(OPEN_SERIES).is_null()).then(SERIES)).drop(_WORKING)
    return Assessment(cells, findings, evidence.observations)


def _with(cells: pl.DataFrame, more: Iterable[pl.DataFrame]) -> pl.DataFrame:
    empty = []  # as most are, and a join would take time, and room in a large lot
    for rows in more:
        if rows.height:
            cells = cells.hstack(in_order(cells, rows))
        else:
            empty += [pl.lit(None, kind).alias(name) for name, kind in rows.schema.items() if name != "cell_id"]
    return cells.with_columns(empty)


def _said(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """What tables say of each cell besides its readings."""

    def last(rows: pl.DataFrame, order: pl.Expr | str, **columns: str) -> pl.DataFrame:
        return last_of_each(rows, "first_source", order).select("cell_id", **columns)

    notes = evidence.of(Quantity.NOTE).sort(DAY, "first_source", "text").group_by("cell_id")
    yield notes.agg(notes=pl.col("text").unique(maintain_order=True).str.join("|"))
    gone = evidence.uncleared(evidence.of(Quantity.UNAVAILABLE), pl.lit(Quantity.UNAVAILABLE.value))
    yield last(gone, "text", unavailable="text")
    routed = evidence.of(Quantity.ROUTED).drop_nulls("code")
    strictest = pl.struct(pl.col("code") == Route.RECYCLE, "text")
    yield last(routed, strictest, routed="code", routed_for="text", routed_since="first_source", routed_on="value")
    yield last(evidence.of(Quantity.LIMIT), "value", routed_by_pct="value")
    grades = evidence.of(Quantity.DETAIL).filter(code="grade").with_columns(pl.col("text").str.to_uppercase())
    yield last(grades.filter(pl.col("text").is_in(list("ABCD"))), "text", graded="text")


def assess_as_recorded(observations: Observations) -> Assessment:
    """Judge each cell of a lot by the settings of its own screening, as later ones change them."""
    observations = observations.in_force()
    parts = []
    for texts, cell_ids in _by_settings(observations):
        settings = Settings.model_validate(reduce(_overlaid, map(json.loads, texts), dict[str, Any]()))
        whole = assess(observations, settings)
        parts.append(whole if cell_ids.len() == whole.cells.height else whole.about(cell_ids))
    return Assessment.joined(parts)


def _by_settings(observations: Observations) -> Sequence[tuple[Iterable[str], pl.Series]]:
    """The cells that are to be judged, in groups, each with its settings in the order in which they were given."""
    listed = observations.of(Quantity.LISTED).select("cell_id", "source", "code")
    cells = listed.filter(pl.col("code").ne_missing(PEER)).select(_ID.unique())
    stored = observations.of(Quantity.SETTINGS).select("source", "text", is_of_lot=pl.col("code").eq_missing(LOT))
    of_others = stored.filter(~pl.col("is_of_lot"), pl.col("source").ne_missing(listed["source"].min()))
    if listed["source"].n_unique() == 1 and of_others.is_empty():
        return [(stored.filter(pl.col("source") >= listed["source"][0]).sort("source")["text"], cells["cell_id"])]
    own = listed.join(stored, "source").sort("source").unique("cell_id", keep="last")
    own = own.select("cell_id", "source", "text")
    later = pl.concat([
        observations.of(Quantity.MENTIONED).select("cell_id", "source").unique().join(stored, "source"),
        cells.join(stored.filter("is_of_lot"), how="cross"),
    ]).join(own.select("cell_id", since="source"), "cell_id", "left")  # fmt: skip
    later = later.filter((pl.col("source") > pl.col("since")).fill_null(True)).select(own.columns)
    chains = pl.concat([own, later]).sort("source").group_by("cell_id").agg(pl.col("text").str.join("\n"))
    groups = cells.join(chains, "cell_id", "left").group_by(pl.col("text").fill_null("")).agg("cell_id").sort("text")
    found = [(text.splitlines(), ids) for text, ids in zip(groups["text"], groups["cell_id"], strict=True)]
    return found or [((), cells["cell_id"])]


def _overlaid(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    sections = {key: under.get(key, {}) | value for key, value in over.items() if isinstance(value, dict)}
    return {**under, **over, **sections}


def _with_possible_dates(observations: Observations) -> tuple[Observations, list[pl.DataFrame]]:
    """A date that was still to come when it was entered counts as none."""
    impossible = ~pl.col("measured_at").is_between(_FIRST_SOLD, pl.col("entered_on") + _TIME_ZONES)
    dated = [quantity for quantity, rows in observations.parts.items() if rows["measured_at"].count()]
    if not dated or (wrong := observations.of(*dated).filter(impossible)).is_empty():
        return observations, []
    undated = pl.when(~impossible).then("measured_at")
    doubts = asked(wrong, Doubt.IMPOSSIBLE_DATE, pl.col("text"), text=pl.col("measured_at").cast(pl.String))
    return observations.map(lambda rows: rows.with_columns(undated), *dated), [doubts]


def _with_dated_numbers(observations: Observations, cells: pl.DataFrame) -> tuple[Observations, list[pl.DataFrame]]:
    """Numbers under a bare date are voltages if they fit a cell's voltage, and cannot be its capacity."""
    if not observations.has(Quantity.BARE_DATED):
        return observations, []
    value = pl.col("value")
    rows = observations.of(Quantity.BARE_DATED).join(cells.select("cell_id", *TYPE), "cell_id")
    no_capacity = (100 * value / pl.col("nominal_ah")).median() > MAX_SOH_PCT
    sound_v = by_chemistry(lambda own: own.empty_v), by_chemistry(lambda own: own.module_v)
    in_volts = rows.select(((value / pl.col(SERIES)).is_between(*sound_v).mean() >= 0.5) & no_capacity).item()
    doubts = asked(rows, Doubt.BARE_DATES, "")
    if in_volts or doubts.join(answers_of(observations), "question_id").filter(answer="voltages").height:
        volts = pl.when(value > MAX_REST_V).then(value / 1000).otherwise(value)
        return observations + observed(Quantity.REST_VOLTAGE, rows, value=volts, text=None), []
    return observations, [doubts]


def _series_doubts(cells: pl.DataFrame) -> list[pl.DataFrame]:
    """On the modules whose voltage fits several numbers of cells in series, or none."""
    doubts = []
    for modules in cells.drop_nulls(OPEN_SERIES).partition_by("chemistry", "nominal_ah"):
        name, nominal_ah, voltage_v = modules.select("chemistry", "nominal_ah", OPEN_SERIES).row(0)
        chemistry = chemistry_of(name)
        possible = sorted({*chemistry.series_that_fit(voltage_v, chemistry.over_discharged_v), modules[SERIES][0]})
        facts = {"text": pl.lit(f"{voltage_v:.3g} V"), "choices": pl.lit([*map(str, possible)])}
        doubts.append(asked(modules, Doubt.SERIES, question_on(name, nominal_ah), **facts))
    return doubts


def _with_meant_ids(observations: Observations, cell_ids: pl.Series) -> tuple[Observations, pl.Series]:
    """The observations under the ids that the answers say were meant, and the ids that still match no cell."""
    strays = observations.of(Quantity.MENTIONED).filter(~_ID.is_in(cell_ids.implode()))["cell_id"].unique().sort()
    if strays.is_empty():
        return observations, strays
    questions = strays.to_frame().with_columns(Doubt.STRAY_HAZARD.ids_of(strays))
    answered = questions.join(answers_of(observations), "question_id")
    lot = cell_ids.to_frame("meant").with_columns(answer=pl.col("meant").str.to_lowercase())
    meant = answered.join(lot, "answer").select("cell_id", "meant")  # where only case tells two apart, it is both
    moved = observations.map(lambda rows: rows.join(meant, "cell_id").with_columns(cell_id="meant").drop("meant"))
    return observations + moved, strays.filter(~strays.is_in(meant["cell_id"].implode()))


def _with_both_spellings(observations: Observations, cell_ids: pl.Series) -> tuple[Observations, list[pl.DataFrame]]:
    """Ids that are said to be one cell's share all that is known, and only the first of them stays available."""
    if (alike := spelt_twice(cell_ids)).is_empty():
        return observations, []
    listed = observations.of(Quantity.LISTED).group_by(_ID).agg(pl.min("first_source", "file"))
    unused = ~_ID.is_in(observations.of(Quantity.SERVICE)["cell_id"].implode())
    # Rows of one table, such as 3 and B-3, were told apart on purpose.
    is_apart = pl.col("is_led") & (pl.col("file").n_unique().over("name") == 1)
    alike = alike.join(listed, "cell_id").filter(~is_apart.fill_null(False)).filter(pl.col("name").is_duplicated())
    alike = alike.sort(unused, pl.col("file").is_null(), "first_source", "is_longer", _ID)
    groups = alike.group_by("name").agg(_ID.min(), both=_ID.sort().str.join(" / "), ids=_ID, first=_ID.first())
    doubts = asked_of_readings(groups, Doubt.SPELLINGS, pl.col("both"), pl.lit(0))
    same = doubts.join(answers_of(observations), "question_id").filter(answer=SAME_CELLS)
    pairs = same.select("first", "answered_by", cell_id="ids", other="ids").explode("cell_id").explode("other")
    pairs = pairs.filter(pl.col("other") != _ID)
    shared = observations.without(Quantity.LISTED, Quantity.FIGURE).map(
        lambda rows: rows.join(pairs, "cell_id").with_columns(cell_id="other").select(rows.columns)
    )
    since = dict.fromkeys(("source", "first_source"), pl.col("answered_by"))
    why = pl.format("it is the same cell as {}", "first")
    shared += observed(Quantity.UNAVAILABLE, pairs.filter(pl.col("first") != _ID), text=why, **since)
    return observations + shared, [doubts.with_columns(cell_id="ids").explode("cell_id")]


def _doubts_on_several(observations: Observations, cell_ids: pl.Series) -> list[pl.DataFrame]:
    """An id such as `C3-C6` is about all those cells. So is a hazard in a note, for every cell that it names."""
    rows, length = observations.of(Quantity.LISTED, Quantity.MENTIONED), _ID.str.len_bytes()
    long = rows.filter(length > length.median(), _ID.str.contains(_SEVERAL)).top_k(_MOST_LISTS, by=[length, _ID])
    notes = observations.of(Quantity.NOTE).filter(pl.col("text").str.contains(r"\d"))
    hazards = [text for text in notes["text"].unique() if says(text) in (Says.HAZARD, Says.HEAT)]
    lists = long.with_columns(text="cell_id", words="cells " + _ID, fewest=2)
    said = pl.concat([lists, notes.filter(pl.col("text").is_in(hazards)).with_columns(words="text", fewest=1)])
    if said.is_empty():
        return []
    names = Names(cell_ids.to_frame().join(long, "cell_id", "anti").sort(natural_order("cell_id")).to_series())
    ids = {words: names.within(words)[0] for words in said["words"].unique()}
    named = said.with_columns(row="cell_id", cell_id=pl.Series(map(ids.get, said["words"]), dtype=pl.List(pl.String)))
    named = named.filter(_ID.list.len() >= pl.col("fewest")).explode("cell_id").filter(pl.col("row") != _ID)
    return [asked(named.with_columns(value=None), Doubt.NAMED_BY_OTHER, pl.col("text"))]


def _stray_doubts(
    strays: pl.Series, observations: Observations, cells: pl.DataFrame, settings: Settings
) -> list[pl.DataFrame]:
    """What would keep a cell out, under an id that matches no cell, holds the cells that may be meant.

    Those are its look-alikes. Without any, a hazard or a doubt holds the cells of which its table says nothing.
    """
    if strays.is_empty() or cells.is_empty():
        return []
    lot, is_stray = cells.select("cell_id", *TYPE), _ID.is_in(strays.implode())
    commonest = (pl.lit(lot[name].drop_nulls().mode().min(), lot.schema[name]).alias(name) for name in TYPE)
    everyone = Evidence(observations, pl.concat([lot, strays.to_frame().with_columns(commonest)]), settings.safety)
    guessed, unused = unused_columns(everyone, settings.reuse_limit)
    everyone = replace(everyone, observations=observations + guessed.about(strays))
    odd = settled(as_findings(unused), everyone)
    is_mild = pl.col("doubt").is_in((Doubt.IN_USE, Doubt.OTHER_CAPACITY)).fill_null(False)
    found = pl.concat([check_safety(everyone).findings, odd.filter(~is_mild)])
    found = found.filter(is_stray, pl.col("doubt").ne_missing(Doubt.CHEMISTRY))
    origin = pl.col("file", "first_source").max()
    unsafe = causes_of(found).join(found.group_by(_ID).agg(origin), "cell_id").with_columns(is_unsafe=True)
    otherwise_out = {
        "a capacity is below the limit": measurements(everyone)[0].filter(pl.col("soh_pct") < settings.reuse_limit),
        "a cell is not available": everyone.of(Quantity.UNAVAILABLE),
        "a cell may be weak or in use": odd.filter(is_mild),
    }
    mild = (
        rows.filter(is_stray).group_by(_ID).agg(pl.lit(cause).alias("cause"), origin, is_unsafe=False)
        for cause, rows in otherwise_out.items()
    )
    if (causes := pl.concat([unsafe, *mild]).unique("cell_id", keep="first").sort("cell_id")).is_empty():
        return []
    mentioned = observations.of(Quantity.MENTIONED)["cell_id"]
    similar, unlisted = SimilarIds(lot["cell_id"], set(mentioned)), lot.filter(~_ID.is_in(mentioned.implode()))
    doubts = []
    for stray, cause, file, source, is_unsafe in causes.iter_rows():
        # A running list has the capacities of other lots, whose ids may be one slip from ours.
        meant = similar.meant_by(stray) if is_unsafe else similar.spelt_like(stray)
        held = lot.filter(_ID.is_in(meant)) if meant or not is_unsafe else unlisted if unlisted.height else lot
        facts = {"text": f"Under the id {quoted(stray)}, {cause}", "choices": [HARMLESS, *meant], "file": file}
        literals = {name: pl.lit(fact) for name, fact in (facts | {"first_source": source}).items()}
        doubts += [asked(held, Doubt.STRAY_HAZARD, stray, **literals)] if held.height else []
    return doubts


def record_warnings(assessment: Assessment) -> Iterator[Message]:
    """What was set aside in judging the cells, or could not be judged."""
    cells, observations = assessment.cells, assessment.observations
    yield from impossible_warnings(cells)
    checked = cells.filter(pl.col("checks").str.contains(Flag.HIGH_RESISTANCE))["cell_id"]
    yield from unchecked_warnings(observations, checked)
    yield from no_curve_warnings(cells)
    if not observations.has(Quantity.CAPACITY):
        return
    evidence = Evidence(observations, cells.select("cell_id", *TYPE), Safety())
    if (twice := unused_capacities(evidence)).height:
        cause = "More than one capacity is given for {cells:some}; the lowest was used"
        remedy = "If a higher one is of a later test, give each its date"
        yield Message("several-capacities", cause, remedy, cells=twice["cell_id"])
    logs = observations.of(Quantity.CAPACITY).filter(pl.col("file").str.contains("/" + _ID + ".", literal=True))
    if (shared := logs.filter(pl.col("file").n_unique().over(_ID) > 1).sort(_ID, "file")).height:
        cause = "Logs of one name in several folders were taken for one cell: {files:some}"
        remedy = "If they are of other cells, rename them, or screen each folder as a lot of its own"
        yield Message("same-name-one-cell", cause, remedy, files=shared["file"].unique(maintain_order=True))
    if (odd := disagreeing_sohs(evidence)).len():
        cause = "SOH is not capacity over nominal capacity for {cells:some}; the capacity was used"
        yield Message("soh-disagrees", cause, cells=odd)
    of_the_test = pl.col("code").is_in(["cutoff_v", "rate_c", TEST_CURRENT])
    figures = evidence.typed(observations.of(Quantity.FIGURE).filter(of_the_test))
    value = pl.when(code=TEST_CURRENT).then(pl.col("value") / pl.col("nominal_ah")).otherwise("value")
    for is_cutoff, what, unit in ((True, "cut-offs", " V"), (False, "rates", "C")):
        rows = figures.filter((pl.col("code") == "cutoff_v") == is_cutoff)
        low, high = rows.select(low=value.min(), high=value.max()).fill_null(0).row(0)
        if high - low > (_SAME_CUTOFF_V if is_cutoff else _SAME_RATE * high):
            cause = "The capacity tests have different {what}, {low:.3g}{unit} to {high:.3g}{unit}"
            cause += ", so their capacities are not quite comparable"
            yield Message("unlike-capacity-tests", cause, what=what, low=low, high=high, unit=unit)
