"""What a column of a table of cells means by its header, and whether it says that a cell is sold or reserved."""

import re

import polars as pl

from cellsift.cells.hazard_words import Says, Topic, is_about_something_else, names_soundness, plain, says
from cellsift.cells.observations import Quantity
from cellsift.io.tables.vocabularies import CELLS

LOT_HEADER = re.compile(r"(?i)lot( ?name)?")
OPERATOR_HEADER = re.compile(r"(?i)operator|technician|inspector|(tested|checked|measured) by")
_ORIGIN = re.compile(
    r"(?i)(cell.)?(origin|herkunft|donor|(donor|source|from).(pack|battery|vehicle))(.(id|no|serial))?"
)
_BY_SETTING = {
    "damaged": Quantity.DAMAGE,
    "passed": Quantity.INSPECTION,
    "note": Quantity.NOTE,
    "temperature": Quantity.TEMPERATURE,
    "rest-voltage": Quantity.REST_VOLTAGE,
    "resistance": Quantity.RESISTANCE,
    "available": Quantity.DETAIL,
    "ignore": Quantity.LABEL,
}

VOLTAGE = re.compile(r"ocv|volt|spannung|tension|电压|\b(m?v|u|vdc|voc|v(start|init|rest|in|bat|cell)\w*)\b")
RATING = re.compile(r"\b(nom\w*|nenn\w*|rated)\b")
DIFFERENCE = re.compile(
    r"\b(drop\w*|diff\w*|delta|dv|sd|los[st]|fade|fall|chang\w*|rise|dev\w*|offset|sag|range|imbalance|spread)\b|δ"
)
OF_THE_CASE = re.compile(r"\b(case|casing|chassis|housing|gehause)\b")  # a voltage there is not the cell's own
_NOT_AT_REST = re.compile(
    rf"{OF_THE_CASE.pattern}|"
    rf"{RATING.pattern}|{DIFFERENCE.pattern}|\b(cut\w*|max\w*|min(imum)?|corrected|load\w*|ok|end|discharg\w*|empty|"
    r"limit|class|test v\w*|insulation|hi ?pot)\b"
)
AFTER_TEST = re.compile(r"\b(final|after (the )?(test|capacity))\b")
ON_ARRIVAL = re.compile(r"start|init|arriv|incoming|found|received|harvest|before|eingang|anfang")
CHARGER_SETTING = re.compile(r"^(charg(e|er|ing)|chg|cv|float|set|target) (set\w* )?(m?v|volt\w*)\b|^ladespannung")
_DATE = re.compile(r"date|datum|(?<!mul)time|when|(measured|tested|checked) (on|at)|stamp|日期|时间")
_OCCASION = re.compile(rf"time of|at time|({VOLTAGE.pattern}).* when \w")  # of a voltage, and no date
_OF_THE_ROW = re.compile(r"date|datum|日期|when| on|stamp")
_LEFT = "sold|sale|ship|shipped|shipping|used|installed|fitted|recycled|verkauft|verbaut|entsorgt"
_OTHER_OCCASION = re.compile(
    rf"manuf|mf[gd]|made|prod|due|next|dur|expir|code|purchas|bought|harvest|receiv|arriv|{_LEFT}"
)
DAY_IT_LEFT = re.compile(rf"date (of )?({_LEFT})|({_LEFT}) (date|am)|recycled( on)?")
# Each may say where a cell has gone, or where it came from.
WHEREABOUTS = re.compile(r"(pack|customer|buyer|client|kunde) ?(no|nr|id|#|number|name)?")
TYPE_HEADER = re.compile(r"\b(type?|model\w*|ch[ei]mi\w+)\b|型号")
KIND_HEADER = re.compile(r"(cell|batter\w+|akku|zell\w*)? ?(type?|tipo|kind|art|technology)( of \w+)?|.*类型")
MONTH = (
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|märz|apr(il)?|ma[iy]|jun[ei]?|jul[iy]?|aug(ust)?|sep(t(ember)?)?|"
    r"o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)"
)
DATE_ALONE = (
    rf"(\d{{1,4}}(st|nd|rd|th)?\W*)?{MONTH}(\W*\d{{1,4}}(st|nd|rd|th)?){{0,2}}\W*"
    r"|\d{1,4}([-/._ 年月]\d{1,4}){1,2}[.日]?([ t]\d\d?:[\d:.]+)?|20\d{6}|[45]\d{4}"  # the last is a spreadsheet's day
)
_DATE_IN_HEADER = re.compile(r"(\d{4})[-_/.]?(\d\d)[-_/.]?(\d\d)|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")
_STORAGE_UNITS = {
    "d|days?|tage?n?|jours?|dias?|天": 1.0,
    "w|wks?|weeks?|wochen?": 7.0,
    "mo|mths?|months?|monate?n?": 30.0,
    "h|hrs?|hours?": 1 / 24,
}
_MIN_STORAGE_DAYS = 0.5  # our own choice: over a shorter time, relaxation hides a leak

