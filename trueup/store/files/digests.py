"""Digests of rows, which prove them in whichever file they come to lie.

A lot is the rows of one group in one file as it was first written. That file's event holds a
digest for each of its lots, and joining files moves lots only whole. So each joined file can be
checked, lost or dropped without any other. docs/reference/store.md gives the canonical form.
"""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.store.files.layout import GROUPS, groups_of

#: The version of the canonical form, with which an entry's digests begin.
_VERSION = "1:"
#: Room for a file's position in its event, in a lot's number.
_POSITIONS = 1 << 24
Number = TypeVar("Number", int, np.ndarray)
_BYTES = pa.large_binary()
_NOTHING = pa.scalar(b"", _BYTES)


def lot(event: Number, position: Number, group: Number) -> Number:
    """A lot's number."""
    return (event * _POSITIONS + position) * GROUPS + group


def event_of(lot: int) -> int:
    """The event that wrote a lot."""
    return lot // GROUPS // _POSITIONS


def lots_of(rows: pa.Table) -> np.ndarray:
    """Each stored row's lot."""
    event, position = (rows[n].to_numpy().astype(np.int64) for n in ("written_in", "written_as"))
    return np.asarray(lot(event, position, groups_of(rows)))


def of_lots(rows: pa.Table) -> dict[int, bytes]:
    """The digest of each lot of these stored rows."""
    # When the digest was made, a new row's event had no number yet.
    event = pc.if_else(pc.equal(rows["event"], rows["written_in"]), None, rows["event"])
    own = rows.drop_columns(["event", "written_in", "written_as"]).append_column("event", event)
    return _digests(own, lots_of(rows))


def of_groups(rows: pa.Table) -> dict[int, bytes]:
    """The digest of each group of rows that are to be written as one file."""
    return _digests(rows, groups_of(rows))


def as_text(digests: Mapping[int, bytes]) -> str:
    """Digests by group, as an event holds them."""
    return _VERSION + b64encode(b"".join(bytes([g]) + d for g, d in digests.items())).decode()


def from_text(text: str) -> bytes:
    """What `as_text` wrote, for `within`."""
    if not text.startswith(_VERSION):
        raise ValueError("the digests are of an unknown version")
    return b64decode(text.removeprefix(_VERSION))


def within(packed: bytes, groups: range = range(GROUPS)) -> dict[int, bytes]:
    """The digests of those of these groups that have one."""
    places = ((group, 33 * packed[::33].find(group)) for group in groups)
    return {group: packed[at + 1 : at + 33] for group, at in places if at >= 0}


def _digests(rows: pa.Table, keys: np.ndarray) -> dict[int, bytes]:
    """By key, the SHA-256 of its rows' canonical forms in the order of their bytes."""
    cells = [
        _cells(name, rows[name].combine_chunks())
        for name in sorted(rows.column_names)
        if rows[name].null_count < len(rows)
    ]
    forms = _sized(pc.binary_join_element_wise(*cells, _NOTHING, null_handling="replace"))
    both = pa.table({"key": keys, "form": forms})
    both = both.sort_by([("key", "ascending"), ("form", "ascending")]).combine_chunks()
    distinct, starts = np.unique(both["key"].to_numpy(), return_index=True)
    offsets, content = _buffers(both["form"].chunk(0))
    edges, view = offsets[np.append(starts, len(rows))].tolist(), memoryview(content)
    return {
        key: hashlib.sha256(view[start:stop]).digest()
        for key, start, stop in zip(distinct.tolist(), edges, edges[1:], strict=False)
    }


def _cells(name: str, column: pa.Array) -> pa.Array:
    """Each value after its column's name. A null gives nothing, so a new column changes nothing."""
    return _joined(pa.scalar(f"{name}=".encode(), _BYTES), _values(column))


def _values(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_map(kind):
        entries = _joined(_values(column.keys), _cells("", column.items).fill_null(b"-"))
        lists = pa.LargeListArray.from_arrays(column.offsets.cast(pa.int64()), entries)
        return _sized(pc.if_else(column.is_valid(), pc.binary_join(lists, _NOTHING), None))
    if pa.types.is_dictionary(kind):
        return _values(column.dictionary).take(column.indices)
    if pa.types.is_string(kind):
        return _sized(column.cast(_BYTES))
    wide = column if pa.types.is_floating(kind) else column.cast(pa.int64())
    return wide.view(pa.binary(8)).cast(_BYTES)


def _sized(values: pa.Array) -> pa.Array:
    return _joined(_values(pc.binary_length(values)), values)


def _joined(first: pa.Array | pa.Scalar, second: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(first, second, _NOTHING)


def _buffers(values: pa.Array) -> tuple[np.ndarray, pa.Buffer]:
    _, offsets, content = values.buffers()
    return np.frombuffer(offsets, np.int64)[values.offset :], content
