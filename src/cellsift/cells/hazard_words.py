"""The words in which people note a hazard, deny one, or answer yes and no.

English is covered most fully, with its usual misspellings; other languages have their commonest words. Whatever
these patterns miss becomes a question, so they need not be complete.
"""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache, partial


def _any_word(words: str, chinese: str = "") -> str:
    """A pattern for any of the words. Each is a pattern itself, in which `~` stands for a space."""
    either = "|".join(words.split()).replace("~", " ")
    return "(?:" + "|".join([rf"(?<![a-z0-9])(?:{either})(?![a-z0-9])", *chinese.split()]) + ")"


_HEAT = _any_word(
    r"""hot hotter heaters? heats heated heating heat over~?heat\w* over~?temp\w*
    thermal~(?:event|runaway|incident|abuse) runaway burn(?:s|ing|t|ed)? scorch\w* charr\w+ singed melt\w* smok\w+
    smou?lder\w* fire flames? soot\w* ignit\w+ cooked (?:very|too|unusually|abnormally|really)~warm
    still~warm warm~(?:at~rest|on~the~shelf|while~\w+ing|by~itself) self~heat\w* heiss
    \w*berhitz\w* brand(?:spur|schad|fleck|plek)\w* geschmolzen (?:sur)?chauff\w* \w*calient\w* \w*calent\w+
    heet oververhit surriscald\w+ scalda \w*aquec\w+ grzeje przegrz\w+ грее\w+ перегре\w+""",
    "发热 过热 发烫 冒烟 起火 烧 発熱",
)
# Damage that is said of a cell, and hardly of anything else on the bench.
_CELL_DAMAGE = _any_word(
    r"""swell\w* swol+[aei]?n swelt puff\w* buld?g\w* bloat\w* distend\w* expan(?:ded|sion|ding) inflated pillow\w*
    balloon\w* domed pun[ck]t\w+ pierc\w* ruptur\w* burst explo(?:ded|sion) perforat\w+ pin~?holes? crash\w*
    recall\w* collision accident run~over le[ae]+k\w* seep\w* weep\w* ooz\w+ electrolyte crystals? crust\w*
    smell\w* odou?rs? stink\w* fumes? hiss\w* fizz\w* bubbl(?:es|ing) vent(?:s|ed|ing)? (?:out|off~?)?gass\w+
    flood\w* submer\w+ water~(?:ingress|inside|in|got) under~?water immers\w+ drown\w* (?:salt|sea)~?water
    spark\w* arc(?:ed|ing)? (?:internal|dead|soft|hard|external|micro)~short
    (?:reversed?|rev\.?)~(?:polarity|pol|charged?)
    polarity~reversed cid (?:over|deep|deeply)~?(?:discharg|dischg)\w* over~?(?:charg|chg|volt)\w*
    self~?(?:discharg|dischg|drain)\w* (?!nov\b)(?:0|zero|no)~?(?:v|volts?|voltage)(?!~(?:drop|loss|sag|change))
    (?:exposed|bare)~(?:can|metal|foil|electrode|jelly)\w*
    (?:can|metal|foil|electrodes?|jelly\w*)~(?:is~)?(?:exposed|showing|visible) rattl\w+ missing~insulat\w+
    insulat\w+~(?:ring~)?(?:is~)?(?:missing|gone)
    (?:through|into)~the~(?:can|case|casing|pouch|cell|side|corner|wall|top|module)
    (?:went|gone|goes|poked|cut|drilled|rubbed|worn)~(?:right~)?(?:through|thru)
    (?:charged|inserted|connected|wired)~(?:in~)?(?:backwards?|reversed?|the~wrong~way) goo gunk kortsluit\w+
    chaf\w+ abraded lithium~plating dendrites? egg~shaped out~of~round bowed (?:getting|got|gone|looks?)~fat
    (?:seal|vent|disc|membrane)~(?:is~)?(?:open|opened|gone|lifted|tripped)
    (?:loose|wobbly|sunken|lifted)~(?:terminal|post|cap)
    (?:terminal|post|cap)~(?:is~)?(?:loose|wobbl|spin|sunk|lift)\w* white~(?:powder|deposits?)
    (?:soft|squishy|spongy)~(?:pouch|spot|to~the~touch) squishy spongy (?:auf)?geblah\w* blahung \w*beult
    \w*beulung dellen? undicht\w* aus(?:ge)?lauf\w* tiefentladen kurzschluss gonfl\w+ fui(?:te|t)s?
    court~circuit hinchad\w+ golpes? fugas? abollad\w+ cortocircuito gonfi\w+ ammaccat\w+ perdit[ae] inchad\w+
    estufad\w+ vazam\w+ vazando gedeukt deuk lek(?:t|kage)? (?:op)?gezwollen spuchn\w+ wyciek\w* zwarcie
    svull\w+ lacker lackage вздут\w* тече?т\w* вмятин\w*""",
    "鼓包 鼓胀 胀气 膨胀 漏液 变形 凹陷 腐蚀 生锈 短路 进水 异味 膨張 液漏",
)
# Damage that a label, a box or a tester may have as well.
_ANY_DAMAGE = _any_word(
    r"""dent(?:s|ed|ing)? ding(?:s|ed)? crush\w* squash\w* flattened crac?k\w* deform\w* bent warp\w* goug\w+ creased?
    kinked broken? breach\w* split torn tears? ripped nicked holes? slit drilled stabbed dam+[ae]?g\w* dmg\w*
    defect\w* faulty? faults dropped fell fallen impact\w* residue cor+o[sd]\w+ rust\w* oxidi[sz]\w+ oxidation
    wet moisture soak\w* liquid discolou?r\w* short(?:ed|s|ing) short~?(?:circuit|cct|ckt)\w* dead
    blown popped fail(?:s|ed|ure)? bad \w*schad(?:en|igt|igung) defekt riss\w* \w*rostet rost \w*brannt korro\w+
    kaputt endommag\w+ percee? brulee? danad\w+ danos? quemad\w+ danneggiat\w+ danificad\w+ beschadigd
    uszkodz\w+ skadad поврежд\w+""",
    "破损 损坏",
)
_VERDICT = _any_word(
    r"""unsafe danger\w* hazard(?:ous)? risky? scrap(?:ped)? rej(?:ect\w*)? discard\w* dispos(?:e|ed|al) condemn\w*
    ng nok n\.?~?i\.?~?o dnu unusable unfit unserviceable susp(?:ect\w*)? dodgy isolate\w? segregate\w? trash
    junk binned bin~(?:it|this) (?:throw|thrown|chuck)~(?:it~)?(?:away|out) toss recycle (?:for|to)~recycling
    write~off written~off on~hold blocked banned red~tag\w* keep~(?:it~)?(?:out|away|outside|apart) sand~bucket
    no~go gesperrt ausschuss entsorgen gefahr\w* rebut jeter peligro\w* rechazad\w+ desechar scart\w+ afgekeurd
    брак [cq]uar[ae]nt(?:ai|[aei])n\w+""",
    "报废 不合格 危险 不良 禁用",
)
_SOUND = _any_word(
    r"""ok okay good fine pass(?:ed|es)? safe sound intact usable reusable accept(?:ed|able)? approved sealed healthy
    undamaged serviceable fit suitable i\.?~?o gut bestanden bon bueno""",
    "合格 良好 正常 完好",
)
_FORBIDDEN = _any_word(
    r"""(?:re~?)?used? (?:re)?charged? install\w* build connect put assemble touch hold fit parallel"""
)
_NOT_SOUND = rf"\b(?:not|no|never|nicht|kein|pas|no longer) (?:(?:to|be|for|in|very|really|look|seem|a) )*{_SOUND}"
_DO_NOT = (
    rf"\b(?:do not|must not|never(?= use\b| re| charge\b)|will not|can ?not|should not|not to) (?:be )?{_FORBIDDEN}"
)
_UNFIT = _any_word(
    r"""no~(?:re~?)?use not~(?:for|in)~(?:a~)?(?:(?:re~?)?use|(?:re)?sale|builds?|packs?)
    nicht~(?:verwenden|benutzen) not~trust\w* untrust\w+
    pas~utiliser no~usar nao~usar non~usare niet~gebruiken nie~uzywac не~использовать
    not~(?:hold|tak|accept)\w*~(?:(?:a|its|any)~)?(?:charge|voltage) los(?:es|ing|t)~(?:its~)?(?:voltage|charge)
    (?:voltage|charge)~(?:keeps~)?(?:drop|fall|sag)(?:s|p?ing) drains~(?:itself|overnight|fast|quickly)""",
    "禁止 不可用 勿用",
)
_PROHIBITION = f"{_NOT_SOUND}|{_DO_NOT}|{_UNFIT}"
_FOR_WASTE = _any_word(r"recycling waste hazmat garbage rubbish \w*schrott\w* \w*mull abfall\w* dechets?")  # as a place
# Phrases that only sound like a hazard.
_IDIOMS = _any_word(
    r"""(?:hot~)?(?:glue|tape|adhesive|sticker|label)~residue
    heat~?(?:shrink|gun|sink|seal|pump)\w* hot~?(?:glue|swap|melt|air)\w* water~heater liquid~cool\w+ fail~?safe
    (?:fire|smoke)~?(?:alarm|detector|proof|safe|resistant|retardant|rated|cabinet|bag|station|brigade|department)\w*
    dropped~(?:off|by) split~(?:from|into|out|between|across) broken~(?:down|up|out) tear~?down torn~down
    dead~(?:on|stock) burn~in (?:low|negligible|minimal|little|normal|tiny|slow)~(?:self~?discharge|risk)
    expansion~(?:pack|module|battery|unit) impact~(?:driver|wrench|drill) cid~(?:intact|ok)
    vent~(?:(?:cap|disc|holes?)~)?(?:intact|closed|sealed|clear|clean) (?:bolt|screw|mounting)~holes? crash~course
    leak~?proof (?:short~?circuit|over~?(?:charge|discharge|voltage|temp\w*|heat)|reverse~polarity)~protect\w+
    (?:smoke|smoky|fire|flame|hot|rust|rusty|burnt)~(?:gr[ae]y|red|pink|orange|brown|black|colou?r\w*)
    hot~(?:day|weather|room|workshop) (?:bubble|shrink)~wrap\w* (?:pillow|balloon)~(?:pack\w*|bags?)
    smoke~machine (?:crack|split|broke)\w*~(?:the~)?(?:pack|housing)~open
    spark~plugs? vent~(?:side|end) arc~weld\w* (?:price|ir|resistance)~(?:dropped|fell)
    mrs?\.?~burns burns~(?:ltd|llc|plc|gmbh)(?!\.?~to\b)
    no~voltage~(?:drop|loss|sag) (?:unable|failed)~to~(?:scan|print|upload|save|log)"""
)
_NOT_THE_CELL = _any_word(
    r"""labels? stickers? barcodes? qr codes? print(?:ing|er)? ink marker box carton crate pallet parcel packaging tray
    rack shelf lid housing enclosure bms pcb board controller fuse chargers? tester cycler opus rig bench holder
    channel slot bay fan (?:multi|volt)?meter probes? leads? cables? wires? clips? plug socket port usb switch
    relay sensor software app pc computer files? log(?:ger)? upload export scan(?:ner)? power mains psu laptop
    screen display hinge keyboard drill tool motor gearbox chuck trigger fork frame wheel tyre scooter bike
    vacuum mower device connector glue tape adhesive silicone foam nickel strip busbar welder payment invoice
    order delivery cost price inverter ups converter contactor pump"""
)
_NOT = _any_word(
    r"""no not never without w/o none nor neither non nil zero free~of free~from kein\w* ohne nicht sans pas aucune? sin
    geen zonder senza nessuna? sem""",
    "无 未 不 没有",
)
# Only these may stand between a negation and its hazard, so "no label, swollen" denies nothing.
_FILLER = _any_word(
    r"""a an any the visible visibly obvious apparent noticeable signs? evidence traces? of physical external mechanical
    other further known get gets got getting go run ran become is was been have had show\w* seen appear to be
    look feel water case can wrap\w* terminal too very at all de d sichtbare\w* signos during while noticed
    observed found real serious further sort kind case casing body""",
    "明显 见",
)
# "Not too swollen" and "no further swelling" deny only some of it.
_DEGREE = _any_word("too very further other serious real")
_CLEARED = _any_word(
    r"""none nil negative ok okay pass(?:ed)? clear fine free absent ruled~out not~(?:found|seen|present|detected)
    nothing~found neither no(?=~*(?:[,.;|]|$))"""
)
# In the following patterns, each word of a hazard has become one of these letters.
_LETTERS = {"D": _CELL_DAMAGE, "V": _VERDICT, "H": _HEAT, "A": _ANY_DAMAGE}
_ONE = rf"(?:{_FILLER} ?)*[HDAV](?: [HDAV]| marks?)*"
_DENIALS = (
    rf"{_NOT} ?{_ONE}(?:(?:, {_ONE})*,? ?(?:\b(?:or|nor|oder|ou|ni)\b|/) ?{_ONE})*",
    rf"(?:[HDAV](?:,| and| or| ?/) ?)*[HDAV](?: (?:test|check|inspection)\w*)?[ :=,?]*(?:is |was |all )?{_CLEARED}",
    rf"\b(?:check|test|inspect|look)\w* for {_ONE}(?:(?:,| and| or| ?/) ?{_ONE})*[ :,;]*(?:all |found )?{_CLEARED}",
)
_CLAUSE_END = r"[,;.|!]|\b(?:but|so|and|then|because)\b"
_OF_THE_CELL = r"\b(?:cells?|can|case|casing|pouch|terminals?|wrap\w*|sleeve|insulat\w+|pos|neg|positive|negative)\b"
# "Failed on the tester" is about the cell, and "the tester failed" is not.
_PLACE_OR_CAUSE = (
    rf"\b(?:in|on|by|at|under|near|during|into|off|from|out of|against) (?:(?:the|a|my|our) )?{_NOT_THE_CELL}"
)
_REASSURING = _any_word("clean clear normal nothing none nil keine? (?:like|as|brand|looks?)~new")
# These only go with a word that reassures. By itself, "very" or "confirmed" may answer "Swollen?".
_BESIDES = _any_word("all looks? very is and found seen confirmed verified condition cell")
_INFLECTED = r"(ed|ing|ollen|oken|[sy])$| "  # an English verb, adjective or phrase, whose denials are known
_UNDERSTOOD = "|".join([r"^\w+ly$|^(on|in|near|under|from|with|and|but)$", _FILLER, _OF_THE_CELL, *_LETTERS.values()])
_ALL_WELL = rf"(?:{_SOUND}|{_REASSURING}|{_BESIDES}|[ ,.;|!])*"


