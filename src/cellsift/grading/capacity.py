"""Which capacity counts for a cell.

The newest test gives it. A measurement beats an estimate of the same state. Where the order is unknown, as within one
day, the worse result counts.
"""

import math

import polars as pl

from cellsift.cells.observations import CERTAIN, DAY, ESTIMATES, IF_FULL, LOT, REUSE_UP_TO, UNCHECKED, Quantity, Service
from cellsift.cells.plausibility import IMPOSSIBLE, impossible_estimate, with_impossible
from cellsift.cells.questions import HARMLESS, NO, YES, Doubt
from cellsift.core.flags import UNTRUSTED_FLAGS, Flag, has_flag, joined_flags
from cellsift.core.wording import SMALL_CELL_AH
from cellsift.safety.evidence import Evidence, asked, number

# All of these are our own choices.
SAME_CAPACITY = 0.005  # as a share: two figures this close differ only by rounding
SAME_STATE_DAYS = 90  # a stored cell loses about a percent in this time, which is within any estimate's error
FEWEST_ALIKE = 3  # so many tests never give the very same capacity
_EXACT_BY_CHANCE = 0.5  # of the references: rounding, or a few new cells among them, explain fewer
_SUDDEN_FALL, _SUDDEN_DAYS = 0.25, 30  # of a capacity: another tester, current or cut-off explains less
_SAME_SOH_POINTS = 1
_SOH_ROUNDING_POINTS = 0.005  # half of the last digit of an SOH with two decimals
FAR_APART = math.exp(0.18)  # as for an unfamiliar reference: a later capacity so far above its estimate is a slip
_BELOW_INTERVAL, _BY_CHANCE = 0.05, 0.01  # how often a cell may lie below its 90% interval; what is too seldom for luck

REFERENCES = pl.Schema({
    "cell_id": pl.String(), "capacity_ah": pl.Float64(), "soh_pct": pl.Float64(), "confirmed": pl.Boolean(),
    "doubted": pl.Boolean(), "listed_batch": pl.String(),
    "placed": pl.Boolean(),  # an answer says that it is of this lot
})  # fmt: skip
_AH, _PCT, _NOMINAL = pl.col("capacity_ah"), pl.col("soh_pct"), pl.col("nominal_ah")
_SIZE = pl.coalesce(_AH, _PCT)
_IN_AH = number(_AH) + " Ah"  # for a question's id, which must outlast a change of the nominal capacity
_AS_SHOWN = pl.when(_NOMINAL < SMALL_CELL_AH).then(number(1000 * _AH) + " mAh").otherwise(_IN_AH)
_WHEN = ("measured_at", "entered_on", "first_source", "source")


