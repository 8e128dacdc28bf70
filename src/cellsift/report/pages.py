"""Fill a template, with its stamp and its QR codes. All that a page needs is inside it, and users' text is escaped."""

import base64
import hashlib
import importlib.util
import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from html import escape
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Any

import polars as pl
import segno
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from cellsift.core.routes import Route
from cellsift.core.version import __version__
from cellsift.core.wording import capacity_unit, capacity_words, count, rating_words
from cellsift.report.words import CHECKED_FOR, checks_in_words, groups_apart

MAX_NAMED = 3  # files or packs that a stamp names one by one; our own choice: it must fit on a line
FOLDER_SHARE = 0.8  # of the input files, for a folder to stand for them; our own choice: references may lie elsewhere
QUIET_ZONE_MODULES = 4  # the blank margin that ISO/IEC 18004 asks for on every side
MAX_WARNINGS = 10  # our own choice: the result's `warnings` has the rest


@cache
def template_environment(package: str) -> Environment:
    """For the templates of that package, with the filters that all pages use."""
    loader = PackageLoader(package)
    # A command fills each template once, so optimising it would cost more time than it saves.
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, optimized=False)
    environment.trim_blocks = environment.lstrip_blocks = True
    environment.filters["n"] = lambda value, digits=0: "–" if value is None else f"{value:,.{digits}f}"
    environment.filters.update(count=count, capacity=capacity_words, capacity_unit=capacity_unit, rating=rating_words)
    environment.filters["css_string"] = _css_string
    environment.globals.update(stamp_of=stamp, subject_of=subject_of, groups_apart=groups_apart)
    environment.globals.update(ROUTES=list(Route), CHECKED_FOR=CHECKED_FOR, checks_in_words=checks_in_words)
    return environment


def _css_string(text: str) -> Markup:
    """The text as a quoted CSS string, which nothing in it can end."""
    escaped = re.sub(r"[^\w ,.-]", lambda found: f"\\{ord(found[0]):06x} ", str(text))
    return Markup(f'"{escaped}"')


@cache
def asset(name: str) -> str:
    """The text of a file in `templates/`."""
    return files("cellsift.report").joinpath("templates", name).read_text(encoding="utf-8")


@cache
def _script(package: str, path: str) -> tuple[str, str]:
    """A package's script, and the hash by which a policy allows it. Importing plotly to find it would be slow."""
    spec = importlib.util.find_spec(package)
    assert spec and spec.origin
    code = (Path(spec.origin).parent / path).read_bytes().replace(b"\r\n", b"\n")  # as a browser hashes it
    return code.decode(), f"'sha256-{base64.b64encode(hashlib.sha256(code).digest()).decode()}'"


def render(template: str, data: Mapping[str, Any], **context: Any) -> str:
    """A file in `templates/` as a page that holds its styles and scripts, and may load nothing from elsewhere.

    `data` is what the page's script draws: `figures` by element id, and perhaps a `table`. Among the template's
    variables, `subject` says what the page is about, in place of the lot in its `summary`.
    """
    scripts = [_script("plotly", "package_data/plotly.min.js")] if data.get("figures") else []
    scripts.append(_script("cellsift.report", "templates/report.js"))
    hashes = " ".join(source for _, source in scripts)
    embedded = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    page = template_environment("cellsift.report").get_template(template)
    return page.render(
        version=__version__,
        style=Markup(asset("report.css")),
        scripts=[text for text, _ in scripts],
        policy=f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src {hashes}",
        data=Markup(embedded),
        **context,
    )


def table_data(rows: pl.DataFrame, titles: Mapping[str, str], digits: Mapping[str, int]) -> list[dict[str, Any]]:
    """The columns that have these `titles`, as the page's script needs them."""
    return [
        {"key": name, "title": title, "digits": digits.get(name), "values": rows[name].to_list()}
        for name, title in titles.items()
    ]


def stamp(summary: Mapping[str, Any], subject: str = "") -> str:
    """The subject, the date and cellsift's version, on one line."""
    return " · ".join(filter(None, (subject, summary.get("created"), f"cellsift {__version__}")))


def subject_of(summary: Mapping[str, Any], test_files: Collection[str] = ()) -> str:
    """The lot's name; failing that, the name of the input folder or files, without the path above them.

    `test_files` tell the lot's own files from its references and intake sheets. They are named as in cells.csv.
    """
    if (lot := summary.get("lot")) and isinstance(lot, str):  # `economics` keeps the lot's value under this key
        return f"Lot {lot}"
    paths = [entry["file"].rpartition("/") for entry in summary.get("inputs", ())]
    names = {name.rpartition("/")[2] for name in test_files}
    paths = [path for path in paths if path[2] in names] or paths
    if len(paths) <= MAX_NAMED:
        return f"From {', '.join(dict.fromkeys(name for *_, name in paths))}" if paths else ""
    held: Counter[PurePosixPath] = Counter()
    for above, number in Counter(above + slash for above, slash, _ in paths).items():
        held.update(dict.fromkeys((PurePosixPath(above), *PurePosixPath(above).parents), number))
    enough = len(paths) * (1 if names else FOLDER_SHARE)
    folder = max((folder for folder in held if held[folder] >= enough), key=lambda f: len(f.parts), default=None)
    if folder and folder.name not in ("", ".."):
        return f"From {folder.name}"
    return f"From {paths[0][2]} and {len(paths) - 1:,} more files"


def qr_code(text: str) -> str:
    """A data URI of a QR code that holds just this text, so that a scanner types it.

    The image has its margin, and one pixel for each module: show it with `image-rendering: pixelated`.
    """
    code = segno.make_qr(text[:500], error="m", encoding="utf-8", mask=2)
    return code.png_data_uri(border=QUIET_ZONE_MODULES, compresslevel=1)


def notebook_view(headline: str, warnings: Sequence[str], table: pl.DataFrame) -> str:
    """HTML without scripts, in which users' text is escaped."""
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings[:MAX_WARNINGS])
    return f"<div><p><strong>{escape(headline)}</strong></p><ul>{items}</ul>{table._repr_html_()}</div>"