class Topic(Enum):
    """What a column is about, and the letters of the hazards that count in it."""

    CELL = "HDAV"
    PLACE = "HDVA"  # a box, a sheet or a file is named after the cells in it, so nothing is ascribed to the box
    SOURCE = "HD"  # a broken scooter may give sound cells, but a flooded one does not
    BUSINESS = "V"


class Says(Enum):
    """What a field or a header says."""

    NOTHING = auto()  # it is empty
    YES = auto()
    NO = auto()
    CROSS = auto()  # ✗, which may tick a box or fail a cell
    ALL_WELL = auto()  # "ok", "looks good, no dents"
    HEAT = auto()  # the cell got hot
    HAZARD = auto()  # any other damage, or a prohibition
    OTHER = auto()  # none of these was recognised


_ANSWERS = {
    Says.NOTHING: r"|n ?/?a|n\.a|#n/a|nan|null",
    Says.YES: r"yes|yep|yeah|y|t|p|true|1|1d0|x|[✓✔☑✅√]|ja|j|oui|si|wahr|vrai|是|有",
    Says.NO: r"no|n|f|false|0|0d0|nope|nah|nein|non|falsch|faux|☐|否|无",
    Says.CROSS: r"[✗✘❌]",
}
_CONFIRMATIONS = ("ok", "confirmed", "checked", "verified")
# "No - swollen" under "Passed" denies nothing, and "no (stayed cool)" is a no.
_ANSWER_AND_REMARK = r"(?P<answer>yes|no|nope|ja|nein|oui|non|y|n)(?:\s*[,;:!(—]|\s+[-–]|[-–]\s|\.\s)(?P<remark>[^|]*)"


