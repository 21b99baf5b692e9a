"""The store's room for new channels and extra columns, by `[limits]` in trueup.toml.

Only what is new is judged, so the channels and columns that the store has always flow. A
calibration is the operator's word that an instrument is real, and room is kept for those. One
for a pattern vouches for no instrument, or any sender could name channels without end.
"""

import json
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.feed import codes
from trueup.correction.timeline import Channel, Timeline
from trueup.errors import StoreError
from trueup.schemas.cells import mask, plain
from trueup.schemas.columns import CHANNEL
from trueup.schemas.extras import NESTED, nested_names
from trueup.schemas.loose import Cells
from trueup.schemas.screen import REJECTED_ARROW, Checked
from trueup.settings.sections import LimitSettings
from trueup.store.ledger import tables
from trueup.store.storage import Storage

#: Which instrument brought each extra column. It is outside the ledger, and can be lost.
BROUGHT = "columns.json"


class Room:
    """Remembers what the store has, so that a batch with nothing new asks the ledger nothing.

    It takes no write lock: processes that add names at the same moment can each fill the room.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage, self._lock = storage, threading.Lock()
        self._channels: set[Channel] = set()
        #: How many rows the ledger's table of channels had when it was last read.
        self._listed = 0
        self._columns: set[str] = set()
        self._brought: dict[str, str] = {}
        # By instrument, how many channels it has, and how many columns it brought.
        self._quantities: Counter[str] = Counter()
        self._charged: Counter[str] = Counter()

    def admit(self, batch: Checked, limits: LimitSettings, timeline: Timeline) -> Checked:
        """The batch, with the rows that there is no room for among the rejected ones."""
        if not len(rows := batch.rows):
            return batch
        which, channels = _channels(rows)
        names = {name for nested in NESTED for name in nested_names(rows[nested])}
        with self._lock:
            if not self._channels.issuperset(channels):
                self._look_up_channels()
            if not names <= self._columns:
                self._look_up_columns()
            if self._channels.issuperset(channels) and names <= self._columns:
                return batch
            before = len(self._brought)
            causes = self._judge(rows, which, channels, _Terms(limits, timeline))
            if len(self._brought) > before:
                with suppress(StoreError):  # the commit will tell of it
                    self._storage.disk.note(BROUGHT, json.dumps(self._brought))
            left_out = pa.array(names - self._columns, pa.string())
        if (refused := mask(causes.is_valid())).any():
            bad = rows.filter(refused)
            found = [bad["input_row"], causes.drop_null(), _as_json(bad)]
            rejected = pa.concat_tables([batch.rejected, pa.table(found, schema=REJECTED_ARROW)])
            batch = replace(batch, rejected=rejected.sort_by("input_row"))
            rows = rows.filter(~refused)
            for place, name in enumerate(CHANNEL):  # or the file would list the refused names
                rows = rows.set_column(place, name, plain(rows[name]).dictionary_encode())
        for nested in NESTED if len(left_out) else ():  # the rows that remain leave those empty
            cells = Cells.of(rows[nested])
            rows = cells.where(~mask(pc.is_in(cells.names, left_out))).put(rows, nested)
        return replace(batch, rows=rows)

    def _judge(
        self, rows: pa.Table, which: np.ndarray, channels: list[Channel], terms: "_Terms"
    ) -> pa.Array:
        """Give room to the rows in their order. Returns each one's cause, null if it has room."""
        filled, empty = _new_cells(rows, self._columns)
        # Rows of one channel that fill the same new columns fare alike, so only one is judged.
        kinds = which.astype(np.uint64)
        coded = filled.names.dictionary_encode()
        hashes = pd.util.hash_array(coded.dictionary.to_numpy(zero_copy_only=False))
        np.add.at(kinds, filled.rows, hashes[coded.indices.to_numpy()])
        kind, _ = pd.factorize(kinds)
        firsts = np.unique(kind, return_index=True)[1]
        wanted: dict[int, set[str]] = {}
        own = filled.where(np.isin(filled.rows, firsts))
        for row, name in zip(own.rows.tolist(), own.names.to_pylist(), strict=True):
            wanted.setdefault(row, set()).add(name)
        judged = [
            self._take(channels[channel], wanted.get(row, set()), terms)
            for row, channel in zip(firsts.tolist(), which[firsts].tolist(), strict=True)
        ]
        causes = pa.array(judged, pa.string()).take(kind)
        # An empty cell costs no row its place, since its column may be another sender's. A
        # column that no row fills is kept if there is room.
        others = mask(pc.is_in(empty.names, coded.dictionary))
        empty = empty.where(~others & mask(causes.is_null())[empty.rows])
        coded = empty.names.dictionary_encode()
        firsts = empty.rows[np.unique(coded.indices.to_numpy(), return_index=True)[1]]
        for name, row in zip(coded.dictionary.to_pylist(), firsts, strict=True):
            self._take(channels[which[row]], {name}, terms)
        return causes

    def _take(self, channel: Channel, names: set[str], terms: "_Terms") -> str | None:
        """Make room for a channel and all of these columns, or else for nothing, and say why."""
        instrument, limits, new = channel[0], terms.limits, names - self._columns
        is_new, is_real = channel not in self._channels, instrument in terms.instruments
        if is_new and channel not in terms.channels:
            if max(map(len, channel)) > limits.name_length:
                return terms.causes["name_length"]
            if self._quantities[instrument] >= limits.quantities:
                return terms.causes["quantities"]
            if len(self._channels) >= limits.channels and not is_real:
                return terms.causes["channels"]
        if new:
            if max(map(len, new)) > limits.name_length:
                return terms.causes["name_length"]
            if self._charged[instrument] + len(new) > limits.instrument_columns:
                return terms.causes["instrument_columns"]
            if len(self._columns) + len(new) > limits.columns // (1 if is_real else 2):
                return terms.causes["columns"]
            self._columns |= new
            self._brought |= dict.fromkeys(sorted(new), instrument)
            self._charged[instrument] += len(new)
        if is_new:
            self._channels.add(channel)
            self._quantities[instrument] += 1
        return None

    def _look_up_channels(self) -> None:
        """Read the ledger's channels, if it has gained any."""
        c = tables.channels.c
        readings = sum(c[f"flag_{flag}"] for flag in tables.FLAGS)
        with self._storage.reading() as db:
            count = db.execute(sa.select(sa.func.count()).select_from(tables.channels)).scalar_one()
            if count == self._listed:
                return
            query = sa.select(c.instrument_id, c.quantity).where(readings > sa.literal(0))
            found = [(instrument, quantity) for instrument, quantity in db.execute(query)]
        self._channels.update(found)
        self._listed = count
        self._quantities = Counter(instrument for instrument, _ in self._channels)

    def _look_up_columns(self) -> None:
        c = tables.extra_columns.c
        with self._storage.reading() as db:
            self._columns.update(db.scalars(sa.select(c.name).where(c.kind.in_(NESTED))))
        with suppress(StoreError, ValueError, AttributeError):
            noted = json.loads(self._storage.disk.noted(BROUGHT) or "{}")
            self._brought |= {name: str(instrument) for name, instrument in noted.items()}
        self._columns.update(self._brought)
        self._charged = Counter(self._brought.values())


