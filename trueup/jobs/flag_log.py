"""A technicians' log of flags: a CSV file with a row for each."""

import csv
import io
import re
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
    "quantity": ("quantity", "parameter", "variable"),
    "start": ("start", "from", "start_time"),
    "end": ("end", "until", "to", "end_time"),
    "as": ("as", "kind", "flag"),
    "reason": ("reason",),
}
_ROLES = {name.replace("_", ""): role for role, names in _COLUMNS.items() for name in names}
_OPTIONS = {"instrument_id": "INSTRUMENT", "as": "--as", "reason": "--reason"}


def flag_from_log(
    store: Store, path: str | Path, defaults: Mapping[str, str | None], timezone: str | None
) -> tuple[list[str], list[str]]:
    """Record a log's new flags as one event, which keeps the file. One bad row refuses them all.

    `defaults` stand for absent or empty cells. Returns the new ids, and what to tell the user.
    """
    path = Path(path)
    with path.open("rb") as file:
        if len(content := file.read(_LARGEST + 1)) > _LARGEST:
            raise InputError(f"{path} is over 10 MB, the limit for a log of flags. Split it.")
    new, unread = _statements(str(path), _text(content), defaults, timezone)
    who = Provenance(why=defaults.get("reason") or f"the log {path.name}")
    ids = [each.id for each in flags.add(store.storage, new, who, (path.name, content))]
    told = [f"{path} has {len(new):,} flag{'s' * (len(new) != 1)}, of which {len(ids):,} new."]
    if unread:  # one may have been meant to narrow the flags
        told.append(f"Note: these columns were not read: {', '.join(map(repr, unread))}.")
    return ids, told


def _text(content: bytes) -> str:
    try:
        return content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _statements(
    name: str, text: str, defaults: Mapping[str, str | None], timezone: str | None
) -> tuple[list[Statement], list[str]]:
    """The log's flags, and the names of its other columns."""
    lines = list(io.StringIO(text, newline="")) or [""]
    # The names may be below a title.
    at = next((i for i, s in enumerate(lines) if "start" in map(_role, re.split("[,;\t]", s))), 0)
    separator = max(",;\t", key=lines[at].count)
    try:
        header, *rows = csv.reader(lines[at:], delimiter=separator)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as CSV: {error}.") from None
    columns = [_role(each) for each in header]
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
    return found, [each for each in header if each.strip() and not _role(each)]


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r'[\s_"-]', "", name.lower()))
