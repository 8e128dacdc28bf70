from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from cellsift.core.errors import InputError
from cellsift.io.source import Source
from cellsift.io.tables.sheets.parsing import CsvParser
from cellsift.io.tables.sheets.read_ahead import ReadAhead

from helpers import read

HEADERS = ("time_s,current_a,voltage_v", "voltage_v,time_s,current_a", "time_s,current_a,voltage_v,remark")
ODD_LINES = ("", "1,2", "1,2,3,4,5", "x,y,z", '"1",2,3', '"open', "Total,1,2", "1,,3", "1;2;3", "\ufeff1,2,3")


def log(level, rows=6, header=HEADERS[0], titles=0, odd=(), end="\n", last=True):
    lines = [f"{i},0,{level}" + ",ok" * header.endswith("remark") for i in range(rows)]
    for place, line in odd:
        lines.insert(place, line)
    return (end.join(["Report"] * titles + [header, *lines]) + end * last).encode()


def outcomes(contents, read_ahead):
    found = []
    for content in contents:
        try:
            records = read(Source(Path("cell.csv"), content, read_ahead))
            found.append([(r.time_s.tolist(), r.current_a.tolist(), r.voltage_v.tolist(), r.reading) for r in records])
        except InputError as error:
            found.append(str(error))
    return found


def test_like_files_are_parsed_in_one_call_and_each_keeps_its_rows(monkeypatch):
    calls, parse = [], CsvParser.parse
    monkeypatch.setattr(CsvParser, "parse", lambda parser, block: calls.append(block) or parse(parser, block))
    contents = [log(3.1, rows=4), log(3.2, rows=7, end="\r\n"), log(3.3, rows=5)]
    assert [found[0][2] for found in outcomes(contents, ReadAhead(contents))] == [[3.1] * 4, [3.2] * 7, [3.3] * 5]
    assert len(calls) == 1


LEVELS, ROWS = st.sampled_from([3.1, 3.25, 4]), st.integers(0, 8)
ODD = st.lists(st.tuples(st.integers(0, 8), st.sampled_from(ODD_LINES)), max_size=1)
OTHERS = (st.sampled_from(HEADERS), st.integers(0, 1), ODD, st.sampled_from(["\n", "\r\n", "\r"]), st.booleans())


@settings(max_examples=150)
@given(st.sampled_from(HEADERS), st.data())
def test_a_file_reads_the_same_whatever_files_follow(header, data):
    usual = st.builds(log, LEVELS, ROWS, st.just(header), st.just(0), ODD)
    contents = data.draw(st.lists(usual | st.builds(log, LEVELS, ROWS, *OTHERS), min_size=2, max_size=5))
    assert outcomes(contents, ReadAhead(contents)) == outcomes(contents, None)
