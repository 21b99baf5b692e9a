"""Tables made ready to be stored: their files' bytes and entries. This takes no lock."""

import hashlib
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.feed import codes, times
from trueup.schemas.clocks import AHEAD
from trueup.schemas.extras import ExtraColumns
from trueup.store.events import JOINED_ROWS, FileEntry
from trueup.store.files import digests, keys, layout, parquet

#: A commit of so many rows is split by group. From the second number on, it is a bulk load.
SPLIT_ROWS, BULK_ROWS = 30_000, 200_000
#: A file is settled from the start if it has at least so many rows, of at most so many groups.
_SETTLED_ROWS, _SETTLED_GROUPS = 6_000, 8
#: What begins the cause of a row that a damaged file kept out.
BLOCKED = "kept out by a damaged file: "
_LISTED_INPUTS, _SENDERS = 50, 10
_CHANNEL = ["instrument_id", "quantity"]


@dataclass(frozen=True)
class Encoded:
    """A file's bytes and its entry, which has no name yet."""

    content: pa.Buffer
    entry: FileEntry
    #: Of corrected rows, the hashes of their keys in ascending order.
    keys: np.ndarray | None = None
    suffix: str = ".parquet"

    @classmethod
    def of(cls, folder: str, table: pa.Table, entry: FileEntry | None = None) -> Self:
        entry = entry or describe(folder, table)
        content = parquet.encode(table, entry.contents())
        entry = replace(entry, sha256=hashlib.sha256(content).hexdigest(), size=content.size)
        hashes = np.sort(keys.key_hashes(table)) if folder == "corrected" else None
        return cls(content, entry, hashes)


def new_files(rows: pa.Table, split: bool = True, joinable: bool = False) -> list[Encoded]:
    """Corrected rows, at least one, as files of their own.

    Those that are not settled get digests, so that they can be joined; with `joinable`, all do.
    """
    rows = parquet.as_stored(rows.drop_columns({"written_in", "written_as"} & {*rows.column_names}))
    files = []
    for piece in layout.pieces(rows) if split and len(rows) >= SPLIT_ROWS else [rows]:
        entry = describe("corrected", piece)
        if joinable or not (len(rows) >= BULK_ROWS or _is_settled(entry)):
            entry = replace(entry, digests=digests.as_text(digests.of_groups(piece)))
        files.append(Encoded.of("corrected", piece, entry))
    return files


def _is_settled(entry: FileEntry) -> bool:
    groups = {layout.group_of(i, q) for i, q, *_ in entry.channels}
    return entry.row_count >= _SETTLED_ROWS and len(groups) <= _SETTLED_GROUPS


def joined_files(rows: pa.Table) -> list[Encoded]:
    """The stored rows of several files as one file or, once they are enough, one for each group."""
    few = len(rows) < JOINED_ROWS
    pieces: Iterable[pa.Table] = (
        [rows.take(layout.arranged(rows)[0])] if few else layout.by_group(rows)
    )
    files = []
    for piece in pieces:
        entry = replace(describe("corrected", piece), since=pc.min(piece["written_in"]).as_py())
        files.append(Encoded.of("corrected", piece, entry))
    return files


def packed(names: Sequence[str], contents: Sequence[pa.Buffer]) -> Encoded:
    """Small files as one pack."""
    table = pa.table([names, list(map(bytes, contents))], schema=parquet.PACK_ARROW)
    return Encoded.of("packs", table)


def attached(content: bytes) -> Encoded:
    """A user's own file, byte for byte."""
    entry = FileEntry("", "attachments", hashlib.sha256(content).hexdigest(), len(content), 0)
    suffix = ".pdf" if content.startswith(b"%PDF") else ".bin"
    return Encoded(pa.py_buffer(content), entry, suffix=suffix)


