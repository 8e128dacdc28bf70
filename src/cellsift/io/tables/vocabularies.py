"""The spellings and units of every column that cellsift knows, by type of table.

A unit is written as `headers.unit_key` gives it, with its factor to the unit in the role's name. Headers are compared
without case, spacing and punctuation. A header that only one tester uses belongs with its reader in `formats`.
"""

from cellsift.io.tables.headers import Role, Units, Vocabulary


def _units(spellings: dict[str, float]) -> Units:
    return {name: factor for names, factor in spellings.items() for name in names.split()}


def _in_steps(units: Units, steps: dict[str, str]) -> Units:
    """The units, and the multiples in which a BMS counts, such as `10ma`. `10a` would rather be a sensor's range."""
    return {**units, **{n + unit: float(n) * units[unit] for unit, ns in steps.items() for n in ns.split()}}


SECONDS = _units({
    "s sec secs second seconds sek 秒": 1, "ms msec millisecond milliseconds 毫秒": 1e-3, "us microsecond": 1e-6,
    "min mins minute minutes 分 分钟": 60, "h hr hrs hour hours std 小时": 3600, "d day days": 86400,
})  # fmt: skip
AMPERES = _units({
    "a amp amps ampere amperes": 1, "ma mamp mamps milliampere milliamperes milliamps": 1e-3,
    "ua microampere microamps": 1e-6, "ka": 1e3,
})  # fmt: skip
VOLTS = _units({"v volt volts vdc": 1, "mv millivolt millivolts": 1e-3, "uv": 1e-6})
AMPERE_HOURS = _units({
    "ah ahr amphr amphour amphours amperehour": 1, "mah mahr mamphr milliamperehour": 1e-3, "uah": 1e-6,
})  # fmt: skip
HERTZ = _units({"hz hertz": 1, "khz": 1e3})
# Excel saves mΩ as `m?` in a Western CSV file.
OHMS = _units({"ohm": 1, "mohm milliohm milliohms m?": 1e-3, "uohm microohm": 1e-6, "kohm": 1e3})
AREA_OHMS = {unit + area: factor for unit, factor in OHMS.items() for area in ("cm2", "cm^2", "cm?", "sqcm")}
_IMPEDANCE = {**OHMS, **AREA_OHMS}
MILLIOHMS = {unit: factor * 1e3 for unit, factor in OHMS.items()}
# Nobody measures insulation in milliohms, so here `mohm` is mega in any case.
MEGAOHMS = _units({"megaohm megaohms megohm mohm": 1, "gohm gigaohm": 1e3, "kohm kiloohm": 1e-3, "ohm": 1e-6})
PERCENT = _units({"pct % percent": 1, "fraction frac pu": 100})
CELSIUS = _units({"c °c degc celsius degreecelsius oc": 1})
DEGREES = _units({"deg ° degree degrees": 1, "rad radian": 57.29577951308232})
_FRACTIONS, _TENS = "0.1 0.01 0.001", "0.1 1 10 100"
SECONDS = _in_steps(SECONDS, {"ms": "10 100"})
AMPERES = _in_steps(AMPERES, {"a": _FRACTIONS, "ma": _TENS})
VOLTS = _in_steps(VOLTS, {"v": _FRACTIONS, "mv": _TENS})
AMPERE_HOURS = _in_steps(AMPERE_HOURS, {"ah": _FRACTIONS, "mah": _TENS})
CELSIUS = _in_steps(CELSIUS, dict.fromkeys(("c", "°c", "degc"), _FRACTIONS))
NUMBER: Units = {}  # a number without a unit, such as a step's

