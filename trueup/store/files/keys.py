"""Finding stored readings by identity. Hashes only narrow the search; they never decide."""

import tempfile
from collections.abc import Collection
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.feed import indices_of
from trueup.store.files import parquet

KEY = ["instrument_id", "quantity", "timestamp", "reading_id"]
MEMORY_BYTES = 64 * 2**20
SPILL_BYTES = 4 * 2**30
MAX_FILES = 50_000


def key_hashes(table: pa.Table) -> np.ndarray:
    """A 64-bit hash of each row's identity."""
    hashes = table["timestamp"].cast(pa.int64()).to_numpy().astype(np.uint64)
    for name in ("instrument_id", "quantity", "reading_id"):
        # Multiplied and folded, so that regular times fill all the bits
        hashes *= np.uint64(0xBF58476D1CE4E5B9)
        hashes ^= hashes >> np.uint64(29)
        if table[name].null_count < table.num_rows:
            parts = [_text_hashes(chunk) for chunk in table[name].chunks]
            hashes ^= parts[0] if len(parts) == 1 else np.concatenate(parts)
    return hashes


def _text_hashes(text: pa.Array) -> np.ndarray:
    """Null hashes to zero, so that a column of nulls can be skipped."""
    if not pa.types.is_dictionary(text.type):
        text = text.dictionary_encode()
    words = pd.util.hash_array(text.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    if len(words) == 1 and not text.null_count:
        return np.broadcast_to(words, len(text))
    return np.append(words, np.uint64(0)).take(indices_of(text, len(words)))


def first_with_same_key(table: pa.Table) -> np.ndarray:
    """For each row, the position of the first row with exactly the same identity."""
    columns = {}
    for name in KEY:
        column = table[name].cast(pa.int64() if name == "timestamp" else pa.large_string())
        codes = pc.dictionary_encode(column.combine_chunks()).indices
        columns[name] = codes.fill_null(-1).to_numpy()
    groups = pd.DataFrame(columns).groupby(KEY, sort=False).ngroup().to_numpy()
    return np.unique(groups, return_index=True)[1][groups]


class HashSet:
    """A batch's key hashes, arranged so that many files can be tested against them quickly."""

    def __init__(self, hashes: np.ndarray) -> None:
        self.sorted = np.sort(hashes)
        bits = min(24, max(8, len(hashes).bit_length() + 5))
        self._shift = np.uint64(64 - bits)

    @cached_property
    def _occupied(self) -> np.ndarray:
        occupied = np.zeros(2 ** (64 - int(self._shift)), dtype=bool)
        occupied[self._slots(self.sorted)] = True
        return occupied

    def _slots(self, hashes: np.ndarray) -> np.ndarray:
        return (hashes >> self._shift).view(np.int64)

    def repeated(self) -> np.ndarray:
        """The hashes that occur more than once, ascending."""
        return self.sorted[1:][self.sorted[1:] == self.sorted[:-1]]

    def shared_with(self, ascending: np.ndarray) -> np.ndarray:
        """The hashes that are also in `ascending`."""
        if len(self.sorted) * 32 < len(ascending):
            return self.sorted[_within(self.sorted, ascending)]
        # The table of top bits rules out most without a search.
        likely = ascending[self._occupied[self._slots(ascending)]]
        return likely[_within(likely, self.sorted)]


def _within(values: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def among(hashes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the hashes that are in `wanted`."""
    return np.flatnonzero(pd.Index(hashes).isin(wanted))


class KeyCache:
    """The sorted key hashes of the corrected files seen so far: 8 bytes a reading.

    Files never change, so an entry is never stale. Past MEMORY_BYTES entries go to a nameless
    temporary file, because a shuffled feed visits every earlier file for every batch and would
    defeat any eviction rule. It is used only under the write lock.
    """

    def __init__(self, source: parquet.Source, folder: Path) -> None:
        self.source, self._folder = source, folder
        self._entries: dict[str, np.ndarray | tuple[int, int]] = {}
        #: Damaged files, which the batch in hand is known not to need.
        self.passed_over: Collection[str] = ()
        self._held = 0
        self._spilled = 0
        self._spill: IO[bytes] | None = None
        self._closing = ExitStack()

    def find(self, name: str, batch: HashSet) -> tuple[np.ndarray, np.ndarray]:
        """The positions of a file's rows that may be in the batch, and the hashes shared."""
        if name in self.passed_over:
            return np.empty(0, np.int64), np.empty(0, np.uint64)
        hashes, ascending = None, self._recall(name)
        if ascending is None:
            hashes = self._read(name)
            ascending = np.sort(hashes)
            self.remember(name, ascending)
        shared = batch.shared_with(ascending)
        if not len(shared):
            return np.empty(0, np.int64), shared
        return among(self._read(name) if hashes is None else hashes, shared), shared

    def _read(self, name: str) -> np.ndarray:
        return key_hashes(parquet.read_readings(self.source, name, KEY))

    def remember(self, name: str, ascending: np.ndarray) -> None:
        """Keep a file's sorted hashes, if there is room."""
        if self._spilled > SPILL_BYTES or len(self._entries) > MAX_FILES:
            self.clear()
        if self._held + ascending.nbytes <= MEMORY_BYTES:
            self._entries[name] = ascending
            self._held += ascending.nbytes
            return
        with suppress(OSError):  # with no room, the keys are read again when needed
            if self._spill is None:
                # Beside the data: the system's temporary folder may itself be memory.
                self._spill = self._closing.enter_context(
                    tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                )
            self._spill.seek(self._spilled)
            if self._spill.write(ascending.data) == ascending.nbytes:
                self._entries[name] = (self._spilled, ascending.nbytes)
                self._spilled += ascending.nbytes

    def _recall(self, name: str) -> np.ndarray | None:
        entry = self._entries.get(name)
        if not isinstance(entry, tuple):
            return entry
        assert self._spill is not None
        offset, size = entry
        with suppress(OSError):
            self._spill.seek(offset)
            if len(content := self._spill.read(size)) == size:
                return np.frombuffer(content, np.uint64)
        return None

    def clear(self) -> None:
        """Forget everything, and free the temporary file."""
        self._closing.close()
        self._entries.clear()
        self._held = self._spilled = 0
        self._spill = None