EXPIRY = re.compile(
    r"\b(expir\w*|exp\.? date|use (by|before)|best before|end of shelf life|shelf life (until|end\w*)"
    r"|verfall\w*|haltbar\w*)\b|有效期"
)
SERIES_HEADER = re.compile(r"(?i)series|s|config(uration)?|layout")
_TEMPERATURE = re.compile(
    r"\b(temp(erat\w*)?|t ?(max|peak)|(max|peak) t|deg ?[cf]|celsius|fahrenheit)\b|°|温度|\w+temperatur"
    r"|\b(hottest|ir gun|thermo\w+|t ?cell|cell t)\b|\b(t|heat) [cf]$"
)
_RESISTANCE = re.compile(r"(\w+ )?(ir|esr|internal resistance) .*\bm ?(ohms?|ω)")
_NOT_THE_CELLS = re.compile(
    r"\b(limit|rated|set\w*|target|cut ?off|threshold|allowed|coeff\w*|time|date|"
    r"solder\w*|weld\w*|iron|heat gun|charger|colou?r)\b"
)
_OF_A_PAPER = re.compile(r"warrant|guarant|garantie|calibrat|certif|quot|offer|listing")
RISE = re.compile(r"\b(rise|delta|increase|diff\w*)\b|δ")

_REMARKS = re.compile(
    r"note|comment|remark|observ|condition|status|result|bemerk|notiz|kommentar|zustand|remarque|opmerking|uwagi|备注"
)
_PROPER_NAMES = re.compile(
    r"\b(by|(tested|measured) with|operator|inspector|technician|tester|name|supplier|seller|vendor|customer|owner|"
    r"brand|make|maker|manufacturer|mfr|model[elo]{0,2}|co[lu]+[eou]+re?|file|filename|url|link|serial|barcode|"
    r"country|"
    r"hersteller|mar(k[ae]|que|ca)|farbe|e ?mail\w*)\b|品牌|型号|厂家"
)
# A header is an everyday one only if all its words are. "Pack" is, but "pack history" may say anything.
_EVERYDAY = re.compile(
    r"((cells?|battery|pack|module|no|nr|number|id|of|in|the|from|for|type|typ|size|format|form|factor|lot|batch|"
    r"shelf|box|bin|tray|rack|drawer|crate|pallet|location|storage|stored|zone|position|slot|bay|channel|charger|"
    r"device|machine|group|grade|class|source|origin|donor|vehicle|salvaged|harvested|purchased?|bought|price|cost|"
    r"paid|currency|invoice|payment|order|delivery|project|application|destination|planned|intended|listing|photos?|"
    r"(weight|mass|gewicht)( k?g)?|year|month|week|date|time|code|part|sku|chemistry|protected|cycles?|"
    r"herkunft|quelle|lager\w*|regal|fach|kiste|preis|ladegerat|origine|origen|\d+|[$€£#])\W*)+"
)
_NO_QUESTION = re.compile(
    r"\b(date|time|id|photos?|zone|location|shelf|needed|required|due|done|pending|protect\w+|temp\w*|volt\w*)\b"
    r"|\bin (a |the )?(fire ?(safe|proof)|safe(ty)? (box|bag|cabinet|store)|safe\W*$)"  # where it is kept
)
_TROUBLE = re.compile(r"\b(issues?|problems?|anomal\w+|concerns?|abnormal\w*|flaws?|shorts?|mangel)\b")
_EXAMINATION = re.compile(r"\b(test|check|inspect|prufung)")
_INSPECTION = re.compile(
    r"\b(insp(ection)?|visual|qc|qa|hi ?pot|safety|integrity|sicht\w+|p(ass)? ?/ ?f(ail)?|ok ?/ ?n\w+)\b|外观"
    r"|\b(physical|cosmetic|mechanical|external|exterior|appearance|condition|incoming) (check|exam)"
    r"|\b(cas(e|ing)|can|body|pouch|wrap\w*|sleeve|terminals?|seal|insulator) (check|exam)"
    r"|^(keep|keeper|keep (it|cell))\W*$"
)
_PLACE = (
    r"(storage |cell )?(box|bin|shelf|tray|rack|drawer|crate|pile|location|storage|zone|lager\w*|regal|fach|kiste)"
    r"( (no|nr|id|name|number))?"
)
_TOPICS = {
    Topic.PLACE: f"^{_PLACE}$",
    Topic.SOURCE: r"^(cell |pack )?(source|origin|donor|device|salvaged|harvested|herkunft)( (pack|device|from))?$",
    Topic.BUSINESS: r"\b(invoice|payment|order|price|cost|planned|intended|project|application|destination|listing)\b",
}
NOT_AVAILABLE = "not available"
_GONE = (
    r"unavailable|not available|not in stock|out of stock|sold|sales|reserved|allocated|assigned|installed|shipped|"
    r"built|taken|gone|lost|missing|lent|on loan|given away|in use|already used|used in|in (a |another )?pack|verkauft|"
    r"(fitted|mounted) (to|in|into|on)(?! (19|20)\d\d| (the |a )?(test|charger|holder|jig|rig))|"
    r"(with|at|beim?) (the |a )?(customer|client|buyer|kunden?)|in (the |an? |my )?(e ?bike|scooter|power ?wall)|"
    r"eingebaut|reserviert|verbaut|vendu|vendido|已用|已售"
)
_FREE = r"available|availability|avail|in stock|on hand|free|unused|verfugbar|disponible|可用"
_AT_HAND = rf"{_FREE}|spare|stock|loose|shelf|frei|lager|not (yet|used|sold|assigned)|un(assigned|sold)"
_STATUS = rf"{_PLACE}|status|state|stock|disposition|use|usage|where|whereabouts|notes?|comments?|remarks?"
_SAYS_GONE = rf"(now |already |currently )?({_GONE})\b(?! (label|sticker|wrap|as|with|from|20))|used$|sold 20"
# "Sold to Ann" says no more than where the cell is. "Lost its cap" and "sold, smashed" do.
_WHERE = r"( (to|for|by|in)|(?<= to| in| on))( the)? [\w#]+| [\w#]*\d\w*"
_SAYS_NO_MORE = rf"(now |already |currently )?({_GONE}|{_FREE}|used)({_WHERE})?( \d+)?"


