"""How a file is read, as far as it can be."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa

from trueup.errors import InputError
from trueup.jobs.input_files import Rejection, first_rejections, read_options
from trueup.jobs.intake import validate
from trueup.readers.names import split_unit
from trueup.readers.reader import Details, Reader
from trueup.schemas.campaign import check_campaign
from trueup.schemas.cells import as_text
from trueup.schemas.columns import BROKEN, has_several
from trueup.schemas.extras import decide_roles
from trueup.schemas.screen import Checked, parse_column
from trueup.settings.file import load_settings, store_folder
from trueup.summary import Summary, optional

_BATCH_ROWS = 65_536


@dataclass(frozen=True)
class Column:
    """One of the file's columns, and what it is taken for."""

    name: str
    role: str
    unit: str | None


@dataclass(frozen=True)
class Inspected(Summary):
    """How a file is read. `table` is "campaign" or "feed". `error` says what would refuse it."""

    file: str
    table: str | None
    rows: int | None
    quarantined: int
    rejections: list[Rejection]
    first_rows: list[dict[str, str | None]]
    details: Details
    columns: list[Column]
    notices: list[str]
    error: str | None = optional()


def inspect(
    file: str | Path,
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, object] | None = None,
    rows: int = 5,
) -> Inspected:
    """Read and check a whole file, and store nothing.

    Raises `InputError` only if not even its columns can be found.
    """
    if rows < 0:
        raise InputError(f"--rows {rows}: give a number of rows, such as 5.")
    reader = Reader(file, read_options(file_options, load_settings(store_folder(store))))
    table, first, done, error = None, reader.sample, 0, None
    quarantined, rejections = 0, list[Rejection]()
    try:
        for kind, raw, checked in _checked(reader.settle()):
            if not done:
                table, first = kind, _in_utc(raw[:rows], reader.options.timezone)
            done, quarantined = done + len(raw), quarantined + len(checked.rejected)
            rejections = rejections or first_rejections(str(reader.path), checked.rejected)
            reader.notices += checked.notices
    except InputError as fault:
        error = str(fault)
    count = None if error else done // reader.roles.width
    seen = str(file), table, count, quarantined, rejections, _shown(first, rows), reader.details
    return Inspected(*seen, _columns(reader), list(dict.fromkeys(reader.notices)), error=error)


def _checked(reader: Reader) -> Iterator[tuple[str, pa.Table, Checked]]:
    name, options, done = str(reader.path), reader.options, 0
    batches = reader.batches(_BATCH_ROWS)
    for raw in batches:
        if "reference" in raw.column_names or has_several(raw.column_names, "reference", "reading"):
            raw = pa.concat_tables([raw, *batches])  # A campaign is checked whole.
            channel = {key: getattr(options, key) for key in ("instrument", "quantity", "timezone")}
            yield "campaign", raw, check_campaign(raw, source=name, **channel)
        else:
            yield "feed", raw, validate(raw, name, done + 1, options, datetime.now(UTC))
        done += len(raw)


def _in_utc(raw: pa.Table, timezone: str | None) -> pa.Table:
    if "timestamp" not in raw.column_names:
        return raw
    times = parse_column("timestamp", raw["timestamp"], timezone).values.to_pylist()
    text = [time and time.isoformat().replace("+00:00", "Z") for time in times]
    return raw.drop_columns("timestamp").add_column(0, "timestamp", pa.array(text, pa.string()))


def _shown(table: pa.Table, rows: int) -> list[dict[str, str | None]]:
    names = [name for name in table.column_names if name not in BROKEN]
    return pa.table({name: as_text(table[name][:rows]) for name in names}).to_pylist()


def _columns(reader: Reader) -> list[Column]:
    roles = {n: role.decode() for n, role in decide_roles([reader.sample], reader.names).items()}
    roles |= dict.fromkeys(reader.roles.dropped, "left out")
    roles |= {column: target for target, column in reader.roles.standard.items()}
    roles |= dict.fromkeys(reader.time, "timestamp")
    for column, name in reader.roles.channels:
        roles[column] = "reading" if name is None else f"reading of {name}"
    units = reader.opened.hints.units
    return [
        Column(name, roles[name], units.get(name) or split_unit(name)[1]) for name in reader.names
    ]
