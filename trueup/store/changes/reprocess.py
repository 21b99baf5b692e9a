"""Correcting again the readings that are out of date. Each file is one event."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.feed import correct_feed, spread
from trueup.correction.rules import RULES
from trueup.correction.timeline import Channel, Timeline, interpolations
from trueup.errors import DamagedFileError, InputError, MismatchError, StoreError
from trueup.schemas.corrected import CORRECTED_ARROW, check_corrected
from trueup.schemas.feed import FEED_ARROW
from trueup.settings.file import load_settings
from trueup.store import damage
from trueup.store.change import Change
from trueup.store.changes.duplicates import match
from trueup.store.changes.publish import Publisher
from trueup.store.events import Counts, Facts, Provenance
from trueup.store.files import keys, layout, parquet
from trueup.store.files.disk import origin_of
from trueup.store.ledger import catalogue, chain
from trueup.store.pending import are_outdated, pending, under_old_rules
from trueup.store.registry import Registry, joint_calibrations
from trueup.store.shelf import MovedOnError
from trueup.store.state import State
from trueup.store.storage import Storage
from trueup.store.verification.replay import differences
from trueup.summary import Summary

_ORIGIN = ["input_id", "receipt"]
_SENT = [*FEED_ARROW.names, *_ORIGIN]
#: How the figures of two files combine.
_COMBINED = {
    **dict.fromkeys(("readings", "gained", "lost", "compared", "sum_change"), "sum"),
    **dict.fromkeys(("max_change", "max_in_uncertainties"), "max"),
}

_WHY = "the calibration in force has changed"
_MENDED = "the rules of correcting were mended"


@dataclass(frozen=True)
class ChannelChange:
    """How many of a channel's readings were corrected again, and how far their values moved."""

    instrument_id: str
    quantity: str
    readings: int
    gained: int
    lost: int
    mean_change: float | None
    max_change: float | None
    max_in_uncertainties: float | None


@dataclass(frozen=True)
class Reprocessed(Summary):
    """What a run changed. `blocked` counts the rows of several readings that had to stay whole."""

    readings: int
    files: int
    blocked: int
    channels: list[ChannelChange]
    interpolations: int
    dry_run: bool


@dataclass(frozen=True)
class Totals:
    """What was done to some files: how many changed, and by channel the figures `_COMBINED`."""

    files: int = 0
    blocked: int = 0
    changes: pd.DataFrame | None = None
    damaged: tuple[str, ...] = ()

    def __add__(self, other: "Totals") -> "Totals":
        changes = other.changes if self.changes is None else self.changes
        if self.changes is not None and other.changes is not None:
            changes = _by_channel(pd.concat([self.changes, other.changes]))
        damaged = self.damaged + other.damaged
        return Totals(self.files + other.files, self.blocked + other.blocked, changes, damaged)


@dataclass(frozen=True)
class ReprocessPlan:
    """The files that are out of date, and all that any process needs to reprocess one of them."""

    folder: Path
    files: list[str]
    #: The calibrations are those in force just after this event.
    as_of: int
    #: The interpolations that were published, or that a dry run only pretends to be there.
    interpolations: list[Calibration]
    instrument: str | None
    provenance: Provenance
    dry_run: bool

    def timeline(self, registry: Registry) -> Timeline:
        pretended = self.interpolations if self.dry_run else []
        return Timeline([*registry.in_force(self.as_of), *pretended])

    def shares(self, workers: int) -> list["ReprocessPlan"]:
        """A plan for each worker, with some of the files."""
        n = min(max(workers, 1), len(self.files))
        return [replace(self, files=self.files[k::n]) for k in range(n)]

    def merge(self, done: Iterable[Totals]) -> Reprocessed:
        """Sum up what was done to the files."""
        totals = sum(done, Totals())
        channels = [
            ChannelChange(
                row.instrument_id,
                row.quantity,
                int(row.readings),
                int(row.gained),
                int(row.lost),
                float(row.sum_change / row.compared) if row.compared else None,
                *(None if np.isnan(x) else x for x in (row.max_change, row.max_in_uncertainties)),
            )
            for row in (() if totals.changes is None else totals.changes.itertuples())
        ]
        readings, made = sum(each.readings for each in channels), len(self.interpolations)
        if totals.damaged:
            raise MismatchError(
                f"{totals.damaged[0]} Files that stay out of date until then: "
                f"{len(totals.damaged):,}. Readings in the others that "
                f"{'would be' if self.dry_run else 'were'} reprocessed: {readings:,}."
            )
        return Reprocessed(readings, totals.files, totals.blocked, channels, made, self.dry_run)


