"""The view: what a reader sees of the stored readings, at one event of the ledger.

Exports, means, HTTP and the pages all read through it, so that they cannot disagree.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.feed import times
from trueup.correction.timeline import Timeline
from trueup.errors import InputError
from trueup.schemas.cells import plain
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.schemas.extras import NESTED, ExtraColumns
from trueup.store import doubt, marks, sites, untested
from trueup.store.events import Arrival, Selection
from trueup.store.files import keys
from trueup.store.files.layout import Reach
from trueup.store.ledger import catalogue, chain, tables
from trueup.store.pending import are_outdated, pending
from trueup.store.registry import Registry
from trueup.store.rows import PLACE, Moment, in_large_parts, selected, stored_rows
from trueup.store.storage import Storage
from trueup.summary import first_few

When = datetime | str | None

EVERYTHING = Selection()
_ORDER = ("timestamp", "instrument_id", "quantity", "reading_id")
_ARRIVAL = ("timestamp", PLACE, "instrument_id", "quantity")
_CAUSES = {
    "revoked": "corrected with a calibration that {has} been revoked",
    "superseded": "corrected with a calibration that {has} been superseded",
    "uncorrected": "left without a value, although a calibration {now}",
}


class View:
    """The readings as they stood just after `event`, whatever comes later.

    By default that is now: the last event, and the rows that wait in the tail.
    """

    def __init__(self, storage: Storage, registry: Registry, event: int | None = None) -> None:
        self._storage, self.registry = storage, registry
        self._moment = Moment.now(storage) if event is None else Moment(event)
        self.event = self._moment.event

    @property
    def unsealed(self) -> bool:
        """Whether it has rows that no event covers yet."""
        return self._moment.unsealed is not None

    def batches(
        self, only: Selection = EVERYTHING, columns: list[str] | None = None, at_least: int = 0
    ) -> Iterator[pa.Table]:
        """The selected readings, whole (CORRECTED_ARROW) or some columns, a file at a time.

        Where flags are read, small files are joined to batches of `at_least` so many rows.
        """
        return (
            rows for each in self.split(only) for rows in self._batches(each, columns, at_least)
        )

    def _batches(
        self, only: Selection, columns: list[str] | None, at_least: int
    ) -> Iterator[pa.Table]:
        wanted = columns or CORRECTED_ARROW.names
        if not {"flag", "reasons"} & {*wanted}:
            return stored_rows(self._storage, only, wanted, self._moment)
        needed, mark = list(dict.fromkeys([*wanted, *marks.MARKED_BY])), self._marks(only)
        parts = stored_rows(self._storage, only, needed, self._moment)
        large = in_large_parts(parts, at_least) if at_least else parts
        return (mark(rows).select(wanted) for rows in large)

    def split(self, only: Selection) -> list[Selection]:
        """A site's selection as those of its instruments."""
        if only.site is None:
            return [only]
        with self._storage.reading() as db:
            return sites.by_instrument(db, only, self.event)

    def _marks(self, only: Selection) -> marks.Marks:
        stretches = marks.stretches(self._storage, only, self.event)
        return marks.Marks(stretches, self.registry.detection_limits)

    def table(self, only: Selection = EVERYTHING, columns: list[str] | None = None) -> pa.Table:
        """`batches` as one table in time order, and then in the order of arrival."""
        names = columns or CORRECTED_ARROW.names
        needed = list(dict.fromkeys([*names, *_ARRIVAL]))
        empty = CORRECTED_ARROW.append(pa.field(PLACE, pa.int64())).empty_table().select(needed)
        rows = pa.concat_tables([empty, *self.batches(only, needed)])
        return _sorted(rows, _ARRIVAL).select(names)

    def changes(self, since: int, only: Selection = EVERYTHING) -> Iterator[pa.Table]:
        """What makes this view of the one at event `since`. See `Store.changes`."""
        c, storage, columns = tables.files.c, self._storage, CORRECTED_ARROW.names
        ended, mark = (c.removed_in > since) & (c.removed_in <= self.event), self._marks(only)
        for old in stored_rows(storage, only, columns, Moment(since), ended):
            if len(gone := old.filter(~self._has(old))):
                yield mark(gone).append_column("removed", pa.repeat(True, len(gone)))
        for rows in self.added_since(since, columns, only):
            yield mark(rows.select(columns)).append_column("removed", pa.repeat(False, len(rows)))
        for rows in self._reflagged(since, only):
            yield mark(rows).append_column("removed", pa.repeat(False, len(rows)))

    def _reflagged(self, since: int, only: Selection) -> Iterator[pa.Table]:
        """The rows that stood at event `since` as they do now, but were flagged otherwise."""
        then, now = (marks.stretches(self._storage, only, event) for event in (since, self.event))
        both = pd.concat([each.to_pandas().drop_duplicates() for each in (then, now)])
        marked = marks.Marks(then), marks.Marks(now)
        for instrument, own in both.drop_duplicates(keep=False).groupby("instrument_id"):
            end = None if own["end"].isna().any() else tables.to_micros(own["end"].max())
            reach = Selection(instrument, only.quantity, tables.to_micros(own["start"].min()), end)
            columns = [*CORRECTED_ARROW.names, "event"]
            for rows in stored_rows(self._storage, reach, columns, Moment(self.event)):
                rows = selected(rows.filter(pc.field("event") <= since), only).drop_columns("event")
                a, b = (mark(rows) for mark in marked)
                differ = (pc.not_equal(plain(a[n]), plain(b[n])) for n in ("flag", "reasons"))
                if len(rows := rows.filter(pc.or_(*differ))):
                    yield rows

    def added_since(
        self, since: int, columns: list[str], only: Selection = EVERYTHING
    ) -> Iterator[pa.Table]:
        """The sealed rows that events after `since` have added, with their `event`."""
        newer = tables.files.c.added_in > since
        parts = stored_rows(self._storage, only, [*columns, "event"], Moment(self.event), newer)
        return filter(len, (rows.filter(pc.field("event") > since) for rows in parts))

    def _has(self, rows: pa.Table) -> np.ndarray:
        """Which of these readings it has, in whichever version."""
        near = catalogue.near(Reach.of(rows))
        found, hashes = np.zeros(len(rows), bool), keys.key_hashes(rows)
        for own in stored_rows(self._storage, EVERYTHING, keys.KEY, self._moment, near):
            own = own.take(keys.among(keys.key_hashes(own), hashes))
            both = pa.concat_tables([own, rows.select(keys.KEY)])
            found |= keys.first_with_same_key(both)[len(own) :] < len(own)
        return found

    def losses(self, only: Selection = EVERYTHING) -> list[str]:
        """A sentence for each lost file that may have had rows of the selection."""
        with self._storage.reading() as db:
            c, reach = tables.files.c, catalogue.reach_of(db, only)
            stood = (self.event < c.removed_in) | (c.dropped_in == c.removed_in)
            stood &= self.event >= catalogue.SINCE
            lost = catalogue.listed(db, reach, c.dropped_in.is_not(None) & stood)
            told = [(file, chain.one(db, file.dropped_in)) for file in lost]
        notices = []
        for file, event in told:
            again = event.kind == "lose" and event.seq <= self.event
            saved = sum(each.row_count for each in event.facts.added) if again else 0
            if saved < file.row_count:
                notices.append(
                    f"Up to {file.row_count - saved:,} readings from {_when(file.first_time)} to "
                    f"{_when(file.last_time)} may be missing: event {event.seq} records the "
                    f"loss of their file ({event.facts.why})."
                )
        return notices

    def untested(self, only: Selection = EVERYTHING) -> list[str]:
        """A sentence if the quality tests are behind, so that the selection's flags may change."""
        return untested.notices_about(self._storage, only, self._moment)

    def gaps(self, only: Selection = EVERYTHING) -> list[str]:
        """`losses`, and a sentence each on selected rows in doubt, untested or unsealed."""
        if only.site is not None:
            return list(dict.fromkeys(n for each in self.split(only) for n in self.gaps(each)))
        notices = self.losses(only)
        with self._storage.reading() as db:
            notices += doubt.notices_about(db, only)
        notices += self.untested(only)
        if (rows := self._moment.unsealed) and len(rows := selected(rows, only)):
            first = min(
                Arrival.of(each).input.received or 0
                for each in pc.unique(rows["receipt"]).to_pylist()
            )
            notices.append(
                f"The store cannot be written to, so the {len(rows):,} readings received since "
                f"{_when(first)} are unsealed: they are included, but event {self.event} does not "
                "cover them."
            )
        return notices

    def frame(self, only: Selection = EVERYTHING) -> pd.DataFrame:
        """`table`, flat."""
        return self.flat(self.table(only)).to_pandas()

    def flat(self, rows: pa.Table) -> pa.Table:
        """Stored rows with the extra columns that they have, typed as in any other selection."""
        return flatten(rows, self._typed(ExtraColumns.of(rows)))

    def columns(self, only: Selection) -> ExtraColumns:
        """The extra columns that the selected readings have, typed as in any other selection."""
        found = map(ExtraColumns.of, self.batches(only, list(ExtraColumns._fields)))
        return self._typed(reduce(ExtraColumns.union, found, ExtraColumns()))

    def _typed(self, own: ExtraColumns) -> ExtraColumns:
        present = sorted({*own.covariates, *own.labels})
        numeric = self.extra_columns(present).covariates if present else ()
        labels = [name for name in present if name in own.labels or name not in numeric]
        return ExtraColumns(numeric, labels, own.covariance)

    def earliest(self, only: Selection, count: int) -> pa.Table:
        """The first so many of the selected readings, by time and identity, in bounded memory."""
        # Any `count` rows bound the last time that is wanted, which spares the files after it.
        seen = np.empty(0, np.int64)
        for batch in self.batches(only, ["timestamp"]):
            if len(seen := np.append(seen, times(batch))) >= count:
                only = replace(only, end=int(np.sort(seen)[count - 1]) + 1)
                break
        rows = CORRECTED_ARROW.empty_table()
        for batch in self.batches(only):
            rows = pa.concat_tables([rows, batch])
            if len(rows) > 2 * count:
                rows = _first(rows, count)
        return _first(rows, count)

    def extra_columns(self, among: Collection[str] | None = None) -> ExtraColumns:
        """The covariates and labels ever stored, in the roles that all their cells give them."""
        names = ExtraColumns()
        with self._storage.reading() as db:
            if chain.head(db)[0] == self.event:
                rows = db.execute(tables.extra_columns.select()).all()
                kinds = (sorted(r.name for r in rows if r.kind == k) for k in names._fields)
                names = ExtraColumns(*kinds)
            else:
                then = catalogue.names(db, when=catalogue.as_of(self.event))
                for entry in catalogue.entries(db, then):
                    names = names.union(ExtraColumns(**entry.columns or {}))
                names = names.union(ExtraColumns.of(self._moment.unsealed or pa.table({})))
        if among is not None:
            names = ExtraColumns(*([name for name in kind if name in among] for kind in names))
        return names.with_roles(self.batches(columns=list(NESTED)))

    def outdated(self) -> "Outdated":
        """A count, to be fed with rows of this view, of those that await `reprocess`."""
        with self._storage.reading() as db:
            is_past = chain.head(db)[0] != self.event
            waiting = is_past or pending(db, self.registry.outline(db)).files
        timeline = self.registry.quick_timeline() if waiting and not is_past else None
        if waiting and self._storage.head()[0] != self.event:
            timeline = self.registry.timeline(self.event)
        return Outdated(self.registry, timeline, self.event, is_past)


