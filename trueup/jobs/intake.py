"""The intake: how readings get into the store, whether from a file, the inbox or a live feed.

Rows whose columns have their roles go through `validate`, which applies the defaults and the
schema, and then through `take_in`, which applies the limits, corrects and commits them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trueup.correction.feed import correct_feed, spread
from trueup.correction.timeline import Timeline
from trueup.jobs.parallel import read_ahead
from trueup.options import ReadOptions
from trueup.readers import BATCH_ROWS
from trueup.schemas.corrected import check_corrected
from trueup.schemas.feed import check_feed
from trueup.schemas.screen import Checked, Default
from trueup.settings.sections import LimitSettings
from trueup.store import Committed, Input, Provenance, Store
from trueup.store.changes.commit import Prepared, prepare
from trueup.store.files.encoded import SPLIT_ROWS
from trueup.store.files.layout import in_order


class Defaults(NamedTuple):
    """The instrument, quantity and time zone of rows that do not state their own."""

    instrument: Default = None
    quantity: Default = None
    timezone: str | None = None


@dataclass(frozen=True)
class CommitOptions:
    """The intervals' level, who is storing, whether differing readings are replaced, and limits."""

    level: float
    who: Provenance
    amend: bool = False
    limits: LimitSettings = field(default_factory=LimitSettings)
    #: Whether a small batch may wait in the tail for its event.
    defer: bool = False
    #: Whether a receipt may have its rows in another order than they came in.
    any_order: bool = False
    #: Whether a sender is waiting for the answer.
    live: bool = False


@dataclass(frozen=True)
class Receipt:
    """One batch as it was checked, as it was corrected, and as it was stored."""

    batch: Checked
    corrected: pa.Table
    committed: Committed

    @property
    def conversions(self) -> list[str]:
        """A notice for each conversion of units that was made."""
        return [f"Converted: {each}." for each in self.committed.conversions]


def validate(
    raw: pa.Table,
    name: str,
    first_row: int | np.ndarray,
    defaults: Defaults | ReadOptions,
    received: datetime,
) -> Checked:
    """Apply the defaults to a batch, and set its bad rows aside."""
    return check_feed(
        raw,
        source=name,
        first_row=first_row,
        instrument=defaults.instrument,
        quantity=defaults.quantity,
        timezone=defaults.timezone,
        received=received,
    )


def correct_batch(
    batch: Checked,
    source: Input,
    timeline: Timeline,
    joints: Timeline | None,
    level: float,
    live: bool = False,
) -> Prepared:
    """Apply to each reading the calibration in force at its time.

    `joints` name the quantities of rows that have several readings.
    """
    rows = spread(batch.rows, batch.inputs, joints) if joints else batch.rows
    return prepare(check_corrected(correct_feed(rows, timeline, level)), source, live)


def commit(
    store: Store, rows: Prepared, batch: Checked, source: Input, terms: CommitOptions
) -> Committed:
    """Store a batch as one ledger event. Readings that are already stored change nothing."""
    unspread = batch.rows if batch.inputs else None
    how = terms.who, terms.level, unspread, terms.amend, terms.defer
    return store.commit(rows, batch.rejected, source, *how)


class Steps:
    """The intake's steps, as plain calls."""

    validate = staticmethod(validate)
    correct_batch = staticmethod(correct_batch)
    commit = staticmethod(commit)


def take_in(
    store: Store,
    batches: Iterable[Checked],
    source: Input,
    terms: CommitOptions,
    steps: type[Steps] = Steps,
) -> Iterator[Receipt]:
    """Correct and commit each batch of one input, in order.

    The next batches are corrected while the present one is committed.
    """
    timeline, joints = store.registry.quick_timeline(), cache(store.registry.joints)

    def correct(batch: Checked) -> tuple[Checked, Prepared]:
        names = joints() if batch.inputs else None
        if terms.any_order and not batch.inputs and len(batch.rows) >= SPLIT_ROWS:
            # The files need this order, and there are far fewer columns to move before correcting.
            batch = replace(batch, rows=in_order(batch.rows))
        return batch, steps.correct_batch(batch, source, timeline, names, terms.level, terms.live)

    admitted = (store.room.admit(batch, terms.limits, timeline) for batch in batches)
    for batch, rows in read_ahead(correct, admitted, is_large=_is_large):
        store.growth.note()
        yield Receipt(batch, rows.batch, steps.commit(store, rows, batch, source, terms))
        del batch, rows  # or they would be held while the next batch is awaited


def _is_large(batch: Checked) -> bool:
    return len(batch.rows) > BATCH_ROWS
