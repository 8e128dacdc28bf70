"""Which cells of a lot an id may have been meant for."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.ids import spelling
from cellsift.core.messages import Message

# Our own choices: shorter ids lie one slip apart, or end alike, by chance.
_SHORTEST_FOR_SLIP = 6
_SHORTEST_PART = 4
_MOST_PARTS = 8  # our own choice: of an id that are searched for another id
_MOST_REPEATS = 4  # our own choice: with more runs under one name, each run is a cell

_PLAIN = pl.col("cell_id").str.to_lowercase().str.replace(r"\.(csv|txt|xlsx?)$", "").str.replace_all(r"[\W_]", "")
# The same for ids that differ only in case, punctuation, leading zeros or a file ending.
SPELLING = spelling(_PLAIN)
_DAY = r"\d{4}[-_.]?\d\d[-_.]?\d\d([-_ t]?\d\d([-_.:h]?\d\d){1,2})?"
_TURN = r"(run|(re)?test|try|rep|cyc(le)?|pass|day|week|slot|ch(annel)?)[\W_]?\d+"
_LOAD = r"\d+([.,p]\d+)? ?(m?a|c)"
_OCCASION = rf"(?i)([\W_]+({_TURN}|{_LOAD}|{_DAY}|\pL{{3,}}))+$|^((retest|{_TURN}|{_DAY})[\W_]+)+"
# Each of those under which a file may name a cell, as `C5_charge` does.
SPELLINGS = pl.concat_list(SPELLING, spelling(pl.col("cell_id").str.replace_all(_OCCASION, "")))


def _name(text: pl.Expr) -> pl.Expr:
    """Like `SPELLING`, but numbers stay apart: `1-11` and `11-1` may well stand in one lot."""
    text = text.str.to_lowercase().str.replace(r"^(cell|zelle)[\W_]*(\d)", "c$2")
    return text.str.replace_all(r"0*(\d+)", "$1|").str.replace_all(r"[^\w|]|_", "")


def spelt_twice(cell_ids: pl.Series) -> pl.DataFrame:
    """Those of a lot's ids that may be one cell's, with the `name` that they share, `is_longer` and `is_led`.

    They differ only in case, punctuation, leading zeros or the occasion of a test, as `C5_run2` does; or one is another
    with parts added, as `C5 (2)` and `Samsung_C5` are.
    """
    cell_id, name = pl.col("cell_id"), pl.col("name")
    ids = cell_ids.to_frame("cell_id")
    shapes = cell_ids.str.replace_many(list("123456789"), ["0"] * 9).unique()
    if len(shapes) == 1 and not shapes.str.contains(_OCCASION).any():  # as in most large lots
        ids = ids.clear()
    bare = cell_id.str.replace_all(_OCCASION, "")
    is_repeat = bare.str.contains(r"\d") & bare.str.contains(r"\pL") & (pl.len().over(bare) <= _MOST_REPEATS)
    is_repeat &= ~bare.str.contains(f"(?i)^{_TURN}$")  # a slot has another cell each day
    ids = ids.with_columns(stem=pl.when(is_repeat).then(bare).otherwise(cell_id))
    ids = ids.with_columns(name=_name(pl.col("stem")), is_longer=pl.col("stem") != cell_id)
    shorter = _names_within(ids.select(cell_id, stem=pl.when(bare.str.contains(r"\d")).then(bare)), ids["name"])
    ids = ids.join(shorter, "cell_id", "left", maintain_order="left").with_columns(
        pl.col("is_longer") | pl.col("within").ne(name).fill_null(False), name=pl.coalesce("within", name)
    )
    # Codes of one width, such as 01A1 and 1A01, have lost no zeros.
    are_codes = (cell_id.str.len_chars().n_unique() == 1) & (_PLAIN.n_unique() == pl.len()) & ~pl.col("is_longer").any()
    return ids.filter(name.is_duplicated(), name != "").filter(~are_codes.over(name)).drop("stem", "within")


def _names_within(ids: pl.DataFrame, names: pl.Series) -> pl.DataFrame:
    """For each `cell_id` whose `stem` has one of the names among its parts, the shortest such name as `within`.

    It `is_led` if other parts come before that name.
    """
    # The letter in `C5b` is a part too.
    parts = pl.col("stem").str.replace(r"(\d)(\pL)$", "$1 $2").str.extract_all(r"[^\W_]+").list.head(_MOST_PARTS)
    ids = ids.select("cell_id", parts=parts.fill_null([]))
    lengths = {*ids["parts"].list.len().unique()} - {0} or {1}
    most = max(lengths)
    spans = (
        ids.select("cell_id", within=_name(pl.col("parts").list.slice(first, size).list.join("_")), is_led=first > 0)
        .filter(pl.col("within").is_in(names.implode()), pl.col("within").str.contains(r"\d"))
        for size in sorted(lengths | {length + 1 for length in lengths})  # as C-5 has one more than C5
        for first in range(most + 1 - size)
    )  # fmt: skip
    return pl.concat(spans).unique("cell_id", keep="first")


def unknown_ids(rows: pl.DataFrame, cell_ids: pl.Series, role: str, *, may_all_miss: bool) -> list[Message]:
    """A warning on the rows whose id matches no cell, with a guess at the cause. If none matches, it is an error."""
    strays = rows.filter(~pl.col("cell_id").is_in(cell_ids.implode())).unique("cell_id", keep="first").sort("cell_id")
    if strays.is_empty():
        return []
    cause = f"{{number:#{role} id matches/{role} ids match}} no cell ({{ids:some}})"
    facts = {"place": strays["file"][0], "number": strays.height, "ids": strays["cell_id"]}
    lot = cell_ids.to_frame("cell_id").select(lot_id="cell_id", key=SPELLING)
    if (near := strays.select("cell_id", key=SPELLING).join(lot, "key").sort("cell_id", "lot_id")).height:
        remedy = (
            "The lot has {lot_id:quoted}, not {cell_id:quoted}: ids must match in case, punctuation and leading zeros"
        )
        message = Message("unknown-ids", cause, remedy, **facts, lot_id=near["lot_id"][0], cell_id=near["cell_id"][0])
    else:
        remedy = "The lot's ids look like {examples:some quoted}. Unless the others are of other lots, correct them, "
        message = Message("unknown-ids", cause, remedy + "or use {@id_pattern}", **facts, examples=cell_ids.head(3))
    if strays.height == rows["cell_id"].n_unique() and (not may_all_miss or (near.height and role == "reference")):
        raise InputError(message)
    return [message]


class SimilarIds:
    """The ids of a lot. `listed` are those that have a row of their own in the table that is being matched."""

    def __init__(self, cell_ids: pl.Series, listed: Collection[str]) -> None:
        self._lot, self._listed = cell_ids.to_frame("cell_id").with_columns(plain=_PLAIN, key=SPELLING), listed
        self._by_plain = defaultdict(list)
        for cell_id, plain, _ in self._lot.rows():
            self._by_plain[plain].append(cell_id)
        self._alphabet = set("".join(self._by_plain))
        self._forms = set(map(_form, self._by_plain))
        if len({re.sub("9+", "9", form) for form in self._forms}) < len(self._forms):  # numbers without leading zeros
            self._forms |= {f"{form}9" for form in self._forms}

    def spelt_like(self, stray: str) -> list[str]:
        keys = pl.DataFrame({"cell_id": [stray]}).select(SPELLINGS).to_series()
        return sorted(self._lot.filter(pl.col("key").is_in(keys))["cell_id"])

    def meant_by(self, stray: str) -> list[str]:
        """The cells that it is another spelling of, or else one slip away from, or the one that it begins or ends.

        An id formed like the lot's may be a neighbouring serial number. It does not stand for a listed cell.
        """
        if spelt_alike := self.spelt_like(stray):
            return spelt_alike
        plain = pl.DataFrame({"cell_id": [stray]}).select(_PLAIN).item()
        slips = (slip for slip in self._slips(plain) if max(len(slip), len(plain)) >= _SHORTEST_FOR_SLIP)
        meant = {cell_id for slip in slips for cell_id in self._by_plain.get(slip, ())}
        if len(plain) >= _SHORTEST_PART:
            for has_part in (self._lot["plain"].str.starts_with(plain), self._lot["plain"].str.ends_with(plain)):
                meant.update(self._lot["cell_id"].filter(has_part) if has_part.sum() == 1 else ())
        well_formed = _form(plain) in self._forms
        return sorted(cell_id for cell_id in meant if not (well_formed and cell_id in self._listed))

    def _slips(self, text: str) -> Iterator[str]:
        """The text with one character dropped, swapped with the next, added or changed."""
        for i in range(len(text) + 1):
            head, tail = text[:i], text[i:]
            yield from (head + tail[1:], head + tail[1:2] + tail[:1] + tail[2:])
            yield from (head + character + rest for character in self._alphabet for rest in (tail, tail[1:]))


def _form(plain: str) -> str:
    return re.sub(r"\d", "9", re.sub(r"\D", "a", plain))