class Outdated:
    """Counts, among the stored rows that it is shown, those that `reprocess` would change."""

    def __init__(
        self, registry: Registry, timeline: Timeline | None, event: int, is_past: bool
    ) -> None:
        self._registry, self._event, self._past = registry, event, is_past
        #: None where the ledger alone shows that no reading is outdated.
        self.timeline = timeline
        self._counts: Counter[tuple[str, str, str | None]] = Counter()

    def add(self, rows: pa.Table) -> None:
        """Count a batch of stored rows."""
        if self.timeline is None or not rows.num_rows:
            return
        keys = ["instrument_id", "quantity", "calibration_id"]
        stale = rows.select(keys).filter(are_outdated(rows, self.timeline))
        groups = stale.unify_dictionaries().group_by(keys).aggregate([([], "count_all")])
        for row in groups.to_pylist():
            self._counts[tuple(row[key] for key in keys)] += row["count_all"]

    def notices(
        self, more: Iterable[pa.Table] = (), then: str = "write this table again"
    ) -> list[str]:
        """A sentence for each cause, the gravest first; none if every row is up to date.

        `more` rows are counted first. They are not even read if the whole store is up to date.
        """
        for rows in more if self.timeline else ():
            self.add(rows)
        found: dict[str, Counter[str]] = {cause: Counter() for cause in _CAUSES}
        revoked = self._registry.revoked_ids(self._event) if self._counts else set()
        for (instrument, quantity, id), count in self._counts.items():
            cause = "uncorrected" if id is None else "revoked" if id in revoked else "superseded"
            found[cause][f"{instrument}/{quantity}"] += count
        return [self._sentence(cause, own, then) for cause, own in found.items() if own]

    def _sentence(self, cause: str, channels: Counter[str], then: str) -> str:
        total, names = channels.total(), first_few(sorted(channels))
        readings = (
            f"{total:,} reading{'s' * (total > 1)} of {names} {'were' if total > 1 else 'was'}"
        )
        if self._past:
            what = _CAUSES[cause].format(has="had", now="applied")
            return f"As of event {self._event}, {readings} {what}, and awaited reprocessing."
        what = _CAUSES[cause].format(has="has since", now="now applies")
        return f"{readings} {what}. Run `trueup reprocess`, then {then}."


def select(
    instrument: str | None = None,
    quantity: str | None = None,
    start: When = None,
    end: When = None,
    site: str | None = None,
) -> Selection:
    """The selection with these times, each of which must have a zone."""
    return Selection(instrument, quantity, _micros(start, "start"), _micros(end, "end"), site)


def _first(rows: pa.Table, count: int) -> pa.Table:
    return _sorted(rows, _ORDER, count)


def _sorted(rows: pa.Table, by: tuple[str, ...], count: int | None = None) -> pa.Table:
    columns = pa.table({name: plain(rows[name]) for name in by})
    return rows.take(pc.sort_indices(columns, [(name, "ascending") for name in by])[:count])


def _when(micros: int) -> str:
    return f"{tables.from_micros(micros):%Y-%m-%dT%H:%M:%SZ}"


def _micros(when: When, name: str) -> int | None:
    if when is None:
        return None
    try:
        time = pd.Timestamp(when)
    except ValueError:
        time = pd.NaT
    if time is pd.NaT or time.tzinfo is None:
        raise InputError(
            f"{name} is {str(when)!r}, which is not a time with a zone. "
            "Write it like 2025-03-01T00:00Z or 2025-03-01T00:00+01:00."
        )
    return tables.to_micros(time)