def header_words(header: str) -> str:
    """The header as plain words: `MaxTemp_C` gives "max temp c", and `V30d` gives "v 30 d"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])", " ", header)
    # What a BMS reports is a fault of the cells.
    return re.sub(r"^bms (error|alarm|fehler|fault)s?( code)?", "fault", plain(spaced.removeprefix("intake_")))


def quantity_under(header: str, setting: str | None = None) -> Quantity:
    """What the fields under this header are: by the `setting` of its meaning, or else by its words."""
    if setting:
        return _BY_SETTING[setting]
    words = header_words(header)
    if re.fullmatch(DATE_ALONE, header.strip().lower()):
        return Quantity.BARE_DATED
    if EXPIRY.search(words) and not _OF_A_PAPER.search(words):
        return Quantity.EXPIRY
    if names_date(header):
        return Quantity.FIELD
    if _TEMPERATURE.search(words) and not _NOT_THE_CELLS.search(words):
        return Quantity.TEMPERATURE
    if in_mv_per_day(header) and not _NOT_THE_CELLS.search(words):
        return Quantity.VOLTAGE_LOSS
    if VOLTAGE.search(words) and not _NOT_AT_REST.search(words):
        return Quantity.REST_VOLTAGE
    if (match := CELLS.match(words)) and match.role == "resistance_mohm":
        return Quantity.RESISTANCE
    if _RESISTANCE.fullmatch(words) and not (DIFFERENCE.search(words) or _NOT_THE_CELLS.search(words)):
        return Quantity.RESISTANCE
    is_remarks = _REMARKS.search(words)
    if _PROPER_NAMES.search(words) and not is_remarks:
        return Quantity.NAME
    if not (_NO_QUESTION.search(words) or topic_of(header) is Topic.BUSINESS or is_about_something_else(words)):
        names_hazard = says(words) in (Says.HAZARD, Says.HEAT) and not re.search(r"(pass|ok) ?/", words)
        if names_hazard or (_TROUBLE.search(words) and not is_remarks):
            return Quantity.EXAMINATION if _EXAMINATION.search(words) else Quantity.DAMAGE
        if names_soundness(words) or _INSPECTION.search(words):
            return Quantity.INSPECTION
    may_be_readings = days_stored(header) or re.fullmatch(r"(cell |group |cycle )?\d+", words)
    is_everyday = _EVERYDAY.fullmatch(words) and not may_be_readings
    return Quantity.NOTE if is_remarks else Quantity.DETAIL if is_everyday else Quantity.FIELD


def topic_of(header: str) -> Topic:
    return next((topic for topic, words in _TOPICS.items() if re.search(words, header_words(header))), Topic.CELL)


def is_ticked_if_sound(header: str) -> bool:
    """Such as `Pass` or `Vent intact`, but not `Pass/Fail` or `Inspection`."""
    return (names_soundness(words := header_words(header)) or words.startswith("keep")) and "/" not in header


def names_date(header: str) -> bool:
    """Such as `ocv_date`, but not `voltage at time of arrival`."""
    return bool(_DATE.search(words := header_words(header)) and not _OCCASION.search(words))


def dates_the_row(header: str) -> bool:
    """Whether a column of dates says when its rows were measured, and not when the cell was made or bought."""
    words = header_words(header)
    return bool(_OF_THE_ROW.search(words) and not _OTHER_OCCASION.search(words) and not dates_a_fault(header))


def dates_a_fault(header: str) -> bool:
    """Such as `Date failed`, but not the date of a test for a fault."""
    of_a_test = _EXAMINATION.search(words := header_words(header)) or re.search(r"self ?discharg|start|end", words)
    return names_date(header) and not of_a_test and says(words) in (Says.HAZARD, Says.HEAT)


def says_at_hand(text: str) -> bool:
    """Whether a field that asks where a cell has gone says that it has not."""
    return says(text) in (Says.NO, Says.NOTHING, Says.ALL_WELL) or bool(re.fullmatch(_AT_HAND, plain(text)))


def date_in(header: str) -> str | None:
    found = _DATE_IN_HEADER.search(header)
    return ("-".join(found.groups()) if found[1] else found[0]) if found else None


def days_stored(header: str) -> float | None:
    """The time of storage that a header such as "V after 2 weeks" or "day 30 OCV" states, in days."""
    words = header_words(header)
    for number, word in enumerate(("zero", "an?|one", "two", "three", "four", "five", "six", "seven")):
        words = re.sub(rf"\b({word})\b", str(number), words)
    for unit, days in _STORAGE_UNITS.items():
        if found := re.search(rf"\b(\d+(?:d\d+)?) ?(?:{unit})\b(?!(?<!s) \d)|\b(?:{unit}) (\d+)\b", words):
            total = days * float((found[1] or found[2]).replace("d", "."))
            return total if total >= _MIN_STORAGE_DAYS else None
    return None


def in_mv_per_day(header: str) -> float | None:
    """The size of the header's unit, if that is a voltage in a time, such as mV/h."""
    for unit, days in _STORAGE_UNITS.items():
        if found := re.search(rf"\b(m?)v ?(?:/|per |a )\s*(?:{unit})$", header_words(header)):
            return (1 if found[1] else 1000) / days
    return None


