"""What a sheet shows besides its values: comments, drawings, colours, strikes, hidden rows and merged fields.

fastexcel gives none of these. The rows of an .xlsx sheet may be huge, so their XML is only searched, and not parsed.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from posixpath import basename, dirname, join, normpath
from xml.etree.ElementTree import Element, fromstring
from zipfile import ZipFile

import polars as pl

from cellsift.core.routes import Route

FILLED, STRUCK, HIDDEN = "filled with the colour", "struck through", "hidden"
PICTURED, UNDER_A_RULE = "beside a picture or a shape", "under a conditional format that may mark some of them"
_BOOK = "xl/workbook.xml"
_RANGE = re.compile(r"([A-Z]{1,3})(\d+)(?::([A-Z]{1,3})(\d+))?")
_IN_FIELD = re.compile(rb"""r=["'][A-Z]+(\d+)["'](?:[^<>]*\bvm=|[^<>]*><(?:\w+:)?f\b[^<]*(?:IMAGE|DISPIMG)\()""")
_HIDDEN = re.compile(rb"""row\s(?=[^<>]*\bhidden=["'][1t])[^<>]*?\br=["'](\d+)""")
_STYLED = rb"""(?:c|row)\s(?=[^<>]*\bs=["'](%b)["'])[^<>]*?\br=["']([A-Z]*)(\d+)"""
_SHARED = re.compile(rb"""c\s(?=[^<>]*\bt=["']s["'])[^<>]*?\br=["']([A-Z]+)(\d+)[^<>]*><(?:\w+:)?v>(\d+)<""")
# In [MS-XLS], the records that begin a conditional format and an object; and a chart, a drop-down list and a comment.
_XLS_RULES, _XLS_OBJECT, _XLS_PLAIN_OBJECTS = (0x1B0, 0x879), 0x5D, (5, 20, 25)
# These conditional formats set no limit of the user's own, and only repeat the values, which are read.
_REPEATING_RULES = ("colorScale", "dataBar", "duplicateValues", "containsBlanks", "notContainsBlanks")
_PLAIN_TERM = re.compile(rf'(?i)(MOD|ISEVEN|ISODD)\(ROW\(\)[^A-Z]*|"({"|".join(Route)})"')  # bands, or as in cells.xlsx
_COMPARISONS = {"lessThan": "lt", "lessThanOrEqual": "le", "greaterThan": "gt", "greaterThanOrEqual": "ge"}
_COMPARISONS |= {"equal": "eq", "notEqual": "ne", "between": "is_between"}
# Excel begins a comment with a line for its author, or with its own advice on threaded comments.
_ADVICE = r"\[[^\]]*\]\n.*?linkid=870924\s*[^\n]*\n"
_PLAIN_FILL = re.compile(r"#FFFFFF|TRANSPARENT|THEME 0|INDEXED (1|9|64|65)|")
_PLAIN_INK = re.compile(r"#([0-3].){3}|THEME (1|10)|INDEXED (0|8|64)|")  # black, nearly black, or that of a link
_MOST_REPEATS = 1000  # our own choice: more of an .ods file's equal rows or fields are the empty rest of the sheet


@dataclass
class Markup:
    """Lines count from 1, and columns from 0."""

    comments: list[tuple[int, str]] = field(default_factory=list)  # a line, and what is said of it
    looks: list[tuple[int, int, str]] = field(default_factory=list)  # a line, a column, and what is not plain there
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # a column, and the first and last line
    text_boxes: list[str] = field(default_factory=list)  # of the whole workbook, as one may have a sheet to itself
    pictures: list[tuple[int, int]] = field(default_factory=list)  # the first and last line of each
    tab_colour: str = ""
    is_known: bool = True


def markup_of(content: bytes, sheet_name: str, values: pl.DataFrame, first_column: int) -> Markup:
    """`first_column` is the number of empty columns on the left, which `values` lacks and which are not counted."""
    try:
        if not content.startswith(b"PK"):
            found = _of_xls(content, sheet_name)
        elif "content.xml" in (archive := ZipFile(io.BytesIO(content))).namelist():
            found = _of_ods(archive, sheet_name)
        else:
            found = _of_xlsx(archive, sheet_name, dict(enumerate(values, first_column)))
    except Exception:  # an .xlsb file, or one that is damaged in any way
        return Markup(is_known=False)
    found.comments = [(line, " ".join(words.split())) for line, words in found.comments if words.strip()]
    found.text_boxes = [" ".join(words.split()) for words in found.text_boxes if words.strip()]
    found.looks = [(line, column - first_column, look) for line, column, look in found.looks]
    found.merged = [(column - first_column, first, last) for column, first, last in found.merged if first < last]
    return found


def _looks(fill: str, ink: str, is_struck: object) -> list[str]:
    looks = [] if _PLAIN_FILL.fullmatch(fill.upper()) else [f"{FILLED} {fill}"]
    looks += [] if _PLAIN_INK.fullmatch(ink.upper()) else [f"written in the colour {ink}"]
    return [*looks, STRUCK] if is_struck else looks


def _tree(archive: ZipFile, name: str) -> Element:
    return fromstring(archive.read(name)) if name in archive.namelist() else Element("missing")


def _attributes(*elements: Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for element in elements for key, value in element.items()}


def column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _of_xlsx(archive: ZipFile, sheet_name: str, values: dict[int, pl.Series]) -> Markup:
    entry = next(sheet for sheet in _tree(archive, _BOOK).iterfind(".//{*}sheet") if sheet.get("name") == sheet_name)
    xml = archive.read(part := _links(archive, _BOOK, _attributes(entry)["id"])[0])
    comments = [found for name in _links(archive, part, "comments") for found in _comments(_tree(archive, name))]
    styles = dict(style for name in _links(archive, _BOOK, "styles") for style in _styles(_tree(archive, name)))
    styled = re.findall(_STYLED % b"|".join(styles), xml) if styles else []
    looks = [(int(line), column_number(column) - 1, look) for style, column, line in styled for look in styles[style]]
    in_part = dict(_partly_marked(archive))
    for column, line, text in _SHARED.findall(xml) if in_part else ():
        looks += [(int(line), column_number(column) - 1, look) for look in in_part.get(text, ())]
    if b"hidden=" in xml and b"filterColumn" not in xml:  # a filter hides rows by fields, which are read
        looks += [(int(line), 0, HIDDEN) for line in _HIDDEN.findall(xml)]
    after_rows = xml[xml.index(b">", xml.rindex(b"sheetData")) :]
    around = fromstring(xml[: xml.index(b"sheetData")] + b"sheetData/" + after_rows)
    for rules in around.iterfind(".//{*}conditionalFormatting"):
        looks += _marked_by_rules(rules, values)
    merged = (area for one in around.iterfind(".//{*}mergeCell") for area in _areas(one.get("ref", "")))
    found = Markup(comments, looks, [(columns[0], first, last) for columns, first, last in merged])
    drawings = {name: _tree(archive, name) for name in archive.namelist() if re.search(r"drawings/[^/]+\.xml$", name)}
    boxes = (box.iterfind("{*}p") for drawing in drawings.values() for box in drawing.iterfind(".//{*}txBody"))
    found.text_boxes = [" ".join(map(_text, paragraphs)) for paragraphs in boxes]
    if b" vm=" in xml or b"IMAGE(" in xml or b"DISPIMG(" in xml:
        found.pictures = [(int(line), int(line)) for line in _IN_FIELD.findall(xml)]
    for anchor in (anchor for name in _links(archive, part, "drawing") for anchor in drawings.get(name, ())):
        if anchor.find(".//{*}graphicFrame") is None and not re.search(r"\w\w", _text(anchor)):  # no chart, no words
            lines = [int(row.text or 0) + 1 for row in anchor.iterfind(".//{*}row")]
            found.pictures.append((min(lines), max(lines)))
    found.tab_colour = _colour(*around.iterfind(".//{*}tabColor"))
    return found


def _areas(places: str) -> Iterator[tuple[range, int, int]]:
    """The columns, and the first and last line, of each range such as `B2:C9`."""
    for left, top, right, end in _RANGE.findall(places):
        columns = range(column_number(left.encode()) - 1, column_number((right or left).encode()))
        yield columns, int(top), int(end or top)


def _marked_by_rules(rules: Element, values: dict[int, pl.Series]) -> Iterator[tuple[int, int, str]]:
    """The looks that the conditional formats of some ranges give. One that cannot be worked out may mark any row."""
    places, height = rules.get("sqref") or rules.findtext("{*}sqref", ""), max(map(len, values.values()))
    for rule, (columns, first, last) in product(rules.iterfind("{*}cfRule"), _areas(places)):
        terms = [term.text or "" for term in (*rule.iterfind("{*}formula"), *rule.iterfind("{*}f"))]
        is_scale = {step.get("type") for step in rule.iterfind("{*}iconSet/{*}cfvo")} == {"percent"}
        if is_scale or rule.get("type") in _REPEATING_RULES or any(map(_PLAIN_TERM.fullmatch, terms)):
            continue
        look = f"marked by the conditional format '{rule.get('operator')} {rule.get('text') or ' and '.join(terms)}'"
        for column in values.keys() & columns or columns[:1]:
            fields = values.get(column, pl.Series(dtype=pl.String))[first - 1 : last]
            if (is_met := _meeting(rule, terms, fields)) is None:
                yield from ((line, column, UNDER_A_RULE) for line in range(first, min(last, height) + 1))
            else:
                yield from ((first + row, column, look) for row in is_met.arg_true())


def _meeting(rule: Element, terms: list[str], fields: pl.Series) -> pl.Series | None:
    """Which fields meet a rule that compares them with a word or with numbers; None for any other rule."""
    operator = rule.get("operator", "")
    if operator in ("equal", "containsText") and (word := rule.get("text") or terms[0][1:-1] * (terms[0][0] == '"')):
        return fields.str.to_lowercase().str.contains(word.lower(), literal=True)
    with suppress(KeyError, ValueError):
        return pl.Series(getattr(fields.cast(pl.Float64, strict=False), _COMPARISONS[operator])(*map(float, terms)))
    return None


def _text(element: Element) -> str:
    return "".join(run.text or "" for run in element.iterfind(".//{*}t"))


def _partly_marked(archive: ZipFile) -> Iterator[tuple[bytes, list[str]]]:
    """The number and the looks of each shared text in which some letters have a font of their own."""
    for xml in map(archive.read, _links(archive, _BOOK, "sharedStrings")):
        for number, text in enumerate(fromstring(xml) if b"rPr" in xml else ()):
            if looks := [look for font in text.iterfind("{*}r/{*}rPr") for look in _looks("", *_ink_and_strike(font))]:
                yield b"%d" % number, looks


def _ink_and_strike(font: Element) -> tuple[str, bool]:
    is_struck = any(strike.get("val", "1")[:1] in "1t" for strike in font.iterfind("{*}strike"))
    return _colour(*font.iterfind("{*}color")), is_struck


def _links(archive: ZipFile, part: str, wanted: str) -> list[str]:
    """The names of the parts that this one refers to, by that id or as that type."""
    links = _tree(archive, f"{dirname(part)}/_rels/{basename(part)}.rels")
    targets = (link.get("Target", "") for link in links if wanted in (link.get("Id"), basename(link.get("Type", ""))))
    return [normpath(join(dirname(part), target)).lstrip("/") for target in targets]


def _comments(tree: Element) -> Iterator[tuple[int, str]]:
    authors = (re.escape(author.text or "") + ":" for author in tree.iterfind(".//{*}author"))
    opening = re.compile("|".join([_ADVICE, *(rf"{author}\s*\n" for author in authors)]), re.DOTALL)
    for comment in tree.iterfind(".//{*}comment"):
        text, line = _text(comment), int(re.sub(r"\D", "", comment.get("ref", "").partition(":")[0]))
        yield line, text[found.end() if (found := opening.match(text)) else 0 :]


def _styles(tree: Element) -> Iterator[tuple[bytes, list[str]]]:
    """The number and the looks of each style that is not plain."""
    fonts, fills = tree.findall("{*}fonts/{*}font"), tree.findall("{*}fills/{*}fill")
    for number, style in enumerate(tree.iterfind("{*}cellXfs/{*}xf")):
        font, fill = fonts[int(style.get("fontId", 0))], fills[int(style.get("fillId", 0))]
        paints = fill.findall("{*}patternFill[@patternType!='none']/{*}fgColor") + fill.findall(".//{*}stop/{*}color")
        if looks := _looks(_colour(*paints), *_ink_and_strike(font)):
            yield b"%d" % number, looks


def _colour(*elements: Element) -> str:
    stated = _attributes(*elements)
    if "rgb" in stated:
        return f"#{stated['rgb'][-6:]}"
    keys = (key for key in ("theme", "indexed", "tint") if stated.get(key, "0.0") != "0.0")
    return " ".join(f"{key} {stated[key][:5]}" for key in keys)


def _of_xls(content: bytes, sheet_name: str) -> Markup:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO(), on_demand=True)
    colours = {index: f"#{bytes(rgb).hex()}" if rgb else "" for index, rgb in book.colour_map.items()}
    fonts = [_looks("", colours.get(font.colour_index, ""), font.struck_out) for font in book.font_list]
    styles = []
    for style in book.xf_list:
        fill = colours.get(style.background.pattern_colour_index, "") if style.background.fill_pattern else ""
        styles.append(_looks(fill, "", False) + fonts[style.font_index])
    sheet = book.sheet_by_name(sheet_name)
    places = product(range(sheet.nrows), range(sheet.ncols))
    looks = [(row + 1, column, look) for row, column in places for look in styles[sheet.cell_xf_index(row, column)]]
    for (row, column), runs in sheet.rich_text_runlist_map.items():
        looks += [(row + 1, column, look) for _, font in runs for look in fonts[font]]
    looks += [(row + 1, 0, HIDDEN) for row, about in sheet.rowinfo_map.items() if about.hidden]
    comments = [(note.rowx + 1, note.text.removeprefix(f"{note.author}:")) for note in sheet.cell_note_map.values()]
    merged = [(left, top + 1, end) for top, end, left, _ in sheet.merged_cells]
    return Markup(
        comments, looks, merged, is_known=not _has_drawings_or_rules(book.mem[book.base :][: book.stream_len])
    )


