import csv
import gzip
import io
import json
import random
import tempfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from trueup.errors import InputError
from trueup.readers import ReadOptions, limits
from trueup.readers.formats import delimited, find_format, json_records, reporting_faults
from trueup.schemas.columns import BROKEN, BROKEN_CAUSE, BROKEN_LINE


@pytest.fixture
def read(tmp_path):
    """Gives the good rows, the broken lines, and what was opened."""

    def read(content, **options):
        path = tmp_path / "a.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with reporting_faults(path):
            opened = find_format(path).open(path, ReadOptions(**options))
            rows = pa.concat_tables(opened.blocks()).to_pylist()
        good = [
            [cell for name, cell in row.items() if name not in BROKEN]
            for row in rows
            if not row.get(BROKEN_CAUSE)
        ]
        return good, [row[BROKEN_LINE] for row in rows if row.get(BROKEN_CAUSE)], opened

    return read


def any_dialect(rng):
    """A table, and its bytes as some program might save them."""
    names = rng.choice([["time", "reading", "note"], ["when", "NO2", "remark"]])
    notes = ["ok", "café 5 °C", "a;b", "x, y", 'a "b"', "p|q", "two\nlines", None]
    rows = [
        [f"2024-03-01T12:{i:02}:00Z", f"{rng.uniform(-2000, 2000):.2f}", rng.choice(notes)]
        for i in range(rng.randint(2, 25))
    ]
    kind, out = rng.choice(["csv"] * 5 + ["lines", "array", "holder"]), io.StringIO()
    records = [dict(zip(names, row, strict=True)) for row in rows]
    if kind == "lines":
        out.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
    elif kind != "csv":
        document = records if kind == "array" else {"site": "x", "data": records, "tags": [1]}
        json.dump(document, out, indent=rng.choice([None, 2]))
    else:
        separator, mark, end = rng.choice(",;\t|"), rng.choice(".,"), rng.choice(["\n", "\r\n"])
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(out, delimiter=separator, lineterminator=end, quoting=quoting)
        left, right = [""] * rng.randint(0, 1), [""] * rng.randint(0, 2)
        out.write(rng.choice(["", f"sep={separator}{end}"]))
        writer.writerows(
            rng.choice([[], [["Site 4, north"]], [["Serial", "12"], ["By", "Al"], []]])
        )
        writer.writerow(left + names + right)
        writer.writerows(rng.choice([[], [[*left, "", "µg/m³", "", *right]]]))
        for time, number, note in rows:
            writer.writerow([*left, time, number.replace(".", mark), note, *right])
            writer.writerows([[""] * 3] * (rng.random() < 0.1))
        writer.writerows(rng.choice([[], [[], ["End of the export"]]]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
    content = out.getvalue().encode(encoding)
    return rows, gzip.compress(content, mtime=0) if rng.random() < 0.2 else content


def test_a_table_in_any_dialect_reads_back_equal(read, monkeypatch):
    for seed in range(250):
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 300 if seed % 2 else 1 << 20)
        rows, content = any_dialect(random.Random(seed))
        assert read(content)[:2] == (rows, []), seed


def test_damaged_bytes_give_an_input_error_or_rows(read):
    outcomes = set()
    for seed in range(300):
        rng = random.Random(seed)
        content = bytearray(any_dialect(rng)[1])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 3)] = rng.randbytes(rng.randint(0, 3))
        try:
            outcomes.add("quarantined" if read(bytes(content))[1] else "read")
        except InputError as error:
            outcomes.add("refused" if "a.txt" in str(error) else str(error))
    assert outcomes == {"read", "quarantined", "refused"}


