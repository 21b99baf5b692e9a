"""JSON lines or CSV from one stream to another, each line answered once it is committed."""

import csv
import json
import threading
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, TextIO

from trueup.errors import InputError, TrueupError
from trueup.feeds.loop import Loop
from trueup.feeds.parcels import Outcome, Parcel, Record, Unreadable
from trueup.feeds.records import ALIASES
from trueup.feeds.wide import Wide
from trueup.schemas.screen import check_default
from trueup.writers.table_writer import safe_text

MAX_LINE = 1 << 20
_CSV_COLUMNS = (
    *("instrument_id", "quantity", "timestamp", "reading_id", "reading"),
    *("corrected", "variance", "variance_random", "variance_systematic", "dof", "lower", "upper"),
    *("flag", "reasons", "calibration_id", "corrected_unit"),
)


def stream(
    loop: Loop,
    source: BinaryIO,
    sink: TextIO,
    wide: Wide,
    instrument: str | None = None,
    quantity: str | None = None,
) -> dict[str, int]:
    """Correct `source` to its end. The first line tells JSON from CSV; the answers are the same.

    A quarantined line is answered too, with its `error`. Returns the counts.
    """
    check_default("stdin", "--instrument", instrument)
    check_default("stdin", "--quantity", quantity)
    if wide.names_quantities and quantity is not None:
        raise InputError(
            "--reading names the quantities, so --quantity cannot apply. Leave it out."
        )
    counts = dict.fromkeys(("rows", "corrected", "duplicates", "quarantined"), 0)
    failures: list[BaseException] = []
    lines = _lines(source)
    first = next(lines, None)
    if first is None:
        return counts
    if isinstance(first, Unreadable):
        raise InputError(f"stdin: the first line {first.cause}.")
    parse: Callable[[str], Record | Unreadable]
    if is_json := first.lstrip().startswith(("{", "[")) or _number(first) is not None:
        parse, write = json_record, lambda row: sink.write(json.dumps(row) + "\n")
    else:
        parse, write = _csv(first, sink, wide)

    def answer(outcome: Outcome) -> None:
        try:
            if outcome.error:
                raise outcome.error
            for name, number in outcome.counts.items():
                counts[name] += number
            for row in (*outcome.records, *({"error": r["cause"]} for r in outcome.rejections)):
                write(row)
            sink.flush()
        except (TrueupError, OSError) as error:
            failures.append(error)
            loop.stop()

    def submit(line: str | Unreadable) -> bool:
        record = parse(line) if isinstance(line, str) else line
        records = wide.split(record) if isinstance(record, dict) else [record]
        parcel = Parcel("stdin", answer, records, patient=False, details=wide.details)
        parcel.instrument, parcel.quantity = instrument, quantity
        return loop.submit(parcel)

    worker = threading.Thread(target=loop.run, name="trueup-loop")
    worker.start()
    try:
        if not is_json or submit(first):
            all(map(submit, lines))
    finally:
        loop.stop()
        worker.join()
    if failures:
        raise failures[0]
    return counts


def _lines(source: BinaryIO) -> Iterator[str | Unreadable]:
    while raw := source.readline(MAX_LINE):
        if len(raw) == MAX_LINE and not raw.endswith(b"\n"):
            while (rest := source.readline(MAX_LINE)) and not rest.endswith(b"\n"):
                pass
            yield Unreadable(f"is longer than {MAX_LINE:,} bytes", ascii(raw[:200]))
        elif raw.strip():
            try:
                yield raw.decode("utf-8-sig").rstrip("\r\n")
            except UnicodeDecodeError:
                yield Unreadable("is not UTF-8 text", ascii(raw))


def json_record(line: str) -> Record | Unreadable:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return Unreadable("is not JSON", line)
    if type(value) in (int, float):
        return {"reading": value}
    return value if isinstance(value, dict) else Unreadable("is not a JSON object", line)


def _csv(
    header: str, sink: TextIO, wide: Wide
) -> tuple[Callable[[str], Record | Unreadable], Callable[[Record], Any]]:
    """How to read a line under this header, and how to write an answer."""
    names = [name.strip() for name in next(csv.reader([header]))]
    if len(set(names)) < len(names):
        raise InputError(f"stdin: the header {header[:200]!r} has a name twice. Rename one.")
    for fault in wide.faults(names):
        commas = " Put commas between the names." * (len(names) == 1)
        raise InputError(f"stdin: the header {fault}.{commas}")
    known = wide.shared(names)
    extra = [n for n in known.values() if n not in _CSV_COLUMNS and n not in ("time", "value")]
    columns = [*_CSV_COLUMNS[:5], *extra, *_CSV_COLUMNS[5:], "error"]
    writer = csv.writer(sink, lineterminator="\n")
    writer.writerow(map(safe_text, columns))
    sink.flush()

    def parse(line: str) -> Record | Unreadable:
        try:
            (cells,) = csv.reader([line], strict=True)
        except (csv.Error, ValueError):
            return Unreadable("is not a line of CSV", line)
        if len(cells) != len(names):
            return Unreadable(f"has {len(cells)} fields, and the header {len(names)}", line)
        return {
            name: _cell(known.get(name, name), cell)
            for name, cell in zip(names, cells, strict=True)
        }

    def write(row: Record) -> None:
        cells = (row.get(name) for name in columns)
        writer.writerow(safe_text(c) if isinstance(c, str) and c != "-inf" else c for c in cells)

    return parse, write


def _cell(name: str, text: str) -> Any:
    """A cell keeps its text, except that a time may be a number since 1970."""
    number = _number(text) if ALIASES.get(name, name) == "timestamp" else None
    return (text or None) if number is None else number


def _number(text: str) -> float | None:
    try:
        return (
            None if "_" in text else int(text) if text.isdigit() and len(text) < 20 else float(text)
        )
    except ValueError:
        return None