def measurements(evidence: Evidence) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """The measured capacities that are surely of the lot's cells, and the doubts on the others."""
    rows = evidence.typed(evidence.of(Quantity.CAPACITY)).with_columns(capacity_ah="value", soh_pct="basis")
    if rows.is_empty():
        return rows.with_columns(pl.lit(None, pl.String).alias(IMPOSSIBLE), confirmed=False), []
    rows, doubts = with_impossible(rows), []
    rows = rows.with_columns(_AH.fill_null(_PCT * _NOMINAL / 100), soh_pct=(100 * _AH / _NOMINAL).fill_null(_PCT))
    rows = rows.with_columns(confirmed=_said_of(rows, evidence.of(Quantity.CONFIRMED)))
    if (unsure := rows.filter(code=IF_FULL)).height:
        doubts.append(asked(unsure, Doubt.WAS_FULL, ""))
        full = evidence.with_answer(doubts[-1]).filter(answer=YES).select(rows.columns).with_columns(text=None)
        rows = pl.concat([rows.filter(pl.col("code").ne_missing(IF_FULL)), full], how="vertical_relaxed")
    exact, cell_id = ((_PCT - 100).abs() < _SOH_ROUNDING_POINTS).fill_null(False), pl.col("cell_id")
    too_many = cell_id.filter(exact).n_unique() >= (_EXACT_BY_CHANCE * cell_id.n_unique()).clip(FEWEST_ALIKE)
    as_labelled = exact & too_many & ~pl.col("confirmed")
    # A model would learn from these that every cell is as new.
    if evidence.observations.has(Quantity.TEST) and (copied := rows.filter(as_labelled)).height:
        doubts.append(asked(copied, Doubt.AS_LABELLED, ""))
        rows = rows if YES in evidence.with_answer(doubts[-1])["answer"] else rows.filter(~as_labelled)
    listed = rows.filter(code=LOT).drop_nulls("text")
    if evidence.observations.has(Quantity.TEST) and listed.n_unique(["cell_id", "text"]) > listed["cell_id"].n_unique():
        choices = pl.lit([*listed["text"].unique().sort(), HARMLESS])
        doubts.append(asked(listed, Doubt.WHICH_LOT, "", choices=choices))
        answer = evidence.with_answer(doubts[-1].head(1))["answer"][0]
        named = pl.col("code").eq_missing(LOT) & pl.col("text").is_not_null()
        rows = rows.filter(~named | pl.col("text").str.to_lowercase().eq_missing(answer) | (answer == HARMLESS))
    if evidence.observations.has(Quantity.FOREIGN):
        foreign = evidence.of(Quantity.FOREIGN)
        rows = rows.filter(~_said_of(rows, foreign.filter(code=CERTAIN)) | pl.col("confirmed"))
        in_doubt = _said_of(rows, foreign) & ~rows["confirmed"]
        doubts.append(foreign_doubts(rows.filter(in_doubt)))
        own = evidence.with_answer(doubts[-1]).filter(answer=YES).select(rows.columns)
        rows = pl.concat([rows.filter(~in_doubt), own.with_columns(text=None)], how="vertical_relaxed")
    return rows, doubts


def foreign_doubts(rows: pl.DataFrame) -> pl.DataFrame:
    """For each row with `cell_id`, `capacity_ah` and `soh_pct`, the question whether that is this lot's cell."""
    in_pct = number(_PCT) + "% SOH"
    subject = pl.format("{} {}", "cell_id", pl.coalesce(_IN_AH, in_pct))
    return asked(rows, Doubt.FOREIGN_CAPACITY, subject, text=pl.coalesce(_AS_SHOWN, in_pct))


def _said_of(rows: pl.DataFrame, statements: pl.DataFrame) -> pl.Series:
    """For each row, whether one of the statements is about that cell and that very capacity."""
    if statements.is_empty():
        return pl.repeat(False, rows.height, eager=True)
    sizes = rows.select("cell_id", _AH, _PCT).with_row_index()
    ratio = pl.coalesce(pl.col("value") / _AH, pl.col("basis") / _PCT).fill_nan(1)
    both = sizes.join(statements.select("cell_id", "value", "basis").unique(), "cell_id")
    return sizes["index"].is_in(both.filter((ratio - 1).abs() <= SAME_CAPACITY)["index"].implode())