def plain(text: str) -> str:
    """The text in lower case, without accents, with "not" for "n't", and with spaces for hyphens and underscores."""
    text = "".join(
        c for c in unicodedata.normalize("NFKD", text).casefold() if not unicodedata.category(c).startswith("M")
    )
    text = re.sub(
        r"\b(wo|ca|do|does|did|is|was|must|should|would)n['’]?t\b",
        lambda found: {"wo": "will", "ca": "can"}.get(found[1], found[1]) + " not",
        text,
    )
    text = re.sub(r"(?<=\d)[.,](?=\d)", "d", text)  # 3.0 V is not 0 V
    return re.sub(r"[\s_\-–—()\[\]]+", " ", text).strip(" .!")


@lru_cache(maxsize=4096)
def says(text: str, topic: Topic = Topic.CELL, *, plainly: bool = False) -> Says:
    """What the text says of its cell. A hazard that is denied, or that concerns the label or the tester, is none.

    With `plainly`, neither is one that the words beside it may deny, or turn into a name.
    """
    if answered := re.fullmatch(_ANSWER_AND_REMARK, text.strip(), re.IGNORECASE | re.DOTALL):
        remark = says(answered["remark"], topic, plainly=plainly)
        return remark if remark in (Says.HAZARD, Says.HEAT) else says(answered["answer"])
    if not (words := plain(text)) and "!" in text:
        return Says.OTHER
    for answer, pattern in _ANSWERS.items():
        if all(re.fullmatch(pattern, part) for part in words.split("|")):  # a cell's several rows are joined by |
            return answer
    marked = re.sub(_IDIOMS, "idiom", re.sub(_FOR_WASTE, "recycle", words) if topic is Topic.PLACE else words)
    for letter, pattern in _LETTERS.items():
        marked = re.sub(pattern, partial(_if_plain, letter) if plainly else letter, marked)
    undenied = re.sub("|".join(_DENIALS), lambda found: " some " if re.search(_DEGREE, found[0]) else " ", marked)
    own = undenied if topic in (Topic.PLACE, Topic.SOURCE) else "".join(map(_of_cell, re.split(_CLAUSE_END, undenied)))
    letters = set(topic.value).intersection(own)
    if letters or re.search(_PROHIBITION, words):
        return Says.HEAT if "H" in letters else Says.HAZARD
    reassures = undenied != marked or re.search(f"{_SOUND}|{_REASSURING}", undenied)
    return Says.ALL_WELL if reassures and re.fullmatch(_ALL_WELL, undenied) else Says.OTHER


