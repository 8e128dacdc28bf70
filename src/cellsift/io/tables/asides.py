"""Which cells the rest of a file is about: titles, section lines, footers, colours and other sheets.

Whatever was not read into a table is handed on as an aside. What it means is for `cells.asides`.
"""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import polars as pl

from cellsift.core.ids import spelling
from cellsift.core.records import ASIDES, Aside
from cellsift.io.tables.markup import FILLED, HIDDEN, PICTURED, STRUCK, UNDER_A_RULE, Markup
from cellsift.io.tables.numbers import is_quantity
from cellsift.io.tables.sheets import HEAD_ROWS, LINE, FrameSheet, Sheet, is_total

_TOKEN = re.compile(r"[^\W_]+|[#,&+/–-]")
_CELL_WORD = re.compile(r"cells?|zellen?|modules?|batter(y|ies)|id|no|nr|#")
_UP_TO = ("-", "–", "to", "bis")
_JOINING = (*_UP_TO, ",", "&", "+", "/", "and", "und", "or")
_MOST_TOKENS = 7  # in one id; our own choice: `LOT-7-A-001` has so many
_FEWEST_BANDS = 4  # our own choice: so many coloured rows, each after a plain one, only guide the eye
_UNREAD_MARKUP = "a picture, a text box, a comment or a colour may mark some cells, and could not be read"
Said = tuple[int, Aside, str]  # of a line


class Loose(NamedTuple):
    """Words on a line of the file. If they `follow_on`, they may continue the row above."""

    line: int
    text: str
    follow_on: bool = False


def words_in(fields: Iterable[object]) -> str:
    """A row's fields as one text; empty if they are only numbers or totals."""
    texts = [text for field in fields if field is not None and (text := " ".join(str(field).split()))]
    has_words = any(re.search(r"[^\W\d_]", text) and not is_quantity(text) for text in texts)
    return ", ".join(texts) if has_words and not is_total(texts) else ""


class Names:
    """Finds the ids that a text names: in any spelling, as a range, or by their numbers as in "cells 5 and 6"."""

    def __init__(self, cell_ids: pl.Series) -> None:
        self._given = cell_ids

    @cached_property
    def ids(self) -> list[str]:
        return self._given.unique(maintain_order=True).to_list()

    @cached_property
    def _index(self) -> pl.DataFrame:
        """Each id's `place` under its spelling and under its last number, sorted, as a lot may have a million."""
        keys = (
            pl.DataFrame({"id": self.ids}, {"id": pl.String}).select(key=spelling(pl.col("id"))).with_row_index("place")
        )
        numbers = keys.with_columns(pl.col("key").str.extract(r"\D(\d+)$")).drop_nulls()
        return pl.concat([keys, numbers]).sort("key", maintain_order=True).rechunk()

    def _places(self, texts: Sequence[str]) -> list[list[int]]:
        keys = pl.select(spelling(pl.lit(pl.Series(texts, dtype=pl.String)))).to_series()
        firsts, ends = (self._index["key"].search_sorted(keys, side) for side in ("left", "right"))
        return [self._index["place"][a:b].to_list() if a < b else [] for a, b in zip(firsts, ends, strict=True)]

    def spelt(self, text: str) -> list[str]:
        """The ids for which this text stands as a whole."""
        return [self.ids[place] for place in self._places([text])[0]]

    def within(self, text: str) -> tuple[list[str], bool]:
        """The ids, and whether the text has other words too."""
        if not (tokens := _TOKEN.findall(text.lower()) if re.search(r"\d", text) else []):
            return [], False
        starts = [i for i, token in enumerate(tokens) if token.isalnum()]
        spans = {(a, b + 1): "".join(tokens[a : b + 1]) for a in starts for b in starts if 0 <= b - a < _MOST_TOKENS}
        spelt = {span: found for span, found in zip(spans, self._places([*spans.values()]), strict=True) if found}
        places, says_more, start, last_end = list[int](), False, 0, -2
        while start < len(tokens):
            before = tokens[start - 1] if start else ""
            in_list = last_end == start - 1 and before in _JOINING
            for end in sorted((end for first, end in spelt if first == start), reverse=True):
                # A bare number may as well be a batch or a day, and a bare word any word.
                is_number = spans[start, end].isdigit() and end == start + 1
                is_id = re.search(r"\d", spans[start, end]) and re.search(r"[^\W\d]", spans[start, end])
                if is_id or (is_number and (in_list or _CELL_WORD.fullmatch(before))):
                    found = spelt[start, end]
                    places += [*(range(places[-1], found[0]) if in_list and before in _UP_TO else ()), *found]
                    start = last_end = end
                    break
            else:
                says_more |= tokens[start].isalpha() and tokens[start] not in _JOINING
                start += 1
        return [self.ids[place] for place in dict.fromkeys(places)], says_more