def _with_service(rows: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """The rows with `since_service`, which is false for those from before their cell's last return."""
    if not evidence.observations.has(Quantity.SERVICE):
        return rows.with_columns(since_service=True)
    returns = evidence.of(Quantity.SERVICE).filter(value=Service.RETURNED).sort("source").unique("cell_id", keep="last")
    both = rows.join(returns.select("cell_id", back_on=DAY, back_by="source"), "cell_id", "left", maintain_order="left")
    entered_since = (pl.col("back_on") <= DAY) & (pl.col("first_source") > pl.col("back_by"))
    since = pl.col("back_on").is_null() | entered_since | (pl.col("measured_at") > pl.col("back_on")).fill_null(False)
    return both.with_columns(since_service=since).drop("back_on", "back_by")


def newest(rows: pl.DataFrame, *worst_first: pl.Expr | str) -> pl.DataFrame:
    """For each cell, the worst of the rows that no other is surely newer than.

    A row without a date is newer only than those that were known on an earlier day.
    """
    if rows["cell_id"].is_unique().all():
        return rows
    if "since_service" in rows.columns:
        rows = rows.filter(pl.col("since_service") | ~pl.col("since_service").any().over("cell_id"))
    last_dated = pl.col("measured_at").max().over("cell_id")
    last_undated = pl.col("entered_on").filter(pl.col("measured_at").is_null()).max().over("cell_id")
    outdated = (last_dated > DAY) | (last_undated > pl.max_horizontal("entered_on", DAY))
    rows = rows.filter(~outdated.fill_null(False))
    order = (*worst_first, -pl.col("source"), "measured_at", "first_source")
    return rows.sort(order, nulls_last=True).unique("cell_id", keep="first")


def _counted(rows: pl.DataFrame) -> pl.DataFrame:
    """A test that was repeated with a sound result replaces an impossible one."""
    return newest(rows, pl.col(IMPOSSIBLE).is_not_null(), _SIZE, "basis", pl.col("measured_at").is_null())


def _is_of_a_later_state(test: str, measured: str = "") -> pl.Expr:
    """Whether the test whose columns end so was made so long after the measurement that the cell may have aged."""
    measured_on = pl.coalesce(f"measured_at{measured}", f"entered_on{measured}")
    between_entries = pl.col(f"entered_on{test}") - pl.col(f"entered_on{measured}")
    return pl.coalesce(pl.col(f"measured_at{test}") - measured_on, between_entries).dt.total_days() > SAME_STATE_DAYS


def references(evidence: Evidence, source: int) -> pl.DataFrame:
    """The `REFERENCES` that a model may pair with the fast tests of this source: those of the same state."""
    rows = _with_service(measurements(evidence)[0], evidence)
    tests = _with_service(evidence.of(Quantity.TEST).filter(source=source).select("cell_id", *_WHEN), evidence)
    both = rows.join(tests.unique("cell_id"), "cell_id", "left", suffix="_test")
    apart = _is_of_a_later_state("_test") | (pl.col("since_service") != pl.col("since_service_test"))
    rows = _counted(both.filter(~apart.fill_null(False))).filter(pl.col(IMPOSSIBLE).is_null())
    doubted = _said_of(rows, evidence.of(Quantity.CONTRADICTED)) & ~rows["confirmed"]
    placed = evidence.with_answer(foreign_doubts(rows))["answer"].eq_missing(YES) if evidence.answers.height else False
    return rows.select("cell_id", _AH, _PCT, "confirmed", doubted=doubted, listed_batch="text", placed=placed)


def _estimates(evidence: Evidence) -> pl.DataFrame:
    """Each cell's estimate. It is rounded here, so that grade and route follow from the numbers as they are written."""
    rows = evidence.of(*ESTIMATES).drop("column", "file")
    if not rows["cell_id"].is_unique().all():  # a test that was screened again has its last estimate
        rows = rows.filter(pl.col("source") == pl.col("source").max().over("cell_id", "first_source"))
    in_pct, stated_pct = pl.col("quantity") == Quantity.ESTIMATE_PCT, pl.col("basis")
    per_point_ah, sizes = pl.coalesce(_NOMINAL / 100, pl.when(~in_pct).then(pl.col("value") / stated_pct)), {}
    for end, name in (("", "value"), ("_low", "low"), ("_high", "high")):
        sizes[f"soh{end}_pct"] = pl.when(in_pct).then(name).otherwise(pl.col(name) / per_point_ah).round(3)
        capacity_ah = pl.when(in_pct).then(pl.col(name) * _NOMINAL / 100).otherwise(name)
        sizes[f"capacity{end}_ah"] = capacity_ah.round_sig_figs(6)
    as_stated = (sizes["soh_pct"] - stated_pct).abs() <= _SOH_ROUNDING_POINTS
    sizes["soh_pct"] = pl.when(as_stated).then(stated_pct).otherwise(sizes["soh_pct"])
    rows = evidence.typed(rows).select("cell_id", *_WHEN, unchecked=pl.col("code") == UNCHECKED, flags="text", **sizes)
    limits = evidence.of(Quantity.REUSE_UP_TO).group_by("cell_id", "source").agg(pl.min("value").alias(REUSE_UP_TO))
    rows = rows.join(limits, ["cell_id", "source"], "left", maintain_order="left")
    rows = _with_service(rows, evidence).with_columns(impossible_estimate())
    low_end = pl.coalesce("capacity_low_ah", "soh_low_pct")
    return newest(rows, low_end, _SIZE, "soh_high_pct", "capacity_high_ah", "flags")


def capacities(evidence: Evidence, limit_pct: float) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """The capacity of each of the evidence's cells, in their order, and the doubts.

    Besides the columns of cells.csv there are the `flags` on the capacity, `impossible`, whether an estimate is
    `unchecked`, its `estimated_by` source, the day `tested_on` if known, else `entered_on`, and `since_service`.
    """
    rows, doubts = measurements(evidence)
    measured = _counted(rows := _with_service(rows, evidence))
    if measured.height < rows.height:
        doubts.append(_sudden_falls(measured, rows, evidence, limit_pct))
        measured = _unless_risen(measured, rows, evidence, limit_pct, doubts)
    fails_as_stated = (pl.col("basis") < limit_pct) & (_PCT - pl.col("basis") > _SAME_SOH_POINTS)
    if (torn := measured.filter(limit_pct <= _PCT, fails_as_stated)).height:
        subject, text = (pl.format("{}, but {}%", size, number("basis")) for size in (_IN_AH, _AS_SHOWN))
        doubts.append(asked(torn, Doubt.SOH_DISAGREES, pl.format("{} {}", "cell_id", subject), text=text))
        lower = pl.col("cell_id").is_in(evidence.with_answer(doubts[-1]).filter(answer=NO)["cell_id"].implode())
        measured = measured.with_columns(
            soh_pct=pl.when(lower).then("basis").otherwise(_PCT),
            capacity_ah=pl.when(lower).then(pl.col("basis") * _NOMINAL / 100).otherwise(_AH),
        )
    measured = measured.with_columns(
        _AH.round_sig_figs(9), _PCT.round(6), contradicted=_said_of(measured, evidence.of(Quantity.CONTRADICTED))
    )
    kept = pl.col(*_WHEN, "since_service", "confirmed", IMPOSSIBLE, "capacity_ah", "soh_pct", "contradicted")
    left_out = evidence.of(Quantity.LEFT_OUT).sort("first_source", "source").unique("cell_id", keep="last")
    left_out = left_out.select("cell_id", left_out="value", left_out_by="source")
    cells = evidence.cells.select("cell_id")
    for more in (_estimates(evidence), measured.select("cell_id", kept.name.suffix("_m")), left_out):
        cells = cells.join(more, "cell_id", "left", maintain_order="left")
    return _chosen(cells, _disproved(cells, limit_pct)), doubts


def _sudden_falls(counted: pl.DataFrame, rows: pl.DataFrame, evidence: Evidence, limit_pct: float) -> pl.DataFrame:
    """Doubts on the cells that pass, but had far more in a test shortly before, and no use since."""
    sound = rows.filter(pl.col(IMPOSSIBLE).is_null(), ~_said_of(rows, evidence.of(Quantity.CONTRADICTED)))
    earlier = sound.select("cell_id", "since_service", before_pct=_PCT, before_on="measured_at")
    days = (pl.col("measured_at") - pl.col("before_on")).dt.total_days()
    both = counted.filter(limit_pct <= _PCT).join(earlier, ["cell_id", "since_service"])
    fallen = both.filter(days.is_between(1, _SUDDEN_DAYS), (1 - _SUDDEN_FALL) * pl.col("before_pct") > _PCT)
    text = pl.format("{}% on {}, and {}% on {}", number("before_pct", 3), "before_on", number(_PCT, 3), "measured_at")
    return asked(fallen, Doubt.CAPACITY_FELL, pl.format("{} {}", "cell_id", "measured_at"), text=text)


def _unless_risen(
    counted: pl.DataFrame, rows: pl.DataFrame, evidence: Evidence, limit_pct: float, doubts: list[pl.DataFrame]
) -> pl.DataFrame:
    """Ask where a cell that has failed passes by far more than a retest can gain. On `no`, the failure counts.

    A capacity that its fast test contradicts was sent to retest for being too low, and asks nothing.
    """
    sound = rows.filter(pl.col(IMPOSSIBLE).is_null(), ~_said_of(rows, evidence.of(Quantity.CONTRADICTED)))
    failed = sound.filter((limit_pct > _PCT).fill_null(True)).sort(_SIZE).unique("cell_id", keep="first")
    shown = pl.coalesce(_AS_SHOWN, number(_PCT) + "%")
    both = counted.join(failed.select("cell_id", low_size=_SIZE, low_shown=shown, low_file="file"), "cell_id")
    passes = pl.col(IMPOSSIBLE).is_null() & (limit_pct <= _PCT).fill_null(True)
    name, low_name = (pl.col(file).str.extract(r"([^/]*)$") for file in ("file", "low_file"))
    are_namesakes = (name == low_name) & (pl.col("file") != pl.col("low_file"))  # as Dell/1.csv and HP/1.csv are
    is_odd = are_namesakes | (FAR_APART * pl.col("low_size") < _SIZE)
    if (risen := both.filter(passes, ~pl.col("confirmed"), is_odd)).is_empty():
        return counted
    subject = pl.format("{} {} {}", "cell_id", number("low_size"), number(_SIZE))
    doubts.append(asked(risen, Doubt.CAPACITY_ROSE, subject, text=pl.format("{}, and later {}", "low_shown", shown)))
    wrong = evidence.with_answer(doubts[-1]).filter(answer=NO)
    return pl.concat([counted.join(wrong, "cell_id", "anti"), failed.join(wrong, "cell_id", "semi")])


def _disproved(cells: pl.DataFrame, limit_pct: float) -> pl.Expr:
    """Whether a cell's estimate passes it, but would not if it erred as far as another of its screening has.

    That counts once more capacities, which the screening had not seen, lie below their intervals than chance explains.
    """
    shortfall = _PCT - pl.col("soh_pct_m")
    comparable = pl.col(f"{IMPOSSIBLE}_m").is_null() & (pl.col("since_service") == pl.col("since_service_m"))
    checked = cells.filter(comparable, ~has_flag(*UNTRUSTED_FLAGS), pl.col("soh_low_pct").is_not_null())
    below = (pl.col("soh_pct_m") < pl.col("soh_low_pct")).sum()
    screenings = checked.group_by("source").agg(below=below, count=shortfall.count(), worst_points=shortfall.max())
    disproved = pl.lit(False)
    for source, misses, count, worst_points in screenings.filter(pl.col("below") > 1).iter_rows():
        from scipy.special import bdtrc

        if bdtrc(misses - 1, count, _BELOW_INTERVAL) < _BY_CHANCE:
            disproved |= (pl.col("source") == source) & _PCT.is_between(limit_pct, limit_pct + worst_points)
    return disproved


def _chosen(cells: pl.DataFrame, disproved: pl.Expr) -> pl.DataFrame:
    """From each cell's estimate, beside its measurement in the columns that end in `_m`."""

    def m(name: str) -> pl.Expr:
        return pl.col(f"{name}_m")

    def beyond(end: str) -> pl.Expr:
        return pl.coalesce(m("capacity_ah") - pl.col(f"capacity_{end}_ah"), m("soh_pct") - pl.col(f"soh_{end}_pct"))

    has_estimate = _SIZE.is_not_null() & pl.col(IMPOSSIBLE).is_null()
    # No cell gains capacity, so an old measurement below the new interval still stands.
    aged = _is_of_a_later_state("", "_m") & (beyond("low") >= 0).fill_null(True)
    worse_since = (pl.col("first_source") > m("first_source")) & (pl.coalesce(m("measured_at"), m("entered_on")) <= DAY)
    estimate_wins = has_estimate & (
        pl.when(pl.col("since_service") != m("since_service"))
        .then("since_service")
        .otherwise(aged | (worse_since & (beyond("high") > 0)))
    ).fill_null(False)
    cells = cells.with_columns(is_measured=m("source").is_not_null() & m(IMPOSSIBLE).is_null() & ~estimate_wins)
    is_measured = pl.col("is_measured")
    is_estimated = has_estimate & ~is_measured
    # A capacity that its screening has not seen is held against the estimate here. A lower one may be ageing.
    unseen_pct = pl.when(m("first_source") > pl.col("left_out_by")).then("left_out")
    far_above = m("soh_pct") > pl.max_horizontal("soh_high_pct", pl.coalesce(_PCT, unseen_pct) * FAR_APART)
    doubted = is_measured & ~m("confirmed") & (m("contradicted") | far_above.fill_null(False))
    impossible = pl.coalesce(m(IMPOSSIBLE), pl.when(~is_measured).then(IMPOSSIBLE))
    raised = {Flag.CHECK_CAPACITY: doubted, Flag.IMPOSSIBLE_CAPACITY: impossible.is_not_null()}
    raised[Flag.DISPROVED] = is_estimated & disproved

    def either(name: str) -> pl.Expr:
        return pl.when(is_measured).then(m(name)).when(is_estimated).then(name).alias(name)

    source = pl.when(is_measured).then(pl.lit("measured")).when(is_estimated).then(pl.lit("estimated"))
    return cells.select(
        *map(either, ("capacity_ah", "soh_pct", "entered_on", "since_service")),
        pl.when(is_estimated).then(pl.col("^(soh|capacity)_(low|high)_(pct|ah)$", "unchecked", REUSE_UP_TO)),
        joined_flags(raised, [pl.col("flags")]),
        impossible.alias(IMPOSSIBLE),
        capacity_source=source.otherwise(pl.lit("unknown")),
        soh_left_out_pct=pl.when(is_measured).then(pl.coalesce(_PCT, pl.col("left_out").round(3))),
        confirmed=pl.when(is_measured & m("confirmed")).then(pl.lit("yes")),
        estimated_by=pl.when(is_estimated).then("source"),
        capacity_since=either("first_source"),
        tested_on=either("measured_at"),
    )


def disagreeing_sohs(evidence: Evidence) -> pl.Series:
    """The cells with a row whose SOH is not its capacity's share of the nominal one."""
    rows = evidence.typed(evidence.of(Quantity.CAPACITY).drop_nulls(["value", "basis"]))
    difference = 100 * pl.col("value") / _NOMINAL - pl.col("basis")
    return rows.filter(difference.abs() > _SAME_SOH_POINTS)["cell_id"].unique().sort()


def unused_capacities(evidence: Evidence) -> pl.DataFrame:
    """The cells with a higher measurement than the one that counts, of which it is not known which came last."""
    rows = _with_service(measurements(evidence)[0], evidence).filter(pl.col(IMPOSSIBLE).is_null())
    lowest, highest = (newest(rows, size).select("cell_id", size=_SIZE) for size in (_SIZE, -_SIZE))
    both = lowest.join(highest, "cell_id")
    return both.filter(pl.col("size_right") > (1 + SAME_CAPACITY) * pl.col("size")).sort("cell_id")
