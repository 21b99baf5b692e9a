"""How a file is read, as far as it can be."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.names import split_unit
from trueup.readers.reader import Reader
from trueup.schemas.campaign import check_campaign
from trueup.schemas.cells import as_text
from trueup.schemas.columns import BROKEN
from trueup.schemas.extras import decide_roles
from trueup.schemas.feed import check_feed
from trueup.schemas.screening import parse_column
from trueup.schemas.several import has_several
from trueup.settings.file import load_settings, store_folder
from trueup.tasks.quarantine import first_rejections
from trueup.tasks.reading import read_options
from trueup.tasks.runner import Summary

_BATCH_ROWS = 65_536


def inspect(
    file: str | Path,
    store: str | Path | None = None,
    *,
    file_options: Mapping[str, Any] | None = None,
    rows: int = 5,
) -> Summary:
    """Read and check a whole file, and store nothing. `problem` says what would refuse it.

    Raises `InputError` only if not even its columns can be found.
    """
    if rows < 0:
        raise InputError(f"--rows {rows}: give a number of rows, such as 5.")
    reader = Reader(file, read_options(file_options, load_settings(store_folder(store))))
    summary: Summary = {
        "file": str(file),
        "table": None,
        "rows": None,
        "quarantined": 0,
        "rejections": [],
        "problem": None,
        "first_rows": _shown(reader.sample, rows),
    }
    try:
        _check(reader.settle(), summary, rows)
    except InputError as error:
        summary["problem"] = str(error)
    notices = list(dict.fromkeys(reader.notices))
    return summary | {"details": reader.details, "columns": _columns(reader), "notices": notices}


def _check(reader: Reader, summary: Summary, shown: int) -> None:
    name, options, done = str(reader.path), reader.options, 0
    channel: dict[str, Any] = {
        k: getattr(options, k) for k in ("instrument", "quantity", "timezone")
    }
    batches = reader.batches(_BATCH_ROWS)
    for raw in batches:
        if "reference" in raw.column_names or has_several(raw.column_names, "reference", "reading"):
            raw = pa.concat_tables([raw, *batches])  # A campaign is checked whole.
            kind, checked = "campaign", check_campaign(raw, source=name, **channel)
        else:
            now = datetime.now(UTC)
            kind = "feed"
            checked = check_feed(raw, source=name, first_row=done + 1, received=now, **channel)
        if not done:
            summary["table"], summary["first_rows"] = (
                kind,
                _shown(_in_utc(raw[:shown], options.timezone), shown),
            )
        done += len(raw)
        summary["quarantined"] += len(checked.rejected)
        summary["rejections"] = summary["rejections"] or first_rejections(name, checked.rejected)
        reader.notices += checked.notices
    summary["rows"] = done // reader.roles.width


def _in_utc(raw: pa.Table, timezone: str | None) -> pa.Table:
    if "timestamp" not in raw.column_names:
        return raw
    times = parse_column("timestamp", raw["timestamp"], timezone).values.to_pylist()
    text = [time and time.isoformat().replace("+00:00", "Z") for time in times]
    return raw.drop_columns("timestamp").add_column(0, "timestamp", pa.array(text, pa.string()))


def _shown(table: pa.Table, rows: int) -> list[dict[str, str | None]]:
    names = [name for name in table.column_names if name not in BROKEN]
    return pa.table({name: as_text(table[name][:rows]) for name in names}).to_pylist()


def _columns(reader: Reader) -> list[dict[str, str | None]]:
    roles = {n: role.decode() for n, role in decide_roles([reader.sample], reader.names).items()}
    roles |= dict.fromkeys(reader.roles.dropped, "left out")
    roles |= {column: target for target, column in reader.roles.standard.items()}
    roles |= dict.fromkeys(reader.time, "timestamp")
    for column, name in reader.roles.channels:
        roles[column] = "reading" if name is None else f"reading of {name}"
    units = reader.opened.hints.units
    return [
        {"name": name, "role": roles[name], "unit": units.get(name) or split_unit(name)[1]}
        for name in reader.names
    ]
