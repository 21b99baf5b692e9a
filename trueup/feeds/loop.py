"""The micro-batching loop that every live feed goes through."""

import hashlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from trueup.errors import InputError, StoreError, TrueupError
from trueup.feeds.alarm import NoticeLog
from trueup.feeds.parcels import Outcome, Parcel, Stored, Unreadable
from trueup.feeds.receipts import ReceiptTimes
from trueup.feeds.records import check_records
from trueup.jobs.intake import CommitOptions, take_in
from trueup.schemas.screen import Checked
from trueup.settings.file import Settings
from trueup.store import Input, Provenance, Store
from trueup.store.inputs import DATED
from trueup.store.live import Answers

log = logging.getLogger("trueup.feeds")

#: The most rows that may wait, and the most records that share a commit.
QUEUE_ROWS = 300_000
BATCH_RECORDS = 20_000
#: The least time between commits of records, so that a busy feed's records share them.
INTERVAL = 0.05
#: A busy feed's tail is sealed at so many rows, which fits in the pause between two commits.
SEAL_ROWS = 1_000
_CONFLICT = "conflicts with a stored reading of the same channel and time"


class Loop:
    """Corrects and commits whatever has arrived, again and again, on the thread that calls `run`.

    Nothing is answered before it is committed, so a feed may acknowledge in a parcel's `done`.
    """

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.notices = NoticeLog()
        #: Each is called after a commit with its parcels and what was stored.
        self.observers: list[Callable[[list[Parcel], Stored], None]] = [self.notices.observe]
        #: The store's fault, for as long as commits fail.
        self.fault: StoreError | None = None
        #: The Prefect run that supervises the loop, if one does.
        self.flow_run: str | None = None
        #: When each feed last delivered something, in seconds since 1970.
        self.last_heard: dict[str, float] = {}
        #: The feeds that run beside the loop, by name, for reports on their health.
        self.feeds: dict[str, Any] = {}
        #: Whether `run` is over, as asked or not.
        self.ended = False
        self.waiting_rows = 0
        self._queue: deque[Parcel] = deque()
        self._taken: deque[list[Parcel]] = deque()
        self._in_hand: list[Parcel] = []
        self._changed = threading.Condition()
        self._stopping = threading.Event()
        self._receipts = ReceiptTimes()
        self._answers = Answers(store.storage, store.registry.detection_limits, settings)
        #: Until when commits may wait in the tail, and at most how many rows do. A kill may have
        #: left some.
        self._seal_at, self._unsealed = 0.0, 1

    def submit(self, parcel: Parcel, timeout: float | None = None) -> bool:
        """Queue a parcel. False if there is no room within `timeout`, or the loop is stopping."""

        def room() -> bool:
            full = self.waiting_rows and self.waiting_rows + len(parcel) > QUEUE_ROWS
            return self._stopping.is_set() or not full

        with self._changed:
            if not self._changed.wait_for(room, timeout) or self._stopping.is_set():
                return False
            self._queue.append(parcel)
            self.waiting_rows += len(parcel)
            self.last_heard[parcel.feed] = parcel.arrived
            if len(self._queue) == 1:
                self._changed.notify_all()
        return True

    def stop(self) -> None:
        """Take no more parcels; `run` returns once those that wait are answered."""
        with self._changed:
            self._stopping.set()
            self._changed.notify_all()

    def run(self) -> None:
        """Should the loop itself break, it refuses what it holds, so that no feed waits for it."""
        try:
            self._run()
            self.store.storage.try_to_seal()
        except BaseException as error:
            self.ended = True
            self.stop()
            self.fault = StoreError(f"The correcting loop failed ({error!a}). Restart trueup.")
            held = [p for batch in (self._in_hand, *self._taken, self._queue) for p in batch]
            self._refuse(held, self.fault)
            raise
        self.ended = True

    def _run(self) -> None:
        while True:
            pause = self._seal_if_due() if self.fault is None else 2.0
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._stopping.is_set(), pause)
                parcels = self._in_hand = list(self._queue)
                self._queue.clear()
            if not parcels:
                if self._stopping.is_set():
                    return
                # Senders that were turned away may wait for the service to look healthy again.
                with suppress(StoreError):
                    if self.fault is not None:
                        self.store.storage.check_writable()
                    self.fault = None
                continue
            began = time.monotonic()
            self._taken = deque(_batches(parcels))
            while self._taken:
                self._in_hand = self._taken.popleft()
                self._deal_with(self._in_hand)
            self._in_hand = []
            if self.fault is None:
                self._seal_if_due()
            if all(parcel.table is None for parcel in parcels):
                self._stopping.wait(began + INTERVAL - time.monotonic())

    def _seal_if_due(self) -> float | None:
        """Give the seconds until a seal is due, or None if nothing waits for one."""
        if self._unsealed >= (1 if time.monotonic() >= self._seal_at else SEAL_ROWS):
            began = time.monotonic()
            try:
                sealed = self.store.storage.seal()
            except StoreError as error:
                log.error("The store cannot be written, so readings wait: %s", error)
                self.fault = error
                return 2.0
            self._unsealed = 0
            if sealed:
                self._seal_at = began + self.settings.store.seal_seconds
        return self._seal_at - time.monotonic() if self._unsealed else None

    def _deal_with(self, parcels: list[Parcel]) -> None:
        """Commit these parcels together, whatever it takes, and answer each."""
        # Prepared once, so that a second try stores the same receipt times.
        prepare, pause = cache(partial(self._prepare, parcels)), 0.1
        while True:
            try:
                batches, source, first = prepare()
                stored = self._commit(batches, source, [r for p in parcels for r in p.records])
                break
            except StoreError as error:
                if self.fault is None:
                    log.error("The store cannot be written, so readings wait: %s", error)
                self.fault = error
                self._turn_away_impatient(error)
                if not parcels[0].patient or self._stopping.wait(pause):
                    return self._refuse(parcels, error)
                pause = min(2 * pause, 2.0)
            except Exception as error:
                return self._isolate(parcels, error)
        if self.fault is not None:
            log.info("The store can be written again.")
            self.fault = None
        for observer in self.observers:
            _guarded(partial(observer, parcels), stored)
        for parcel in parcels:
            _guarded(parcel.done, Outcome(stored, first, first + len(parcel)))
            first += len(parcel)
        self._release(parcels)

    def _prepare(self, parcels: list[Parcel]) -> tuple[list[Checked], Input, int]:
        """The checked batches, their input, and the number there of the first row."""
        if table := parcels[0].table:
            batch, source = table
            numbers = [t["input_row"][0].as_py() for t in (batch.rows, batch.rejected) if len(t)]
            return [batch], source, min(numbers, default=1)
        records = [record for parcel in parcels for record in parcel.records]
        received = np.array([t for p in parcels for t in self._receipts.take(p.arrived, len(p))])
        defaults = [(p.instrument, p.quantity) for p in parcels if p.instrument or p.quantity]
        sha256 = hashlib.sha256(ascii(records + defaults).encode()).hexdigest()
        details = {"messages": len(parcels), **(parcels[0].details or {})}
        source = Input(parcels[0].feed, sha256, details)
        return check_records(parcels, received, self.settings.timezone), source, 1

    def _commit(self, batches: list[Checked], source: Input, sent: list[Any]) -> Stored:
        # A list is found again by its event, so it cannot wait for one.
        defer = time.monotonic() < self._seal_at and DATED not in source.details
        who = Provenance(flow_run=self.flow_run)
        terms = CommitOptions(
            self.settings.level, who, limits=self.settings.limits, defer=defer, live=True
        )
        tables, numbers, new, conversions = [], [], [], []
        causes: dict[int, str] = {}
        for receipt in take_in(self.store, batches, source, terms):
            batch, done = receipt.batch, receipt.committed
            if done.event:
                self._unsealed = 0
            elif defer:
                self._unsealed += done.rows
            if done.event and not defer:
                self._seal_at = time.monotonic() + self.settings.store.seal_seconds
            own = receipt.corrected["input_row"].to_numpy()
            conversions += receipt.conversions
            tables.append(self._answers.marked(done.stored()))
            numbers.append(own[~done.conflicting])
            new.append(done.kept[~done.conflicting])
            causes |= dict.fromkeys(own[done.conflicting].tolist(), _CONFLICT)
            for bad in (batch.rejected, done.blocked):
                causes |= zip(bad["input_row"].to_pylist(), bad["cause"].to_pylist(), strict=True)
        told = causes, batches[0].notices, conversions, sent
        if len(batches) == 1:
            return Stored(tables[0], numbers[0], new[0], *told)
        order = np.argsort(every := np.concatenate(numbers), kind="stable")
        table = pa.concat_tables(tables).take(order)
        return Stored(table, every[order], np.concatenate(new)[order], *told)

    def _isolate(self, parcels: list[Parcel], error: Exception) -> None:
        """Halve the batch until the parcel that broke it stands alone, and quarantine that."""
        if len(parcels) > 1:
            self._deal_with(parcels[: len(parcels) // 2])
            self._deal_with(parcels[len(parcels) // 2 :])
            return
        (parcel,) = parcels
        log.error("A %s parcel could not be corrected: %a", parcel.feed, error)
        cause = f"could not be corrected ({type(error).__name__})"
        if parcel.table or all(
            isinstance(r, Unreadable) and r.cause == cause for r in parcel.records
        ):
            self._refuse(parcels, InputError(f"The readings {cause}."))
        else:
            self._deal_with(
                [replace(parcel, records=[Unreadable(cause, ascii(r)) for r in parcel.records])]
            )

    def _turn_away_impatient(self, error: StoreError) -> None:
        with self._changed:
            leaving = [p for batch in (*self._taken, self._queue) for p in batch if not p.patient]
            kept = ([parcel for parcel in batch if parcel.patient] for batch in self._taken)
            self._taken = deque(filter(None, kept))
            self._queue = deque(parcel for parcel in self._queue if parcel.patient)
        self._refuse(leaving, error)

    def _refuse(self, parcels: list[Parcel], error: TrueupError) -> None:
        for parcel in parcels:
            _guarded(parcel.done, Outcome(None, error=error))
        self._release(parcels)

    def _release(self, parcels: list[Parcel]) -> None:
        with self._changed:
            self.waiting_rows -= sum(map(len, parcels))
            self._changed.notify_all()


def _batches(parcels: list[Parcel]) -> Iterator[list[Parcel]]:
    """The parcels that share each commit; a feed's own stay in order."""
    open_batches: dict[str, tuple[list[Parcel], int]] = {}
    for parcel in parcels:
        batch, size = open_batches.pop(parcel.feed, ([], 0))
        if batch and (
            parcel.table
            or size + len(parcel) > BATCH_RECORDS
            or (parcel.details or {}) != (batch[0].details or {})
        ):
            yield batch
            batch, size = [], 0
        batch.append(parcel)
        if parcel.table:
            yield batch
        else:
            open_batches[parcel.feed] = batch, size + len(parcel)
    yield from (batch for batch, _ in open_batches.values())


def _guarded(callback: Callable[..., None], argument: object) -> None:
    try:
        callback(argument)
    except Exception:  # one feed's fault must not stop the others
        log.exception("A feed failed to take its answer.")
