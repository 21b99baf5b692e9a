"""Stored readings in time order, a page at a time and in bounded memory."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import plain
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store import Store
from trueup.store.ledger.tables import from_micros, to_micros

_ORDER = ("timestamp", "instrument_id", "quantity", "reading_id")
CURSOR = r"^[0-9]{1,18}_-?[0-9]{1,16}_[0-9]{1,7}$"


@dataclass(frozen=True)
class Cursor:
    """A place in the store as it stood after `event`: `skip` rows on from the time `start`."""

    event: int
    start: datetime | None
    skip: int = 0

    @classmethod
    def parse(cls, text: str) -> "Cursor":
        event, micros, skip = map(int, text.split("_"))
        return cls(event, from_micros(micros), skip)

    def __str__(self) -> str:
        assert self.start is not None
        return f"{self.event}_{to_micros(self.start)}_{self.skip}"


def page(
    store: Store,
    instrument: str | None,
    quantity: str | None,
    cursor: Cursor,
    end: datetime | None,
    limit: int,
) -> tuple[pa.Table, Cursor | None]:
    """Up to `limit` rows, and where the next page starts if there is one."""
    batches = partial(store.batches, instrument, quantity, cursor.start, as_of=cursor.event)
    wanted = cursor.skip + limit + 1
    # Any `wanted` rows bound the page's last time, which spares reading the files after it.
    times = pa.chunked_array([], CORRECTED_ARROW.field("timestamp").type)
    for batch in batches(end):
        times = pa.chunked_array([*times.chunks, *batch["timestamp"].chunks])
        if len(times) >= wanted:
            end = times.sort()[wanted - 1].as_py() + timedelta(microseconds=1)
            break
    rows = CORRECTED_ARROW.empty_table()
    for batch in batches(end):
        rows = pa.concat_tables([rows, batch])
        if len(rows) > 2 * wanted:
            rows = _earliest(rows, wanted)
    rows = _earliest(rows, wanted)
    if len(rows) < wanted:
        return rows.slice(min(cursor.skip, len(rows))), None
    following = rows["timestamp"][-1]
    ties = pc.sum(pc.equal(rows["timestamp"], following)).as_py() - 1
    return rows.slice(cursor.skip, limit), Cursor(cursor.event, following.as_py(), ties)


def _earliest(rows: pa.Table, count: int) -> pa.Table:
    keys = pa.table({name: plain(rows[name]) for name in _ORDER})
    return rows.take(pc.sort_indices(keys, [(name, "ascending") for name in _ORDER])[:count])
