"""What the words outside a table's columns mean: notes beside it, its headings, and the words in ids and file names.

Most titles only name what follows, and "self-discharge" may be the name of a test. So words over a whole table count
only if they sound like a hazard, and then only as a question. Words that set some cells apart count as their note.
Whatever else was not read, such as a colour, is a question.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import polars as pl

from cellsift.cells import columns
from cellsift.cells.hazard_words import Says, Topic, plain, says
from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.core.chemistry import CHEMISTRIES, OTHER_KINDS, UNKNOWN, chemistry_key
from cellsift.core.ids import spelling
from cellsift.core.records import Aside, CellTable, ReadReport
from cellsift.io.tables.asides import Names
from cellsift.io.tables.vocabularies import CELLS

_HEADER = "remark"  # stands for a column's header wherever a note is quoted
_AFTER_NUMBER = r"\d\w*?[\W_]+((?:[^\W\d_]{2}|0[vV]).*)"  # an id's first words name its maker or its lot
_MAY_BE_ID = r"[\w-]*(?:\pL[\w-]*\d|\d[\w-]*\pL)[\w-]*"
_READING = re.compile(r"(?P<name>.*?\D)[\s,:=]+(?P<number>\d+([.,]\d+)?)[\s,]*(?P<unit>\D{0,5})")
_LONGEST_NOTE_CHARS = 500  # our own choice: a longer text describes a method, in which any word may occur
_OF_WORDS = (Quantity.FIELD, Quantity.DAMAGE, Quantity.NOTE)
_ANY_LIST = r"\b(cells?|modules?|batter(y|ies)|zellen|ones|list|box|\d+)\b"
_ONLY_A_NAME = re.compile(rf".*\d.*|{columns.MONTH}|(all|more|new|main|data|list|sheet|table|cells|tests?| )*")


def _warns(text: str, topic: Topic = Topic.CELL) -> bool:
    return says(text, topic) in (Says.HAZARD, Says.HEAT) or bool(re.search(OTHER_KINDS, text))


def _is_name(heading: str) -> bool:
    """Such as a date, a batch, `Sheet2`, or what may stand over a column."""
    is_header = CELLS.match(heading) or columns.quantity_under(heading) is not Quantity.FIELD
    return bool(is_header or _ONLY_A_NAME.fullmatch(plain(heading)) or says(heading) is Says.ALL_WELL)


def _meanings(kind: str, text: str) -> Iterator[tuple[Quantity, str]]:
    (gone,), (says_no_more,) = columns.availability(_HEADER, pl.Series([text]), declared=False, blanks_count=False)
    if gone and (says_no_more or kind != Aside.TITLE):
        yield Quantity.UNAVAILABLE, gone
    stated = [chemistry_key(word) for word in re.findall(r"[^\W_]+", text)] if kind != Aside.NOTE else []
    if is_type := bool(stated) and CHEMISTRIES.keys() & stated == {stated[0]}:
        yield Quantity.CHEMISTRY, stated[0]
    if kind == Aside.TITLE or (kind == Aside.SECTION and _is_name(text) and not _warns(text)):
        yield from [(Quantity.DOUBT, text)] * _warns(text, Topic.PLACE)
    elif _warns(text) or not (says_no_more or is_type):
        yield Quantity.NOTE, text


def _observed_as(kind: str, text: str) -> list[tuple[Quantity, Doubt | None, str]]:
    """A later heading may end a section or only divide it. So what would bar the cells there is a question."""
    meant = dict(_meanings(Aside.SECTION if kind == Aside.EARLIER else kind, text))
    if kind == Aside.EARLIER:
        if _warns(text) or Quantity.UNAVAILABLE in meant:
            return [(Quantity.DOUBT, Doubt.UNREAD, f"The earlier heading '{text}' may hold for these cells too")]
        meant.pop(Quantity.CHEMISTRY, None)
    return [(quantity, Doubt.NOTE if quantity is Quantity.DOUBT else None, words) for quantity, words in meant.items()]


def remark_in_id(cell_id: str) -> str | None:
    """The words after an id's number, as in `C007_DO_NOT_USE`, if they sound like a hazard."""
    return found[1] if (found := re.search(_AFTER_NUMBER, cell_id)) and _warns(found[1]) else None