_CELL_ID = Role(
    "cell id|cell|id|battery id|cell no|cell number|cell name|module id|serial|serial number|serial no|sn|barcode"
    "|battery|battery no|module|sample id|sample|zelle|电芯编号|电池编号|电池条码|电芯条码|条码|编号"
)
# These number the cells of a list that has no better id. In a log they number the rows.
ROW_NUMBERS = "#|no|nr|num|number|item no|item|lfd nr|序号"
SETTING = "(?i)limit|thresh|setting|set.?p|enable|delay|bypass"  # under such a header, a fault is only named
_SOC = Role("soc|state of charge|荷电状态", PERCENT)
_TEMPERATURE = Role("temperature|temp|ambient temperature|temperatur|温度", CELSIUS)
_NOMINAL = Role(
    "nominal|nominal capacity|qn|q nom|rated capacity|rated|design capacity|额定容量|标称容量", AMPERE_HOURS
)
_CLOCK = (
    "date time|timestamp|absolute time|date and time|real time|system time|unix time|clock|clock time|wall clock"
    "|wall time|date|datum|绝对时间|系统时间|日期"
)


def _symbols(*letters: str) -> str:
    """Such as `Vbat`, `I_load` and `batt V`. What is measured on the cell comes before what is at the tester."""
    places = ("cell", "bat", "batt", "battery", "meas", "load", "out", "dc")
    return "|".join(f"{letter} {place}|{place} {letter}" for place in places for letter in letters)


TRACE = Vocabulary({
    "time_s": Role(
        "test time|total time|cumulative time|run time|elapsed time|elapsed|总时间|测试时间|time|t|zeit|temps|tiempo"
        "|seconds:s|millis:ms|milliseconds:ms|minutes:min|hours:h|时间|test:?",
        SECONDS,
    ),
    "step_time_s": Role("step time|time in step|relative time|工步时间|步骤时间|相对时间", SECONDS),
    "clock": Role(_CLOCK, SECONDS),
    "current_a": Role(
        "current|i|cur|curr|amps:a|amperes:a|mamps:ma|cell current|pack current|string current|battery current"
        "|total current|current measured|strom|courant|corriente|电流|总电流"
        f"|i inst|i pack|bms current|pack amps:a|{_symbols('i', 'current')}|i avg|average current",
        AMPERES,
    ),
    "voltage_v": Role(
        "voltage|u|v|volt|vol|volts:v|mvolts:mv|cell voltage|terminal voltage|battery voltage|voltage measured"
        f"|potential|ecell|ewe|spannung|tension|voltaje|电压|{_symbols('u', 'v', 'voltage')}|v bus|bus voltage",
        VOLTS,
    ),
    "state": Role("state|step type|status|mode|md|step name|direction|工步类型|工步状态|状态"),
    "step": Role("step|step index|step number|step no|step id|step count|工步号|工步序号", NUMBER),
    "cell_id": _CELL_ID,
    "channel": Role("channel|channel id|channel number|channel no|ch|chan|kanal|通道|通道号"
        "|slot|slot no|bay|holder|port|position"),
    "test_id": Role("test id"),
    "counter_ah": Role("capacity|cap|amp hr:ah|mamp hr:mah|ah:ah|mah:mah|charge|q|容量", AMPERE_HOURS),
    "charged_ah": Role("charge capacity|charging capacity|chg cap|充电容量", AMPERE_HOURS),
    "discharged_ah": Role("discharge capacity|discharging capacity|dchg cap|放电容量", AMPERE_HOURS),
    "nominal_ah": _NOMINAL,
    "temperature_c": Role(  # a sensor on the cell comes before the room's
        "cell temperature|battery temperature|surface temperature|surface temperature t1|temperature t1|temperature 1"
        f"|temp 1|aux temperature 1|aux temperature|temperature measured|{_TEMPERATURE.names}",
        CELSIUS,
    ),
})  # fmt: skip

SPECTRUM = Vocabulary(
    {
        "frequency_hz": Role("frequency|freq|f|frequenz|频率", HERTZ),
        "z_real_ohm": Role("z real|real impedance|re(z)|z re|z'|z'(a)|real z|real|re|real part|实部", _IMPEDANCE),
        "z_imag_ohm": Role(
            "z imag|imaginary impedance|im(z)|z im|z''|z''(b)|z img|imag z|z imaginary|imag|imaginary|im|"
            "imaginary part|虚部",
            _IMPEDANCE,
        ),
        "z_modulus_ohm": Role("abs z|z mod|absolute impedance|modulus|magnitude|impedance|z", _IMPEDANCE),
        "z_phase_deg": Role("phase|phase(z)|z phz|z phase|phase angle", DEGREES),
        "cell_id": _CELL_ID,
        "soc_pct": _SOC,
        "temperature_c": _TEMPERATURE,
        "nominal_ah": _NOMINAL,
    }
)

