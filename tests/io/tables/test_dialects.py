import gzip
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import cellsift
from cellsift.io.reading import all_readers
from cellsift.io.source import Source

from helpers import DATA, read, write

NAMES = st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{} / {}", "{}（{}）", "below"])
DIALECTS = st.fixed_dictionaries({
    "marks": st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("excel", ".")]),
    "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "gb18030", "cp1252"]),
    "end": st.sampled_from(["\n", "\r\n", "\r"]),
    "titles": st.lists(st.sampled_from([["Report"], [], ["Battery", "lot 7"], ["Date", "2026-01-02"]]), max_size=3),
    "names": NAMES,
    "case": st.sampled_from([str, str.upper, str.lower, " {} ".format]),
    "quoted": st.booleans(),
    "gaps": st.booleans(),
    "random": st.randoms(),
})  # fmt: skip


def spelt(columns, dialect):
    """The bytes of a table whose columns are (name, unit, values)."""
    delimiter, decimal = dialect["marks"]
    columns = dialect["random"].sample(columns, len(columns))
    if dialect["gaps"]:
        columns.insert(1, ("", "", [""] * len(columns[0][2])))
    below = dialect["names"] == "below"
    header = [
        dialect["case"](name if below or not unit else dialect["names"].format(name, unit)) for name, unit, _ in columns
    ]
    body = [list(row) for row in zip(*(values for _, _, values in columns), strict=True)]
    if dialect["gaps"]:
        body.insert(1, [""] * len(columns))
    rows = [*dialect["titles"], header, *([[unit for _, unit, _ in columns]] if below else []), *body]
    if delimiter == "excel":
        buffer = io.BytesIO()
        with xlsxwriter.Workbook(buffer) as book:
            book.add_worksheet("Notes").write(0, 0, "See the next sheet")
            sheet = book.add_worksheet("Data")
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
        return buffer.getvalue()
    fields = [[f"{v:.4f}".replace(".", decimal) if isinstance(v, float) else v for v in row] for row in rows]
    text = "".join(delimiter.join(f'"{v}"' if dialect["quoted"] else v for v in row) + dialect["end"] for row in fields)
    return text.encode(dialect["encoding"], errors="ignore" if "（" not in text else "strict")


def encodable(dialect):
    return dialect["encoding"] != "cp1252" or "（" not in dialect["names"]


@settings(max_examples=80)
@given(
    DIALECTS.filter(encodable),
    st.sampled_from([("s", 1), ("ms", 1000), ("min", 1 / 60), ("h", 1 / 3600)]),
    st.sampled_from([("A", 1), ("mA", 1000), ("uA", 1e6)]),
    st.sampled_from([("V", 1), ("mV", 1000)]),
)
def test_a_log_in_any_dialect(tmp_path_factory, dialect, time, current, voltage):
    clean = {
        "Time": [0, 900, 1800, 2700, 3600],
        "Current": [0, 1.25, 1.25, 0, -2.5],
        "Voltage": [3.6, 3.712, 3.85, 3.8, 3.55],
    }
    units = dict(zip(clean, (time, current, voltage), strict=True))
    columns = [(name, units[name][0], [float(v * units[name][1]) for v in values]) for name, values in clean.items()]
    (trace,) = read(write(tmp_path_factory.getbasetemp(), spelt(columns, dialect)))
    assert np.array([trace.time_s, trace.current_a, trace.voltage_v]) == pytest.approx(np.array(list(clean.values())))
    assert not trace.reading.warnings


@settings(max_examples=80)
@given(DIALECTS.filter(encodable), st.sampled_from([("Ah", 1), ("mAh", 1000)]), st.sampled_from([("%", 1), ("", 0.01)]))
def test_a_reference_table_in_any_dialect(tmp_path_factory, dialect, capacity, soh):
    ids = ["007", "Zelle-ä" if dialect["encoding"] == "cp1252" else "电池一号", "12"]
    columns = [
        ("Cell ID", "", [*ids[:2], dialect["random"].choice(["12", 12.0])]),
        ("Capacity", capacity[0], [v * capacity[1] for v in (2.15, 1.9, 2.0)]),
        ("SOH", soh[0], [v * soh[1] for v in (86.0, 76.0, 80.0)]),
    ]
    named = {"encoding": "utf-16-le"} if dialect["encoding"] == "utf-16-le" else {}  # too short to tell without a mark
    (table,) = read(write(tmp_path_factory.getbasetemp(), spelt(columns, dialect)), **named)
    assert table.known["cell_id"].to_list() == ids
    assert table.known.select("capacity_ah", "soh_pct").to_numpy() == pytest.approx(
        np.array([[2.15, 86], [1.9, 76], [2, 80]])
    )


def samples():
    log = pl.DataFrame(
        {"time_s": np.arange(60.0), "current_a": np.tile([0, 0, 1, 1, 0, 0, -1, -1, 0, 0.0], 6), "voltage_v": 3.6}
    )
    parquet, workbook = io.BytesIO(), io.BytesIO()
    log.write_parquet(parquet)
    log.write_excel(workbook)
    own = [
        log.write_csv().encode(),
        gzip.compress(log.write_csv().encode(), mtime=0),
        parquet.getvalue(),
        workbook.getvalue(),
    ]
    own += [
        b"cell_id,capacity_ah,soh\na,1.5,0.8\nb,1.6,0.9\n",
        b"time_s,current_a,a,b\n" + b"".join(b"%d,-1,3.6,3.7\n" % i for i in range(30)),
    ]
    return own + [path.read_bytes()[:30_000] for path in sorted(DATA.glob("formats/[a-z]*/*"))]


SAMPLES = samples()
JUNK = st.sampled_from([b"\n", b",", b";", b'"', b"\t", b"-", b"e99", b"\x00", b"\xff", b":", b"nan", b"1e999", b""])


@settings(max_examples=200)
@given(
    st.integers(0, len(SAMPLES) - 1),
    st.floats(0, 1),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), JUNK | st.binary(max_size=4)), max_size=6),
)
def test_a_damaged_file_gives_a_result_or_cellsifts_own_error(tmp_path_factory, sample, kept, edits):
    content = bytearray(SAMPLES[sample][: round(min(1.5 * kept, 1) * len(SAMPLES[sample]))])
    for place, size, junk in edits:
        content[int(place * len(content)) : int(place * len(content)) + size] = junk
    (file,) = cellsift.inspect(write(tmp_path_factory.getbasetemp(), bytes(content))).files
    assert bool(file["records"]) != bool(file["error"])


@pytest.mark.parametrize("reader", all_readers(), ids=lambda reader: reader.name)
def test_no_reader_claims_what_is_not_its_own(tmp_path, reader):
    for number, content in enumerate(
        (b"Dear all,\nlunch is at noon.\n", bytes(range(256)), b"time_s,current_a,voltage_v\n0,0,3.6\n")
    ):
        assert 0 <= reader.sniff(Source(write(tmp_path, content, f"{number}.csv"))) <= 0.1