def confirms(text: str) -> bool:
    """Whether a field under `confirmed` vouches for its capacity."""
    return says(text) is Says.YES or text.lower().strip(" .!") in _CONFIRMATIONS


def _if_plain(letter: str, found: re.Match[str]) -> str:
    """An unknown word next to a hazard may be "not" in another language, or make a name of it, as in "fire sale"."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    neighbours = re.findall(r"([^\W\d]+) ?$", before) + re.findall(r"^ ?([^\W\d]+)", after)
    known = all(word in _LETTERS or re.search(_UNDERSTOOD, word) or re.fullmatch(_NOT, word) for word in neighbours)
    return letter if known or re.search(_INFLECTED, found[0]) else "word"


def _of_cell(clause: str) -> str:
    """The clause without the damage that it ascribes to something else."""
    if re.search(_OF_THE_CELL, clause) or not re.search(_NOT_THE_CELL, re.sub(_PLACE_OR_CAUSE, "", clause)):
        return clause
    return re.sub(
        rf"A|{_NOT_THE_CELL} (?:(?:is|was|got|gets|ran|runs|started|running|getting) )?[HDV]|[HV] {_NOT_THE_CELL}",
        "",
        clause,
    )


def names_soundness(words: str) -> bool:
    """Whether a `plain` header has a word such as "ok" or "intact", or denies a hazard, as "leak free" does."""
    return bool(
        re.search(_SOUND, words) or (says(words) is Says.ALL_WELL and re.search("|".join(_LETTERS.values()), words))
    )


def is_about_something_else(words: str) -> bool:
    """Whether a `plain` header is about the label, the box or the tester, and not the cell."""
    return re.search(_NOT_THE_CELL, words) is not None