CELLS = Vocabulary(
    {
        "cell_id": Role(f"{_CELL_ID.names}|cell nr|cell num|battery number|battery nr|zelle nr|{ROW_NUMBERS}"),
        "capacity_ah": Role(
            "capacity|q|measured capacity|discharge capacity|actual capacity|tested capacity|cap|ah:ah|mah:mah"
            "|kapazität|capacité|capacidad|容量|放电容量|实测容量|remaining capacity|residual capacity|real capacity"
            "|test capacity|capacity tested|capacity measured|tested:?|measured:?|actual:?|real:?|discharge:?"
            "|discharged:?|remaining:?|result:?|test result:?|test:?|test 1:?|capacity 1|gemessen:?",
            AMPERE_HOURS,
        ),
        "soh_pct": Role("soh|state of health|measured soh|健康状态|健康度", PERCENT),
        "nominal_ah": _NOMINAL,
        "physical_cell": Role("physical cell|physical cell id|physical id"),
        "batch": Role("batch|批次"),
        "chemistry": Role("chemistry|mat|chem|cathode|化学体系"),
        "cells_in_series": Role("cells in series|series cells|series count|in series|zellen in reihe|串数"),
        "resistance_mohm": Role(
            "resistance|internal resistance|dcir|dcr|ir|acir|r|ri|innenwiderstand|内阻|esr|dc resistance|ac resistance"
            "|dc internal resistance|ac internal resistance|internal resistance dc|internal resistance ac|ir dc|ir ac"
            "|r dc|r ac|acr|r int|int res|int resistance|internal res|cell resistance|impedance|internal impedance"
            "|ac impedance|z 1khz|直流内阻|交流内阻|mohm:mohm|mohms:mohm|mΩ:mohm|milliohm:mohm|milliohms:mohm"
            "|ohm:ohm|ohms:ohm|Ω:ohm",
            MILLIOHMS,
        ),
        "ocv_v": Role("ocv|open circuit voltage|rest voltage|voltage|开路电压|电压", VOLTS),
        "cutoff_v": Role("cutoff|cutoff voltage|end voltage|截止电压", VOLTS),
        "rate_c": Role("rate|c rate|discharge rate", _units({"c": 1})),
        "soc_pct": _SOC,
        "temperature_c": _TEMPERATURE,
        "pulse_width_s": Role("pulse width|pt|pulse duration", SECONDS),
        "rest_s": Role("rest|rest time", SECONDS),
        "pulse_currents_a": Role("pulse currents a"),
        "cut_pulses": Role("cut pulses"),
        "corrected_voltage_v": Role("corrected voltage|u corrected|corrected", VOLTS),
        "current_a": Role("current|discharge current", AMPERES),
        "duration_s": Role("duration", SECONDS),
        "delta_t_s": Role("delta t", SECONDS),
        "damaged": Role("damaged|damage|visible damage|is damaged|beschädigt|损坏"),
        "insulation_megaohm": Role("insulation|insulation resistance|isolation|绝缘电阻", MEGAOHMS),
        "confirmed": Role("confirmed|capacity confirmed|bestätigt|已确认"),
        "capacity_source": Role("capacity source"),
        "capacity_low_ah": Role("capacity low", AMPERE_HOURS),
        "capacity_high_ah": Role("capacity high", AMPERE_HOURS),
        "soh_low_pct": Role("soh low", PERCENT),
        "soh_high_pct": Role("soh high", PERCENT),
        "route": Role("route"),
        "grade": Role("grade"),
        "flags": Role("flags"),
        "origin": Role("origin"),
    },
    numbered={"u{}_v": Role("u|v", VOLTS)},
)  # fmt: skip