def _has_drawings_or_rules(records: bytes) -> bool:
    """Whether an .xls file has text boxes, pictures or conditional formats. xlrd drops them."""
    start = 0
    while start + 10 <= len(records):
        code, size, kind = struct.unpack_from("<HH4xH", records, start)
        if code in _XLS_RULES or (code == _XLS_OBJECT and kind not in _XLS_PLAIN_OBJECTS):
            return True
        start += 4 + size
    return False


def _of_ods(archive: ZipFile, sheet_name: str) -> Markup:
    content, stated, styles = _tree(archive, "content.xml"), dict[str | None, dict[str, str]](), {}
    for style in (*_tree(archive, "styles.xml").iterfind(".//{*}style"), *content.iterfind(".//{*}style")):
        own = _attributes(style, *style)
        own = stated[own["name"]] = stated.get(own.get("parent-style-name"), {}) | own
        is_struck = own.get("text-line-through-style", "none") != "none"
        styles[own["name"]] = _looks(own.get("background-color", ""), own.get("color", ""), is_struck)
        styles[own["name"]] += [UNDER_A_RULE] * ("condition" in own)
    sheet = next(table for table in content.iterfind(".//{*}table") if _attributes(table)["name"] == sheet_name)
    defaults = {column: about for column, _, about in _numbered(sheet.findall(".//{*}table-column"), "columns")}
    boxes = (box for kind in ("text-box", "custom-shape") for box in content.iterfind(f".//{{*}}{kind}"))
    found = Markup(text_boxes=[" ".join("".join(line.itertext()) for line in box) for box in boxes])
    found.is_known = not any(map(_has_picture, sheet.iterfind("{*}shapes")))  # these lie on the page, and in no row
    for row, fields, of_row in _numbered(sheet.findall(".//{*}table-row"), "rows"):
        found.looks += [(row + 1, 0, HIDDEN)] * (of_row.get("visibility") == "collapse")
        for column, element, about in _numbered(list(fields), "columns"):
            name = about.get("style-name") or (defaults.get(column, {}) | of_row).get("default-cell-style-name", "")
            names = [name, *(_attributes(part).get("style-name", "") for part in element.iterfind("{*}p/{*}span"))]
            found.looks += [(row + 1, column, look) for name in names for look in styles.get(name, ())]
            found.comments += [(row + 1, "".join(text.itertext())) for text in element.iterfind("{*}annotation/{*}p")]
            found.pictures += [(row + 1, row + 1)] * _has_picture(element)
            found.merged.append((column, row + 1, row + int(about.get("number-rows-spanned", 1))))
    return found


def _has_picture(element: Element) -> bool:
    """Whether an .ods file's element holds a drawing that is neither a chart nor words."""
    drawings = (part for part in element if part.tag.endswith(("}frame", "}custom-shape", "}line", "}ellipse")))
    return any(part.find("{*}object") is None and not part.findtext(".//{*}p") for part in drawings)


def _numbered(elements: list[Element], kind: str) -> Iterator[tuple[int, Element, dict[str, str]]]:
    """The number and the attributes of each row or column, for one element may stand for several."""
    first = 0
    for element in elements:
        repeats = int((about := _attributes(element)).get(f"number-{kind}-repeated", 1))
        yield from ((first + i, element, about) for i in range(repeats if repeats < _MOST_REPEATS else 1))
        first += repeats
