"""Columns which say that a cell is not available: it is sold, reserved or in another pack."""

import re

import polars as pl

from cellsift.safety.cell_rows import CellRows
from cellsift.safety.hazard_words import Says, plain, says

NOT_AVAILABLE = "not available"
_GONE = (
    r"unavailable|not available|not in stock|out of stock|sold|reserved|allocated|assigned|installed|shipped|built|"
    r"taken|gone|lost|missing|lent|on loan|given away|in use|already used|used in|in (a |another )?pack|verkauft|"
    r"(fitted|mounted) (to|in|into|on)(?! (19|20)\d\d| (the |a )?(test|charger|holder|jig|rig))|"
    r"eingebaut|reserviert|verbaut|vendu|vendido|已用|已售"
)
_FREE = r"available|availability|avail|in stock|on hand|free|unused|verfugbar|disponible|可用"
_STATUS = r"status|state|stock|disposition|use|usage|location|where|whereabouts|notes?|comments?|remarks?"


def unavailable(rows: CellRows) -> pl.Series:
    """For each row, why its cell is not available; null if it is."""
    reasons = pl.repeat(None, rows.frame.height, dtype=pl.String, eager=True)
    for name in rows.text_columns():
        header, fields = rows.header_words(name).rstrip("? "), rows.frame[name]
        asks_free = rows.meaning(name) == "available" or re.fullmatch(rf"(is |still )?({_FREE})( for \w+)?", header)
        asks_gone = re.fullmatch(rf"(is )?({_GONE}|used|fitted)( (to|for|by|in))?( \w+)?", header)
        if not (asks_free or asks_gone or re.fullmatch(rf"(cell |stock )?({_STATUS})", header)):
            continue
        distinct = {text: says(text) for text in fields.drop_nulls().unique()}
        gone = [
            text
            for text in distinct
            if re.match(
                rf"(now |already |currently )?({_GONE})\b(?! (label|sticker|wrap|as|with|from|20))|used$", plain(text)
            )
        ]
        if asks_free:
            gone += [text for text, said in distinct.items() if said in (Says.NO, Says.CROSS)]
            if set(distinct.values()) == {Says.YES}:  # where the available cells are ticked, the others are not
                fields, gone = fields.fill_null(""), [*gone, ""]
        elif asks_gone and not re.search(r"label|sticker|wrap|date|year|from", header):
            gone = [text for text, said in distinct.items() if said not in (Says.NO, Says.NOTHING, Says.ALL_WELL)]
        if "used" in (header, *map(plain, gone)) and fields.is_in(gone).fill_null(False).all():
            continue  # it means second-hand
        if (asks_free or asks_gone) and all(text in gone or said is not Says.OTHER for text, said in distinct.items()):
            rows.used.add(name)
        quote = f"{NOT_AVAILABLE}: '{rows.header(name)}' says '" + fields + "'"
        quote = fields.zip_with(fields.str.starts_with(f"{NOT_AVAILABLE}: '"), quote)  # as `screen` found it
        reasons = reasons.fill_null(pl.select(pl.when(fields.is_in(gone)).then(quote)).to_series())
    return reasons.alias("unavailable")