def doubts_of_log(cell_id: str, reading: ReadReport) -> Iterator[tuple[Doubt, str]]:
    """What the words in a log's id ask, and those around its table. A sheet that is named for notes asks always."""
    if remark := remark_in_id(cell_id):
        yield Doubt.NOTE, remark
    for kind, text in dict.fromkeys(reading.asides):
        sheet, _, words = text.rpartition("\n")
        if kind == Aside.UNREAD:
            yield Doubt.UNREAD, f"In a file of logs, {text}"
        elif _warns(words) or (_holds_notes(sheet) and not _is_name(words)):
            yield Doubt.NOTE, words


def readings_in_titles(reading: ReadReport) -> Iterator[tuple[Quantity, dict[str, str | float]]]:
    """Such as `Start voltage, 0.9` above a log. It may be a setting of the tester, so it only asks."""
    titles = (text.rpartition("\n")[2] for kind, text in dict.fromkeys(reading.asides) if kind == Aside.TITLE)
    for found in filter(None, map(_READING.fullmatch, titles)):
        header, value = f"{found['name']} {found['unit']}".strip(), float(found["number"].replace(",", "."))
        quantity, stated = columns.quantity_under(header), {"column": found["name"], "value": value}
        if quantity is Quantity.TEMPERATURE:
            yield quantity, stated | {"code": Doubt.UNKNOWN_SENSOR.value}
        elif quantity is Quantity.REST_VOLTAGE and value < UNKNOWN.module_v:
            yield Quantity.MAYBE_VOLTAGE, stated | {"text": found["number"]}
        elif quantity is Quantity.RESISTANCE:
            yield Quantity.MAYBE_RESISTANCE, {"value": value}


def _holds_notes(header: str) -> bool:
    return columns.quantity_under(header) in (Quantity.NOTE, Quantity.DAMAGE)


def _named_in_other_rows(table: CellTable) -> Iterator[Observations]:
    """A field that names another row's cell may be about that one, as in a second table beside the first."""
    ids = table.known.select("cell_id", key=spelling(pl.col("cell_id")))
    for fields in table.other:
        # A shelf may be called B2 too.
        if (quantity := columns.quantity_under(fields.name)) in (Quantity.DETAIL, Quantity.NAME):
            continue
        numbers = fields.filter(fields.str.contains(r"^\d+$"))
        is_list = quantity in _OF_WORDS and 2 * len(numbers) < len(fields) and numbers.is_unique().all()
        is_list = is_list and not numbers.is_in(["0", "1"]).all()  # which are ticks
        keys = fields.str.extract_all(rf"{_MAY_BE_ID}|^\d+$" if is_list else _MAY_BE_ID)
        words = table.known.select(row="cell_id", key=keys).explode("key").drop_nulls()
        named = words.with_columns(spelling(pl.col("key"))).join(ids, "key").filter(pl.col("row") != pl.col("cell_id"))
        text = f"In '{table.labels.cell_id}', the column '{fields.name}' names cells in the rows of others"
        both = pl.concat([named.select("cell_id"), named.select(cell_id="row")]).unique(maintain_order=True)
        yield observed(Quantity.DOUBT, both, code=Doubt.UNREAD.value, text=text)


def _telling_words(name: str) -> str:
    return re.sub(_ANY_LIST, "", plain(name)).strip()


def _name_warns(words: str, most_words: int = 1) -> bool:
    """A longer name, or one such as "leak test", more often tells of a test than of what it found."""
    is_finding = words.isalpha() or (1 < len(words.split()) <= most_words and not re.search("test|check|charg", words))
    return _warns(words, Topic.PLACE if is_finding else Topic.BUSINESS)


