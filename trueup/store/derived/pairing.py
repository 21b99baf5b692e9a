"""Which rows of some channels belong to one result: those of one time, period or sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.covariance import Rows
from trueup.correction.feed import times
from trueup.correction.frames import MAX_MATRIX_ROWS
from trueup.correction.periods import Periods, Times
from trueup.correction.spacing import Averaging
from trueup.models.model import Array
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.derived.inputs import STRIDE, Measured, cells
from trueup.store.events import Selection
from trueup.store.steps import widened
from trueup.store.view import View

#: About this many readings are held at once, or one period's if that is more.
WINDOW_ROWS = 400_000
#: Each calibration's error sources take memory for every result. This bounds the product.
_CELLS = 200_000


@dataclass(frozen=True)
class Paired:
    """Some results' rows, by input. `result` numbers each row's result, in order of time."""

    rows: dict[str, pa.Table]
    result: dict[str, Rows]
    #: Each result's time: its period's start, or else that of its first row.
    time: Times
    #: Each row's weight in its mean. A row of a time mean is there once for each of its periods.
    weight: dict[str, Array]

    def pieces(self) -> Iterator["Paired"]:
        """Itself, in runs of results whose error sources take little memory."""
        n = len(self.time)
        used = sum(len(pc.unique(rows["calibration_id"])) for rows in self.rows.values())
        if n <= MAX_MATRIX_ROWS or n * used <= _CELLS:
            yield from [self] if n else []
            return
        for first, end in pairwise((0, n // 2, n)):
            kept = {name: (first <= at) & (at < end) for name, at in self.result.items()}
            rows = {name: own.filter(kept[name]) for name, own in self.rows.items()}
            result = {name: at[kept[name]] - first for name, at in self.result.items()}
            weight = {name: own[kept[name]] for name, own in self.weight.items()}
            yield from Paired(rows, result, self.time[first:end], weight).pieces()


@dataclass(frozen=True)
class Pairing:
    channels: Mapping[str, Measured]
    #: For each input, the columns that must be equal. With none, each row is a result of its own.
    by: Mapping[str, list[str]]
    periods: Periods | None
    #: With `periods`, how each input is averaged.
    averaging: Mapping[str, Averaging]

    def windows(self, view: View) -> Iterator[Paired]:
        """All the rows, a bounded number at a time. No result is split between two windows."""
        total = sum(each.count for each in self.channels.values())
        by = next(iter(self.by.values()))
        if by and "timestamp" not in by:
            # A sample's rows may be any time apart, so each pass takes a share of the samples.
            passes = -(-total // WINDOW_ROWS)
            for k in range(passes):
                yield self.pair({n: self._share(view, n, k, passes) for n in self.channels})
            return
        marks = np.sort(np.concatenate([each.some_times for each in self.channels.values()]))
        step = max(WINDOW_ROWS // STRIDE, 1)
        edges = self.periods.starts(marks[step::step]) if self.periods else marks[step::step]
        for start, end in pairwise([None, *np.unique(edges).tolist(), None] if total else []):
            spans = {n: _within(c.only, start, end) for n, c in self.channels.items()}
            yield self.pair({n: self._read(view, n, span) for n, span in spans.items()}, spans)

    def _read(self, view: View, name: str, span: Selection) -> list[pa.Table]:
        if (channel := self.channels[name]).sample is not None:
            return [channel.sample]
        return list(channel.batches(view, widened(span, self.averaging[name].reach)))

    def _share(self, view: View, name: str, k: int, passes: int) -> list[pa.Table]:
        found = []
        for rows in self.channels[name].batches(view, self.channels[name].only):
            keys = self._keys(name, rows)
            hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
            # Rows with no label pair with nothing, and may be most of the record.
            hashes = np.where(keys.isna().any(axis=1), np.arange(len(rows), dtype="u8"), hashes)
            found.append(rows.filter(hashes % passes == k))
        return found

    def _keys(self, name: str, rows: pa.Table) -> pd.DataFrame:
        keys = {k: cells(rows, column) for k, column in enumerate(self.by[name])}
        return pd.DataFrame(keys or {0: np.arange(len(rows))})

    def pair(
        self, batches: Mapping[str, list[pa.Table]], spans: Mapping[str, Selection] | None = None
    ) -> Paired:
        empty = CORRECTED_ARROW.empty_table()
        rows = {n: pa.concat_tables([empty, *some]).combine_chunks() for n, some in batches.items()}
        at = {name: times(own) for name, own in rows.items()}
        weight = {name: np.ones(len(own)) for name, own in rows.items()}
        for name, span in (spans or {}).items():
            if self.periods and self.channels[name].sample is None:
                own = self.averaging[name].pieces(at[name], self.periods, span.start, span.end)
                rows[name], at[name], weight[name] = rows[name].take(own.row), own.begin, own.weight
        time = np.concatenate(list(at.values()))
        if self.periods:
            keys = pd.DataFrame({0: self.periods.starts(time)})
        else:
            keys = pd.concat([self._keys(n, own) for n, own in rows.items()], ignore_index=True)
        place = np.concatenate([own["input_row"].to_numpy() for own in rows.values()])
        sizes = [len(own) for own in rows.values()]
        order = np.lexsort((place, np.repeat(np.arange(len(rows)), sizes), time))
        key = keys.groupby(list(keys), sort=False).ngroup().to_numpy(float)
        key = np.where(key >= 0, key, -1 - np.arange(len(key)))
        result = np.empty(len(key), np.intp)
        result[order] = pd.factorize(key[order])[0]
        first = time[order[np.unique(result[order], return_index=True)[1]]]
        split = dict(zip(rows, np.split(result, np.cumsum(sizes)[:-1]), strict=True))
        return Paired(rows, split, self.periods.starts(first) if self.periods else first, weight)


def _within(only: Selection, start: int | None, end: int | None) -> Selection:
    start = max((each for each in (start, only.start) if each is not None), default=None)
    return replace(only, start=start, end=only.end if end is None else end)
