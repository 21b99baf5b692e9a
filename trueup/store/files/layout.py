"""Which rows share a file, so that a question about one channel or one day opens few files.

Each channel belongs for ever to one of `GROUPS` groups, by a hash of its name.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.feed import times

GROUPS = 64
#: No file of a large commit has more rows, which bounds what changing one row rewrites.
FILE_ROWS = 32_768
#: Small groups share a file while it has at most this part of a large commit.
_SHARE = 1 / 26
_DAY = 86_400_000_000
#: A file's time is told as so many periods at most, with over so many days between them.
_PERIODS, _GAP_DAYS = 4, 30
_EVER = 2**62
#: A dictionary of so few names is not worth trimming.
_FEW_NAMES = 8


@lru_cache(1 << 17)
def group_of(instrument: str, quantity: str) -> int:
    """A channel's group."""
    return hashlib.sha256(f"{instrument}\0{quantity}".encode()).digest()[0] % GROUPS


def groups_of(rows: pa.Table) -> np.ndarray:
    """Each row's group."""
    channel, groups, _ = _channels(rows)
    return np.asarray(groups[channel])


def _channels(rows: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's channel as a number, each channel's group, and the channels in a file's order."""
    i, q = (
        pc.dictionary_encode(rows[name]).unify_dictionaries().combine_chunks()
        for name in ("instrument_id", "quantity")
    )
    width, pairs = max(len(q.dictionary), 1), i.indices.to_numpy()
    if width > 1:
        pairs = pairs.astype(np.int64) * width + q.indices.to_numpy()
    channel, distinct = pd.factorize(pairs, size_hint=len(i.dictionary))
    names = [i.dictionary.take(distinct // width), q.dictionary.take(distinct % width)]
    groups = np.fromiter(map(group_of, *(each.to_pylist() for each in names)), np.int8)
    keys = pa.table([groups, *names], ["group", "instrument", "quantity"])
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names])
    return channel, groups, order.to_numpy()


def arranged(rows: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """The rows' positions by group, channel and time, and how many rows each group has."""
    (channel, groups, ordered), time = _channels(rows), times(rows)
    rank = np.empty(len(ordered), np.min_scalar_type(len(ordered)))  # narrow numbers sort quickest
    rank[ordered] = np.arange(len(ordered))
    own, onward = rank.take(channel), time[1:] >= time[:-1]
    if np.all((own[1:] > own[:-1]) | ((own[1:] == own[:-1]) & onward)):
        order = np.arange(len(rows))
    else:
        order = np.argsort(own, kind="stable") if onward.all() else np.lexsort((time, own))
    return order, np.bincount(groups, np.bincount(channel), GROUPS).astype(np.int64)


def in_order(rows: pa.Table) -> pa.Table:
    """Rows, at least one, in the files' order. Those of one channel and time keep theirs."""
    return next(_taken(rows, [arranged(rows)[0]]))


def by_group(rows: pa.Table) -> Iterator[pa.Table]:
    """Each group's rows, by channel and time."""
    order, counts = arranged(rows)
    return _taken(rows, (at for at in np.split(order, counts.cumsum()) if len(at)))


def pieces(rows: pa.Table) -> Iterator[pa.Table]:
    """A large commit's files: each of one group or a few neighbours, by channel and time."""
    order, counts = arranged(rows)
    most, edges, end = min(_SHARE * len(rows), FILE_ROWS), [0], 0
    for count in counts[counts > 0]:
        if end > edges[-1] and end + count - edges[-1] > most:
            edges.append(end)
        end += count
    runs = (order[start:stop] for start, stop in pairwise([*edges, end]))
    return _taken(
        rows, (at for run in runs for at in np.array_split(run, -(-len(run) // FILE_ROWS)))
    )


def _taken(rows: pa.Table, selections: Iterable[np.ndarray]) -> Iterator[pa.Table]:
    """`rows.take` of each selection, with only the names that it uses in its dictionaries.

    Parquet stores a dictionary whole, so each file would otherwise list every channel.
    """
    columns = [column.chunk(0) for column in rows.unify_dictionaries().combine_chunks().columns]
    for at in selections:
        own = slice(at[0], at[-1] + 1) if np.all(np.diff(at) == 1) else at
        yield pa.table([_take(column, own, len(at)) for column in columns], schema=rows.schema)


def _take(column: pa.Array, at: np.ndarray | slice, count: int) -> pa.Array:
    names = len(column.dictionary) if pa.types.is_dictionary(column.type) else 0
    if column.null_count == len(column) or (names == 1 and not column.null_count):
        return column[:count]  # all alike
    column = column[at] if isinstance(at, slice) else column.take(at)
    if names <= _FEW_NAMES:
        return column
    used = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, column.dictionary.take(used.dictionary))


def periods_of(time: np.ndarray) -> list[tuple[int, int]]:
    """Periods that cover these times, and leave out the longest gaps.

    So a reading from a wrong clock does not make its file a candidate for every time in between.
    """
    first, last = int(time.min()), int(time.max())
    if last - first <= _GAP_DAYS * _DAY:
        return [(first, last)]
    days = np.sort(pd.unique(time // _DAY))
    gaps = np.diff(days)
    cuts = sorted(at for at in np.argsort(gaps)[1 - _PERIODS :] if gaps[at] > _GAP_DAYS)
    starts = [first, *(int(days[at + 1]) * _DAY for at in cuts)]
    ends = [*((int(days[at]) + 1) * _DAY - 1 for at in cuts), last]
    return list(zip(starts, ends, strict=True))


@dataclass(frozen=True)
class Reach:
    """Where some rows may be: in these periods, both ends included, and these groups."""

    periods: Sequence[Sequence[int]] = ((-_EVER, _EVER),)
    groups: Collection[int] = range(GROUPS)

    @classmethod
    def of(cls, rows: pa.Table) -> Self:
        """The reach of these rows, at least one."""
        return cls(periods_of(times(rows)), {*_channels(rows)[1].tolist()})

    @classmethod
    def between(
        cls, first: int | None, last: int | None, groups: Collection[int] = range(GROUPS)
    ) -> Self:
        """None stands for no limit."""
        return cls([(-_EVER if first is None else first, _EVER if last is None else last)], groups)

    def meets(self, periods: Sequence[Sequence[int]]) -> bool:
        """Whether it overlaps these periods."""
        return any(a <= last and first <= b for a, b in periods for first, last in self.periods)


ANYWHERE = Reach()