def plan(
    storage: Storage,
    registry: Registry,
    instrument: str | None,
    interpolate: bool | Callable[[Channel], bool],
    provenance: Provenance,
    dry_run: bool,
) -> ReprocessPlan:
    """Publish the interpolations that are wanted, and find the files that are out of date."""
    storage.try_to_seal()
    timeline, settings = registry.timeline(), load_settings(storage.path)
    if instrument is not None and not State(storage, registry).names(instrument):
        raise InputError(f"The store has no instrument {instrument!r}; see `trueup status`.")

    def wanted(channel: Channel) -> bool:
        if callable(interpolate):
            return interpolate(channel)
        return interpolate or bool(settings.of_channel(*channel, "interpolate"))

    new = [
        calibration
        for channel in timeline.channels
        if instrument in (None, channel[0]) and wanted(channel)
        for calibration in interpolations(timeline, channel)
    ]
    if new and not dry_run:
        reason = provenance.why or "interpolation between neighbouring calibrations"
        Publisher(storage, registry).interpolate(new, replace(provenance, why=reason))
    return _listed(
        storage, ReprocessPlan(storage.path, [], 0, new, instrument, provenance, dry_run)
    )[0]


def _listed(storage: Storage, plan: ReprocessPlan) -> tuple[ReprocessPlan, Timeline]:
    """The plan as of now. No row of its files has had a later calibration than its own."""
    with storage.reading() as db:
        plan = replace(plan, as_of=chain.head(db)[0])
        timeline, instrument = plan.timeline(Registry(storage)), plan.instrument
        waiting = pending(db, timeline, instrument).files
        files = sorted({*waiting, *under_old_rules(db, timeline, instrument)})
    return replace(plan, files=files), timeline


def reprocess_file(storage: Storage, plan: ReprocessPlan, timeline: Timeline, name: str) -> Totals:
    """Reprocess one of the plan's files or, if it has been joined since, the files made of it."""
    try:
        return _reprocess_or_joined(storage, plan, timeline, name)
    except DamagedFileError as error:
        damage.note(storage.disk, error.name, error.fault)
        return Totals(damaged=(str(error),))


def _reprocess_or_joined(
    storage: Storage, plan: ReprocessPlan, timeline: Timeline, name: str
) -> Totals:
    with suppress(MovedOnError):
        return _reprocess(storage, plan, timeline, name)
    if plan.dry_run:  # it would count rows twice
        raise StoreError("Files were joined or sealed while the rows were counted. Try again.")
    now, timeline = _listed(storage, plan)
    totals = Totals()
    for each in (name for name in now.files if origin_of(name)[0] > plan.as_of):
        with suppress(MovedOnError):  # the next run has it
            totals += _reprocess(storage, plan, timeline, each)
    return totals


def _reprocess(storage: Storage, plan: ReprocessPlan, timeline: Timeline, name: str) -> Totals:
    rest = storage.keys, name, timeline, plan.instrument
    with storage.reading() as db:  # outside the lock, so that workers compute side by side
        revision = _revise(db, *rest)
    if revision and len(revision.dropped) and not plan.dry_run:
        with storage.change() as change:
            # A file never changes, but rows stored whole are matched against the rest of the store.
            whole = parquet.stored_whole(revision.old).any()
            if whole or not catalogue.is_current(change.db, name):
                revision = _revise(change.db, *rest)
            if revision and len(revision.dropped):
                _commit(change, revision, plan)
    if revision is None:
        return Totals()
    return Totals(int(len(revision.dropped) > 0), revision.blocked, revision.changes)


@dataclass(frozen=True)
class _Revision:
    """What reprocessing does to one file.

    `rows` are the new versions of the rows at the positions `dropped`; `changes` sums them up by
    channel. `filled` are missing readings, by file, that rows newly spread take the place of.
    `blocked` counts rows of several readings that stay whole, as their quantities conflict.
    """

    name: str
    level: float
    old: pa.Table
    dropped: np.ndarray
    rows: pa.Table
    changes: pd.DataFrame
    filled: dict[str, np.ndarray]
    blocked: int
    #: Whether nothing but a mend of the rules calls for it.
    only_mended: bool


