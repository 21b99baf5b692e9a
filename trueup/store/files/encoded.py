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

from trueup.correction.feed import times
from trueup.schemas.clocks import AHEAD
from trueup.schemas.extras import ExtraColumns
from trueup.store.events import JOINED_ROWS, FileEntry
from trueup.store.files import digests, keys, layout, parquet

#: A commit of so many rows is split by group. From the second number on, it is a bulk load.
SPLIT_ROWS, _BULK_ROWS = 30_000, 200_000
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
        groups = {layout.group_of(i, q) for i, q, *_ in entry.channels}
        large = len(piece) >= _SETTLED_ROWS and len(groups) <= _SETTLED_GROUPS
        if joinable or not (large or len(rows) >= _BULK_ROWS):
            entry = replace(entry, digests=digests.as_text(digests.of_groups(piece)))
        files.append(Encoded.of("corrected", piece, entry))
    return files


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
    return _with_tallies(entry, table) if folder == "corrected" else entry


def _with_tallies(entry: FileEntry, table: pa.Table) -> FileEntry:
    names = [*_CHANNEL, "calibration_id", "flag"]
    narrow = table.select(names).append_column("t", pa.array(moments := times(table)))
    grouped = narrow.unify_dictionaries().group_by(names, use_threads=False)
    cells = grouped.aggregate([("t", "min"), ("t", "max"), ("t", "count")])
    for name in names[:3]:
        cells = parquet.with_column(cells, name, cells[name].cast(pa.string()).fill_null(""))

    def by(key: str, *totals: tuple[str, str]) -> list[tuple[Any, ...]]:
        found = cells.group_by([*_CHANNEL, key], use_threads=False).aggregate(list(totals))
        found = found.sort_by([(name, "ascending") for name in (*_CHANNEL, key)])
        names = (*_CHANNEL, key, *("_".join(total) for total in totals))
        return list(zip(*(found[n].to_numpy().tolist() for n in names), strict=True))

    first, last, count = ("t_min", "min"), ("t_max", "max"), ("t_count", "sum")
    channels, periods = by("flag", count, last), layout.periods_of(moments)
    groups = {layout.group_of(i, q) for i, q, *_ in channels}
    inputs, columns = pc.unique(table["input_id"]), ExtraColumns.of(table)
    return replace(
        entry,
        first_time=periods[0][0],
        last_time=periods[-1][1],
        periods=periods if len(periods) > 1 else (),
        groups=(min(groups), max(groups)),
        channels=channels,
        spans=by("calibration_id", first, last, count),
        whole=_whole(table),
        ahead=_ahead(narrow, moments),
        calibrations=sorted(filter(None, pc.unique(cells["calibration_id"]).to_pylist())),
        inputs=sorted(inputs.to_pylist()) if len(inputs) <= _LISTED_INPUTS else (),
        columns=columns._asdict() if any(columns) else None,
    )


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
    timely = parquet.with_column(rows, "t", pa.array(moments, mask=ahead)).unify_dictionaries()
    found = timely.group_by(_CHANNEL).aggregate([("t", "max"), ("t", "count"), ([], "count_all")])
    own = (row for row in found.to_pylist() if row["t_count"] < row["count_all"])
    return sorted((row["instrument_id"], row["quantity"], row["t_max"]) for row in own)