class _Terms:
    """The limits, the cause for passing each, and the channels and instruments that are real."""

    def __init__(self, limits: LimitSettings, timeline: Timeline) -> None:
        self.limits, self.channels = limits, timeline.channels
        self.instruments = {instrument for instrument, _ in timeline.channels}
        self.causes = {
            name: f"{cause.format(getattr(limits, name))} (`{name}` under [limits] in trueup.toml)"
            for name, cause in _CAUSES.items()
        }


_CAUSES = {
    "channels": "has no calibration, and the store has reached its limit of {:,} channels",
    "quantities": "is a new quantity, past the limit of {:,} for one instrument",
    "columns": "has new extra columns, past the store's limit of {:,}, of which half is kept for "
    "instruments with a calibration",
    "instrument_columns": "has new extra columns, past the limit of {:,} from one instrument",
    "name_length": "has a new name that is longer than the limit of {:,} characters",
}


def _channels(rows: pa.Table) -> tuple[np.ndarray, list[Channel]]:
    """Each row's channel, as a position in the list of them."""
    (instrument, instruments), (quantity, quantities) = map(codes, rows.select(CHANNEL).columns)
    if len(quantities) == 1:
        return instrument, list(product(instruments, quantities))
    which, pairs = pd.factorize(instrument * len(quantities) + quantity)
    own = (part.tolist() for part in np.divmod(pairs, len(quantities)))
    return which, [(instruments[i], quantities[q]) for i, q in zip(*own, strict=True)]


def _new_cells(rows: pa.Table, known: set[str]) -> tuple[Cells, Cells]:
    """The filled and the empty cells of the columns that are not known."""
    parts = (Cells.of(rows[nested]) for nested in NESTED)
    cells = Cells.joined([each._replace(values=each.values.is_valid()) for each in parts])
    new = pa.array({*pc.unique(cells.names).to_pylist()} - known, pa.string())
    is_new, is_filled = mask(pc.is_in(cells.names, new)), mask(cells.values)
    return cells.where(is_new & is_filled), cells.where(is_new & ~is_filled)


def _as_json(rows: pa.Table) -> list[str]:
    """Each row's filled cells, as text."""
    records: list[dict[str, str]] = [{} for _ in range(len(rows))]
    for name in rows.drop_columns([*NESTED, "input_row"]).column_names:
        if rows[name].null_count < len(rows):
            for record, cell in zip(records, rows[name].cast(pa.string()).to_pylist(), strict=True):
                if cell is not None:
                    record[name] = cell
    for nested in NESTED:  # text last, since it has a number's own spelling
        cells = Cells.of(rows[nested])
        cells = cells.where(mask(cells.values.is_valid()))
        text = cells.values.cast(pa.string()).to_pylist()
        for row, name, cell in zip(cells.rows, cells.names.to_pylist(), text, strict=True):
            records[row][name] = cell
    return list(map(json.JSONEncoder(ensure_ascii=False).encode, records))