@pytest.mark.parametrize(
    ("content", "options", "good", "broken"),
    [
        ("a;b\n1,234;0,5\n", {}, [["1.234", "0.5"]], []),
        ("a;b\n1,234;2\n", {"decimal": ","}, [["1.234", "2"]], []),
        ("a;b\n1,234;2\n", {"decimal": "."}, [["1234", "2"]], []),
        ("a;b\n1.234,5;2\n1.234;3\n", {}, [["1234.5", "2"], ["1234", "3"]], []),
        ("a;b\n1,5;2\n1.234;3\n", {}, [["1.5", "2"]], ["1.234;3"]),
        ('a,b\n1.5,2\n"1,234",3\n', {}, [["1.5", "2"]], ["1,234,3"]),
        ("a;b\n\u22121,5;0,5\n", {}, [["-1.5", "0.5"]], []),
        ("a,b\n1.234,2\n", {}, [["1.234", "2"]], []),
        ("reading\n1,5\n2,25\n", {}, [["1.5"], ["2.25"]], []),
        ("a;b\n18.00.00;2,5\n", {}, [["18.00.00", "2.5"]], []),
        ("a,b\n1,2,\n3,4,\n", {}, [["1", "2"], ["3", "4"]], []),
        ("a,b\n1,x\n2,y\n3,5,\n", {}, [["1", "x"], ["2", "y"]], ["3,5,"]),
        ("a,b\n1,2\n3\n", {}, [["1", "2"]], ["3"]),
        ("a,b\nx,2\ny,4\nMean,3\n", {}, [["x", "2"], ["y", "4"]], ["Mean,3"]),
        ("a,b\nbad,row\n1,2\n", {}, [["bad", "row"], ["1", "2"]], []),
        ("a b\n1 2\n", {"separator": "space"}, [["1", "2"]], []),
        ("a,b\n1,żółć\n".encode("cp1250"), {"encoding": "cp1250"}, [["1", "żółć"]], []),
        ('{"a":1.10}\n{"a":\n{"a":1,"a":2}\n', {}, [["1.10"]], ['{"a":', '{"a":1,"a":2}']),
        ('{"a":1}\n{"b":{"c":true}}', {}, [["1", None], [None, "true"]], []),
        ('{"unit":"V","rows":[{"a":1},7]}', {}, [["1", "V"]], ["7"]),
    ],
)
def test_cells_are_read_one_way_or_their_line_is_quarantined(read, content, options, good, broken):
    assert read(content, **options)[:2] == (good, broken)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;b\n1,234;2\n", {}, "'1,234'.*--decimal"),
        ("a;b\n1.234;2\n", {}, "'1.234'.*--decimal"),
        ("1,2\n3,4\n", {}, "column names"),
        ("a\n1\n", {"encoding": "rot13"}, "--encoding"),
        ("a\n1\n", {"separator": "ab"}, "--separator"),
        ("a\n1\n", {"decimal": "x"}, "--decimal"),
        ('[{"a":1},\n{"a":', {}, "line 2"),
        ('{"x":[{"a":1}],"y":[{"a":2}]}', {}, "one array"),
        pytest.param("a," * 5000, {}, "limit is 4,096", id="wide"),
        pytest.param('{"a":"' + "x" * 2**21 + '"}', {}, "limit", id="long"),
        pytest.param(gzip.compress(b"a\n1\n")[:-5], {}, "not a whole gzip", id="cut"),
        pytest.param(gzip.compress(b""), {}, "is empty", id="empty"),
    ],
)
def test_a_refusal_names_the_file_and_the_fix(read, content, options, message):
    with pytest.raises(InputError, match=f"a.txt.*{message}") as caught:
        read(content, **options)
    assert "trueup-" not in str(caught.value)


def test_what_was_left_out_or_guessed_is_reported(read):
    content = "Run 4\n\ntime\ttemp\n\t[°C]\n1\t1.234\n\nExported by Al\n".encode("cp1252")
    good, _, opened = read(content)
    assert (good, opened.hints.units) == ([["1", "1.234"]], {"temp": "°C"})
    assert (opened.details["preamble"], opened.details["footer"]) == (["Run 4"], ["Exported by Al"])
    assert "--encoding" in opened.notices[0]
    assert "--decimal" in opened.notices[1]


def test_a_code_page_that_is_not_western_is_detected(read):
    note = "Температура воздуха на станции измерена утром"
    assert read(f"a,b\n1,{note}\n".encode("cp1251"))[0] == [["1", note]]


def test_a_json_document_is_read_across_its_buffers(read, monkeypatch):
    monkeypatch.setattr(json_records, "MAX_LINE_CHARACTERS", 30)
    content = json.dumps([{"a": i} for i in range(200)], indent=1)
    assert read(content)[0] == [[str(i)] for i in range(200)]


def test_gzip_holds_parquet_is_limited_and_leaves_nothing(read, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    pq.write_table(pa.table({"reading": [1.5]}), buffer := io.BytesIO())
    assert read(gzip.compress(buffer.getvalue()))[0] == [[1.5]]
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(gzip.compress(b"1\n" * 10**6))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("end", ["\r", "\r\n", "\n"])
def test_json_lines_may_have_comments_and_any_line_end(read, end):
    lines = ["# logger 7", '{"reading": 1}', "// restarted", "{", '{"reading": 2}', ""]
    assert read(end.join(lines))[:2] == ([["1"], ["2"]], ["{"])


def test_two_ditto_marks_do_not_swallow_the_rows_between_them(read):
    good, broken, _ = read('reading,note\n1,dry\n2,"\n3,wet\n4,"\n5,dry\n')
    assert (good, broken) == ([["1", "dry"], ["3", "wet"], ["5", "dry"]], ['2,"', '4,"'])
    assert read('reading,note\n1,"dry\nthen, wet"\n')[0] == [["1", "dry\nthen, wet"]]