def _revise(
    db: sa.Connection,
    cache: keys.KeyCache,
    name: str,
    timeline: Timeline,
    instrument: str | None,
) -> _Revision | None:
    """Work out a file's new rows, writing nothing. None if it has been superseded meanwhile."""
    if (entry := next(catalogue.entries(db, [name]), None)) is None:
        raise MovedOnError(f"{name} has been joined into another file.")
    if not catalogue.is_current(db, name):
        return None
    levels = entry.levels
    if len(levels) != 1:
        raise StoreError(
            f"corrected/{name} mixes intervals at the levels {levels}, so it cannot be "
            "reprocessed. Retract its inputs, and load them again."
        )
    old = parquet.read_stored(cache.source, name)
    chosen = np.ones(old.num_rows, bool)
    if instrument is not None:
        chosen = pc.equal(old["instrument_id"].cast(pa.string()), instrument).to_numpy()
    stale = chosen & are_outdated(old, timeline)
    only_mended = not stale.any()
    if entry.rules < RULES:
        used = set(entry.calibrations)
        known = {each.id: each for each in timeline.calibrations if each.id in used}
        stale |= chosen & differences(old, known, levels[0], entry.rules)[1]
    parts, filled, blocked = [], {}, 0
    whole = np.flatnonzero(chosen & parquet.stored_whole(old))
    rows, origin = _spread(db, old, whole)
    if len(origin):
        rows = _corrected(rows, timeline, levels[0])
        matches = match(db, cache, rows.select(CORRECTED_ARROW.names))
        if len(refused := np.unique(origin[matches.conflict])):
            free = ~np.isin(origin, refused)
            rows, origin, blocked = rows.filter(free), origin[free], len(refused)
            matches = match(db, cache, rows.select(CORRECTED_ARROW.names))
        parts, filled = [rows.filter(matches.kept)], matches.replaced
    gone = np.union1d(origin, filled.pop(name, origin))
    stale[gone] = False

    before = old.filter(stale)
    after = _corrected(before, timeline, levels[0])
    moves = [_changes(after, before), *(_changes(part, None) for part in parts)]
    changes = _by_channel(pd.concat(moves))
    dropped = np.union1d(np.flatnonzero(stale), gone)
    rows = pa.concat_tables([after, *parts])
    only_mended &= not len(gone)
    return _Revision(name, levels[0], old, dropped, rows, changes, filled, blocked, only_mended)


def _commit(change: Change, revision: _Revision, plan: ReprocessPlan) -> None:
    """Replace the file. Its other rows are copied as they are."""
    old = revision.old
    others = old.take(np.delete(np.arange(old.num_rows), revision.dropped))
    rows = parquet.in_one_piece([others, revision.rows])
    in_input_order = np.all(np.diff(old["input_row"].to_numpy()) >= 0)
    rows = rows.sort_by("input_row") if in_input_order else rows.take(layout.arranged(rows)[0])
    change.rewrite([revision.name], rows, renewed=plan.instrument is None)
    for name, positions in revision.filled.items():
        change.drop(name, positions)
    why = plan.provenance.why or (_MENDED if revision.only_mended else _WHY)
    facts = Facts(Counts(reprocessed=revision.rows.num_rows), revision.level)
    change.record("reprocess", replace(plan.provenance, why=why), facts=facts)


def _spread(db: sa.Connection, old: pa.Table, whole: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    """Of the rows at `whole`, those whose quantities are known, and where each came from."""
    rows = old.take(whole).select(_SENT).append_column("origin", pa.array(whole))
    if len(whole):
        rows = spread(rows, parquet.inputs_of(rows), joint_calibrations(db))
        origin = rows["origin"].to_numpy()
        rows = rows.filter(~np.isin(origin, origin[parquet.stored_whole(rows)]))
    return rows, rows["origin"].to_numpy()


def _corrected(rows: pa.Table, timeline: Timeline, level: float) -> pa.Table:
    if not rows.num_rows:
        return parquet.STORED_ARROW.empty_table()
    new = check_corrected(correct_feed(rows.select(FEED_ARROW.names), timeline, level))
    for name in _ORIGIN:
        new = new.append_column(name, rows[name])
    return parquet.as_stored(new)


def _changes(after: pa.Table, before: pa.Table | None) -> pd.DataFrame:
    new = after["corrected"].to_numpy()
    was, variance = (
        np.full(len(new), np.nan) if before is None else before[column].to_numpy()
        for column in ("corrected", "variance")
    )
    step = new - was
    with np.errstate(all="ignore"):
        scaled = np.abs(step) / np.sqrt(variance)
    table = after.select(["instrument_id", "quantity"]).to_pandas()
    table = table.assign(
        readings=1,
        gained=np.isnan(was) & ~np.isnan(new),
        lost=~np.isnan(was) & np.isnan(new),
        compared=~np.isnan(step),
        sum_change=step,
        max_change=np.abs(step),
        max_in_uncertainties=np.where(np.isfinite(scaled), scaled, np.nan),
    )
    return _by_channel(table).astype({"instrument_id": str, "quantity": str})


def _by_channel(changes: pd.DataFrame) -> pd.DataFrame:
    groups = changes.groupby(["instrument_id", "quantity"], observed=True, as_index=False)
    return groups.agg(_COMBINED)