def marks(sheet: Sheet, rows: pl.Series, header_line: int) -> Iterator[Said]:
    """Those of these lines that look unlike the others. A picture that begins above the header is a logo."""
    if not isinstance(sheet, FrameSheet) or ((markup := sheet.markup()) == Markup() and not sheet.strays):
        return
    lines, places = rows.to_list(), defaultdict[tuple[int, str], set[int]](set)
    if not markup.is_known:
        yield from ((line, Aside.UNREAD, _UNREAD_MARKUP) for line in lines)
    for line in {int(re.sub(r"\D", "", place)) for place in sheet.strays}.intersection(lines):
        yield line, Aside.UNREAD, "these rows have a field far outside the table, which was not read"
    for line, column, look in markup.looks:
        places[column, look].add(line)
    for first, last in markup.pictures:
        places[0, PICTURED].update(range(first, last + 1) if first >= header_line else ())
    for (column, look), marked in places.items():
        if not (own := marked.intersection(lines)):
            continue
        if look not in (STRUCK, HIDDEN, PICTURED, UNDER_A_RULE):  # which count even in every row
            is_inside = 0 <= column < sheet.frame.width
            filled = set(lines).intersection(sheet.frame[:, column].is_not_null().arg_true() + 1 if is_inside else ())
            own = own if look.startswith(FILLED) else own & filled  # an empty field shows no font
            is_banded = len(own) >= _FEWEST_BANDS and own in (set(lines[::2]), set(lines[1::2]))
            if is_banded or not (others := (filled or set(lines)) - own):
                continue
            if 2 * len(own) > len(lines):  # then the others are the exception
                yield from ((line, Aside.UNREAD, f"these rows are not {look}, as most are") for line in others)
        yield from ((line, Aside.UNREAD, f"these rows are {look}") for line in own)


def marked_columns(sheet: Sheet, positions: Collection[int]) -> tuple[tuple[Aside, str], ...]:
    """A remark if the columns of a log's several cells do not all look alike."""
    looks = {position: set[str]() for position in positions}
    for _, column, look in sheet.markup().looks:
        looks.get(column, set()).add(look)
    odd = set().union(*looks.values()) - {HIDDEN}
    return tuple(
        (Aside.UNREAD, f"the columns of only some cells are {look}")
        for look in sorted(odd)
        if not all(look in own for own in looks.values())
    )


def asides_of(cells: pl.DataFrame, header_line: int, loose: Iterable[Loose], said: Iterable[Said]) -> pl.DataFrame:
    """The `ASIDES` of the cells, which have `line` and `cell_id`.

    Words are about the cells that they name, else the row that they continue, else the section below them. Above the
    header and below the last cell, they are about the whole table.
    """
    loose, said = list(loose), sorted(set(said))
    if not loose and not said:
        return ASIDES.to_frame()
    lines, names = cells[LINE].to_list(), Names(cells["cell_id"])
    owner = dict(zip(lines, lines, strict=True))  # of each line, the cell's row that it belongs to
    loose += [Loose(line, text) for line, _, text in said if line < lines[0]]
    named, titles, sections = list[tuple[str, Aside, str]](), list[str](), defaultdict[int, list[str]](list)
    for line, text, follow_on in sorted(loose):
        ids, _ = names.within(text)
        if 0 < len(ids) < len(names.ids):
            named += [(cell_id, Aside.NOTE, text) for cell_id in ids]
        elif follow_on and line - 1 in owner:
            owner[line] = owner[line - 1]
            said.append((line, Aside.NOTE, text))
        else:
            (sections[lines[bisect(lines, line)]] if header_line < line < lines[-1] else titles).append(text)
    if list(sections) == lines[:1]:  # it sets no cells apart
        titles += sections.pop(lines[0])
    starts = {line: "\n".join(texts) for line, texts in sections.items()}
    said += [(line, Aside.EARLIER, text) for line, text in zip(list(starts)[1:], starts.values(), strict=False)]
    own = [(owner[line], kind, text) for line, kind, text in said if line in owner]
    title = pl.lit("\n".join(dict.fromkeys(titles)) or None, pl.String)
    section = pl.col(LINE).replace_strict(starts, default=None, return_dtype=pl.String).forward_fill()
    return pl.concat([
        pl.DataFrame(own, ASIDES, orient="row"),
        on_lines(by_id(named), cells),
        said_of(cells.select(LINE), Aside.TITLE, title).cast(ASIDES),
        said_of(cells.select(LINE), Aside.SECTION, section).cast(ASIDES),
    ])  # fmt: skip


def said_of(rows: pl.DataFrame, kind: Aside, text: pl.Expr) -> pl.DataFrame:
    return rows.with_columns(kind=pl.lit(kind.value), text=text).drop_nulls("text")