def origin_column(names: list[str]) -> str | None:
    """The column that names each cell's donor battery."""
    return next((name for name in names if _ORIGIN.fullmatch(name.strip())), None)


def availability(header: str, fields: pl.Series, *, declared: bool, blanks_count: bool) -> tuple[pl.Series, pl.Series]:
    """For each field: why its cell is not available, or null; and whether the field says nothing else."""
    words = header_words(header).rstrip("? ")
    asks_free = declared or re.fullmatch(rf"(is |still )?({_FREE})( for \w+)?", words)
    asks_gone = re.fullmatch(rf"(is )?({_GONE}|used|fitted)( (to|for|by|in))?( \w+)?", words)
    asks_gone = None if re.search(r"label|sticker|wrap|date|year|from", words) else asks_gone
    gone: list[str] = []
    understood: list[str] = []
    if asks_free or asks_gone or re.fullmatch(rf"(cell |stock )?({_STATUS})", words):
        said = {text: says(text) for text in fields.drop_nulls().unique()}
        gone = [text for text in said if re.match(_SAYS_GONE, plain(text))]
        understood = [text for text in said if re.fullmatch(_SAYS_NO_MORE, plain(text))]
        if asks_free:
            gone += [text for text in said if said[text] in (Says.NO, Says.CROSS)]
            understood += [*gone, *(text for text in said if said[text] is Says.YES)]
            if blanks_count and set(said.values()) == {Says.YES}:  # where the available cells are ticked
                fields, gone = fields.fill_null(""), [*gone, ""]
        elif asks_gone:
            gone = [text for text in said if not says_at_hand(text)]
            understood = list(said)
        if "used" in (words, *map(plain, gone)) and fields.is_in(gone).fill_null(False).all():
            gone = []  # it means second-hand
    quote = f"'{header}' says '" + fields + "'"
    quote = fields.str.strip_prefix(f"{NOT_AVAILABLE}: ").zip_with(fields.str.starts_with(f"{NOT_AVAILABLE}: "), quote)
    return pl.select(pl.when(fields.is_in(gone)).then(quote)).to_series(), fields.is_in(understood).fill_null(False)