def is_note(lines: list[str]) -> bool:
    return sum(map(len, lines)) <= _LONGEST_NOTE_CHARS


def doubts_on_text(lines: list[str], cell_ids: pl.Series) -> Iterator[Observations]:
    """A hazard in a file of text is about the cells that its line names. In a mere note, it may be about any."""
    names = Names(cell_ids)
    for text in filter(_warns, lines):
        meant = cell_ids.filter(cell_ids.is_in(named) if (named := names.within(text)[0]) else [is_note(lines)])
        yield observed(Quantity.DOUBT, meant.to_frame(), code=Doubt.NOTE.value, text=text)


def doubts_on_folders(cells: pl.DataFrame) -> Iterator[Observations]:
    """People sort a lot's files into folders such as `swollen`. `cells` has a `cell_id` and its `file`."""
    files = cells.select(pl.col("file").unique())
    folders = pl.col("file").str.extract(r"^([^/\\](?:[^:].*)?)[/\\]")  # within the lot's, so from no root or drive
    within = files.with_columns(folder=folders.str.extract_all(r"[^/\\]+")).explode("folder").drop_nulls()
    for name in within["folder"].unique().sort():
        if _name_warns(_telling_words(name), most_words=2):
            rows = cells.join(within.filter(folder=name), "file", "semi")
            text = f"The folder is named '{name}'"
            yield observed(Quantity.DOUBT, rows.select("cell_id", "file"), code=Doubt.UNREAD.value, text=text)


def stated_asides(table: CellTable) -> Iterator[Observations]:
    """The observations in the table's asides, in its ids and in its file's name."""
    cells = table.known.select("cell_id")
    remarks = cells.with_columns(text=pl.col("cell_id").str.extract(_AFTER_NUMBER)).drop_nulls()
    shape = pl.col("text").str.replace_all(r"\d{2,}", "99")  # so that a million ids are a few texts
    warning = [text for text in remarks.select(shape.unique()).to_series() if _warns(text)]
    yield observed(Quantity.DOUBT, remarks.filter(shape.is_in(warning)), code=Doubt.NOTE.value)
    # A table that is named after one of its columns answers for each cell there.
    headers = set(map(columns.header_words, (*table.reading.columns.values(), *table.other.columns)))
    word = _telling_words(name := table.labels.cell_id)
    is_gone = not table.other.width and Quantity.UNAVAILABLE in dict(_meanings(Aside.TITLE, word))
    if word not in headers and (is_gone or _name_warns(word)):
        yield observed(Quantity.DOUBT, cells, code=Doubt.UNREAD.value, text=f"The file is named '{name}'")
    yield from _named_in_other_rows(table) if table.other.width else ()
    if table.asides.is_empty():
        return
    rows = cells.with_columns(line=pl.Series(table.lines, dtype=pl.Int64))
    meant = defaultdict[tuple[Quantity, Doubt | None], list[tuple[int, str]]](list)
    for kind, text, lines in table.asides.group_by("kind", "text", maintain_order=True).agg("line").iter_rows():
        for said in text.splitlines():
            if kind == Aside.UNREAD:
                meant[Quantity.DOUBT, Doubt.UNREAD] += [(line, f"In '{name}', {said}") for line in lines]
            elif kind != Aside.TITLE or plain(said) not in headers:
                for quantity, doubt, words in _observed_as(kind, said):
                    reached = table.lines[table.lines >= min(lines)].tolist() if kind == Aside.EARLIER else lines
                    meant[quantity, doubt] += [(line, words) for line in reached]
    for (quantity, doubt), texts in meant.items():
        about = pl.DataFrame(texts, ["line", "text"], orient="row").join(rows, "line", maintain_order="left")
        facts = {"code": doubt and doubt.value, "column": _HEADER if quantity is Quantity.NOTE else None}
        if quantity is not Quantity.CHEMISTRY or "chemistry" not in table.known:
            yield observed(quantity, about.select("cell_id", "text").unique(maintain_order=True), **facts)