def by_id(asides: Sequence[tuple[str, Aside, str]]) -> pl.DataFrame:
    return pl.DataFrame(asides, dict.fromkeys(("cell_id", "kind", "text"), pl.String), orient="row")


def on_lines(asides: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Asides `by_id`, as `ASIDES` of these cells."""
    return cells.join(asides, "cell_id", maintain_order="left").select(*ASIDES).cast(ASIDES)


def _filled_rows(sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, and its fields and then its comments."""
    rows = [*map(list, sheet.frame.iter_rows() if isinstance(sheet, FrameSheet) else sheet.head())]
    for line, words in sheet.markup().comments:
        rows[line - 1 : line] = [[*chain(*rows[line - 1 : line]), words]]
    filled = ([field for field in row if field and field.strip()] for row in rows)
    return ((line, fields) for line, fields in enumerate(filled, 1) if fields)


def unread_numbers(sheets: Iterable[Sheet], names: Names) -> Iterator[tuple[Aside, str]]:
    """For each of these unread sheets that has a number beside anything else, since that may be a reading."""
    for sheet in sheets:
        if any(is_quantity(field) for row in sheet.head() for field in [*filter(str.strip, row)][1:]):
            which = "each cell's own sheet" if names.spelt(sheet.name) else f"the sheet '{sheet.name}'"
            yield Aside.UNREAD, f"{which} has numbers that were not read"


def named_on(sheet: Sheet, names: Names) -> list[str]:
    """The cells that a sheet may be about: in its name or its words, or else by the numbers that begin its rows."""
    rows = [[sheet.name], *(fields for _, fields in _filled_rows(sheet))]
    named = [cell_id for row in rows for cell_id in names.within(" | ".join(row))[0]]
    return [*dict.fromkeys(named or (cell_id for row in rows for cell_id in names.spelt(row[0])))]


def mentions(sheet: Sheet, names: Names) -> Iterator[tuple[str, Aside, str]]:
    """What a sheet that is no table of cells says of them. Of a bare list of ids, that is its name and its title."""
    heading, named = [sheet.name], dict[int, list[str]]()
    for line, fields in _filled_rows(sheet):
        text = words_in(fields)
        ids, says_more = names.within(" | ".join(fields) if text else "")  # the next field continues no list of cells
        if not ids and (numbered := names.spelt(fields[0])):  # a number that may only happen to be an id
            yield from ((cell_id, Aside.TITLE, "\n".join([*heading, text])) for cell_id in numbered)
        elif not ids and len(fields) == 1:
            heading[1:] = [text]
        named |= {line: ids} if ids else {}
        for cell_id in ids if len(ids) < len(names.ids) else ():
            yield cell_id, Aside.TITLE, "\n".join(heading)
            yield (cell_id, Aside.NOTE, text) if says_more else (cell_id, Aside.SECTION, sheet.name)
    for line, kind, text in marks(sheet, pl.Series(list(named), dtype=pl.Int64), min(named, default=0) - 1):
        yield from ((cell_id, kind, f"on the sheet '{sheet.name}' {text}") for cell_id in named[line])


def comments_beside_logs(sheets: Sequence[Sheet]) -> Iterator[tuple[Aside, str]]:
    """A workbook's comments and text boxes."""
    for markup in (sheet.markup() for sheet in sheets):
        yield from ((Aside.TITLE, "comment\n" + words) for _, words in markup.comments)
        yield from ((Aside.TITLE, words) for words in markup.text_boxes)


def beside_logs(sheets: Sequence[Sheet], names: Sequence[Sequence[str]]) -> list[list[tuple[Aside, str]]]:
    """What these other sheets say of each of a workbook's logs, which goes by its `names`."""
    index, said = Names(pl.Series([name for own in names for name in own])), [list[tuple[Aside, str]]() for _ in names]
    for sheet in sheets:
        # A tester's sheets may be huge, so further down each text is looked at once, and without its row.
        below = sheet.frame.slice(HEAD_ROWS) if isinstance(sheet, FrameSheet) else ()
        texts = ([text] for column in below for text in column.filter(column.str.contains(r"\pL")).unique().sort())
        for fields in filter(words_in, chain(sheet.head(), texts)):
            text, spelt = words_in(fields), {*fields, *words_in(fields).split()}
            ids = {*index.within(text)[0], *(name for name in spelt.intersection(index.ids) if not name.isdigit())}
            named = [not ids.isdisjoint(own) for own in names]
            for of_log, is_named in zip(said, named, strict=True):
                if is_named and not all(named):
                    of_log.append((Aside.UNREAD, f"the sheet '{sheet.name}' names these cells, and was not read"))
                elif is_named or not any(named):
                    of_log.append((Aside.TITLE, f"{sheet.name}\n{text}"))
    return said