def describe(folder: str, table: pa.Table) -> FileEntry:
    """The entry of a table's file, as far as it follows from the rows."""
    entry = FileEntry("", folder, "", 0, len(table))
    if folder == "quarantine":
        span = pc.min_max(table["input_row"]).as_py()
        several = len(pc.unique(table["input_id"])) > 1
        senders = Counter(table["input"].to_pylist()).most_common(_SENDERS) if several else ()
        waiting = pc.sum(pc.starts_with(table["cause"], BLOCKED)).as_py() or None
        entry = replace(entry, senders=senders, waiting=waiting)
        return replace(entry, first_row=span["min"], last_row=span["max"])
    if folder == "findings":
        start, end = (table[name].cast(pa.int64()).to_numpy() for name in ("start", "end"))
        return replace(entry, first_time=int(start.min()), last_time=int(end.max()) - 1)
    return _with_tallies(entry, table) if folder == "corrected" else entry


def _with_tallies(entry: FileEntry, table: pa.Table) -> FileEntry:
    moments, flags = times(table), table["flag"].to_numpy()
    (i, instruments), (q, quantities), (c, calibrations) = (
        _ranked(table[name]) for name in (*_CHANNEL, "calibration_id")
    )
    channel = i * len(quantities) + q
    at, _, last, count = _cells(channel * 256 + flags, moments)
    channels = _tuples(instruments[i[at]], quantities[q[at]], flags[at], count, last)
    at, first, last, count = _cells(channel * len(calibrations) + c, moments)
    spans = _tuples(instruments[i[at]], quantities[q[at]], calibrations[c[at]], first, last, count)
    groups, periods = {layout.group_of(*each[:2]) for each in spans}, layout.periods_of(moments)
    inputs, columns = pc.unique(table["input_id"]), ExtraColumns.of(table)
    return replace(
        entry,
        first_time=periods[0][0],
        last_time=periods[-1][1],
        periods=periods if len(periods) > 1 else (),
        groups=(min(groups), max(groups)),
        channels=channels,
        spans=spans,
        whole=_whole(table),
        ahead=_ahead(table, moments),
        calibrations=list(filter(None, calibrations[np.unique(c[at])])),
        inputs=sorted(inputs.to_pylist()) if len(inputs) <= _LISTED_INPUTS else (),
        columns=columns._asdict() if any(columns) else None,
    )


def _ranked(column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """A text column as positions in the sorted array of its values. Null counts as ""."""
    positions, words = codes(column)
    ordered = sorted({"", *words})
    rank = dict(zip(ordered, range(len(ordered)), strict=True))
    return np.array([*map(rank.get, words), 0]).take(positions), np.array(ordered, object)


def _cells(key: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each key in ascending order: one of its rows, its first and last time, and its count."""
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    key, moments = key.take(order), moments.take(order)
    starts = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    first, last = (end.reduceat(moments, starts) for end in (np.minimum, np.maximum))
    return order[starts], first, last, np.diff(starts, append=len(key))


def _tuples(*columns: np.ndarray) -> list[tuple[Any, ...]]:
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _whole(table: pa.Table) -> Sequence[tuple[str, int, Sequence[str]]]:
    if not (whole := parquet.stored_whole(table)).any():
        return ()
    rows = table.select(["instrument_id", "covariates"]).filter(whole)
    counts = pc.value_counts(rows["instrument_id"].cast(pa.string())).to_pylist()
    inputs = parquet.inputs_of(rows)
    return sorted((each["values"], each["counts"], inputs) for each in counts)


def _ahead(rows: pa.Table, moments: np.ndarray) -> Sequence[tuple[str, str, int | None]]:
    if not (ahead := moments > time.time() * 1e6 + AHEAD).any():
        return ()
    timely = rows.select(_CHANNEL).append_column("t", pa.array(moments, mask=ahead))
    grouped = timely.unify_dictionaries().group_by(_CHANNEL)
    found = grouped.aggregate([("t", "max"), ("t", "count"), ([], "count_all")])
    own = (row for row in found.to_pylist() if row["t_count"] < row["count_all"])
    return sorted((row["instrument_id"], row["quantity"], row["t_max"]) for row in own)
