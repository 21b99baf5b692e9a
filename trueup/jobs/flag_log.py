"""A technicians' log of flags: a CSV file with a row for each."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from trueup.errors import InputError
from trueup.store import Provenance, Store, flags
from trueup.store.events import Statement
from trueup.times import parse_time

_LARGEST = 10_000_000
#: Each column, by the names that it may have.
_COLUMNS = {
    "instrument_id": ("instrument_id", "instrument"),
    "quantity": ("quantity",),
    "start": ("start", "from"),
    "end": ("end", "until", "to"),
    "as": ("as", "kind", "flag"),
    "reason": ("reason",),
}
_OPTIONS = {"instrument_id": "INSTRUMENT", "as": "--as", "reason": "--reason"}


def flag_from_log(
    store: Store, path: str | Path, defaults: Mapping[str, str | None], timezone: str | None
) -> tuple[int, list[str]]:
    """Record a log's new flags as one event, which keeps the file. One bad row refuses them all.

    `defaults` stand for absent or empty cells. Returns how many rows it has, and the new ids.
    """
    path = Path(path)
    with path.open("rb") as file:
        if len(content := file.read(_LARGEST + 1)) > _LARGEST:
            raise InputError(f"{path} is over 10 MB, the limit for a log of flags. Split it.")
    new = _statements(str(path), _text(content), defaults, timezone)
    who = Provenance(why=defaults.get("reason") or f"the log {path.name}")
    return len(new), [each.id for each in flags.add(store.storage, new, who, (path.name, content))]


def _text(content: bytes) -> str:
    try:
        return content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _statements(
    name: str, text: str, defaults: Mapping[str, str | None], timezone: str | None
) -> list[Statement]:
    separator = max(",;\t", key=text.partition("\n")[0].count)
    try:
        header, *rows = [*csv.reader(io.StringIO(text, newline=""), delimiter=separator)] or [[]]
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as CSV: {error}.") from None
    roles = {spelling: role for role, spellings in _COLUMNS.items() for spelling in spellings}
    columns = [roles.get(each.strip().lower()) for each in header]
    for role in _COLUMNS:
        if columns.count(role) > 1:
            raise InputError(f"{name} has two columns that stand for {role!r}. Rename one.")
        if role not in columns and role != "quantity" and not defaults.get(role):
            option = f", or give {_OPTIONS[role]}" if role in _OPTIONS else ""
            raise InputError(f"{name} has no column {role!r}. Add it{option}.")
    found = []
    for number, row in enumerate(rows, 1):
        if not any(cell.strip() for cell in row):
            continue
        filled = {role: cell.strip() for role, cell in zip(columns, row, strict=False)}
        own = {role: filled.get(role) or defaults.get(role) or "" for role in _COLUMNS}
        try:
            if any(row[len(header) :]):
                raise InputError(
                    f"It has more cells than the header. Quote text that has {separator!r}."
                )
            start = parse_time(own["start"], "start", timezone)
            end = parse_time(own["end"], "end", timezone) if own["end"] else None
            channel = own["instrument_id"], own["quantity"] or None
            found.append(flags.statement(*channel, start, end, own["as"], own["reason"]))
        except InputError as error:
            raise InputError(f"{name}, row {number}: {error} No flag was recorded.") from None
    return found
