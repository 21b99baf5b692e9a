"""Correcting one file's out-of-date readings again, as one event."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.feed import correct_feed, groups, spread
from trueup.correction.timeline import Channel, Timeline
from trueup.errors import StoreError
from trueup.schemas.corrected import CORRECTED_ARROW, check_corrected
from trueup.schemas.feed import FEED_ARROW
from trueup.store.changes.change import Change
from trueup.store.changes.matching import match
from trueup.store.files import keys, parquet
from trueup.store.files.disk import Disk
from trueup.store.ledger import catalogue
from trueup.store.ledger.pending import joint_calibrations
from trueup.store.records import Provenance

_SENT = [*FEED_ARROW.names, "input_id"]
#: How the figures of two files combine.
_COMBINED = {
    **dict.fromkeys(("readings", "gained", "lost", "compared", "sum_change"), "sum"),
    **dict.fromkeys(("max_change", "max_in_uncertainties"), "max"),
}


@dataclass(frozen=True)
class Plan:
    """What another process needs to reprocess files as this one would.

    The calibrations are those after event `as_of`, and in a dry run the interpolations that
    would be published for the channels `unpublished`.
    """

    as_of: int
    unpublished: list[Channel]
    instrument: str | None
    provenance: Provenance
    dry_run: bool


@dataclass
class Revision:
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
    filled: dict[str, np.ndarray] = field(default_factory=dict)
    blocked: int = 0


def revise(
    db: sa.Connection,
    disk: Disk,
    cache: keys.KeyCache,
    name: str,
    timeline: Timeline,
    instrument: str | None,
) -> Revision | None:
    """Work out a file's new rows, writing nothing. None if it has been superseded meanwhile."""
    if not catalogue.is_current(db, name):
        return None
    levels = catalogue.entry(db, name)["levels"]
    if len(levels) != 1:
        raise StoreError(
            f"corrected/{name} mixes intervals at the levels {levels}, so it cannot be "
            "reprocessed. Retract its inputs, and load them again."
        )
    old = parquet.read_readings(disk, name)
    chosen = np.ones(old.num_rows, bool)
    if instrument is not None:
        chosen = pc.equal(old["instrument_id"].cast(pa.string()), instrument).to_numpy()
    stale = chosen & _out_of_date(old, timeline)

    parts, filled, blocked = [], {}, 0
    whole = np.flatnonzero(chosen & parquet.stored_whole(old))
    rows, origin = _spread(db, old, whole)
    if len(origin):
        rows = _corrected(rows, timeline, levels[0])
        matches = match(db, disk, cache, rows)
        if len(refused := np.unique(origin[matches.conflict])):
            free = ~np.isin(origin, refused)
            rows, origin, blocked = rows.filter(free), origin[free], len(refused)
            matches = match(db, disk, cache, rows)
        parts, filled = [rows.filter(matches.kept)], matches.replaced
    gone = np.union1d(origin, filled.pop(name, origin))
    stale[gone] = False

    before = old.filter(stale)
    after = _corrected(before, timeline, levels[0])
    changes = pd.concat([_changes(after, before), *(_changes(part, None) for part in parts)])
    dropped = np.union1d(np.flatnonzero(stale), gone)
    rows = pa.concat_tables([after, *parts])
    return Revision(name, levels[0], old, dropped, rows, changes, filled, blocked)


def commit(change: Change, revision: Revision, provenance: Provenance) -> None:
    """Replace the file. Its other rows are copied as they are."""
    if not len(revision.dropped):
        return
    old = revision.old
    others = old.take(np.delete(np.arange(old.num_rows), revision.dropped))
    rows = pa.concat_tables([others, revision.rows]).sort_by("input_row")
    change.rewrite([revision.name], rows)
    for name, positions in revision.filled.items():
        change.drop(name, positions)
    counts = {"reprocessed": revision.rows.num_rows}
    change.record("reprocess", provenance, counts=counts, level=revision.level)


def _out_of_date(rows: pa.Table, timeline: Timeline) -> np.ndarray:
    in_force = np.full(rows.num_rows, "", object)
    for calibration, positions in groups(rows, timeline):
        in_force[positions] = calibration.id
    used = rows["calibration_id"].cast(pa.string()).fill_null("")
    return pc.not_equal(used, pa.array(in_force, pa.string())).to_numpy()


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
        return CORRECTED_ARROW.empty_table()
    new = check_corrected(correct_feed(rows.select(FEED_ARROW.names), timeline, level))
    new = new.append_column("input_id", rows["input_id"])
    return new.select(CORRECTED_ARROW.names).cast(CORRECTED_ARROW)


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
        max_in_uncertainties=scaled,
    )
    return table.groupby(["instrument_id", "quantity"], observed=True).agg(_COMBINED)


class Totals:
    """The revisions of a run, added up without keeping their rows."""

    def __init__(self) -> None:
        self._files = self._blocked = 0
        self._sums: dict[Channel, Counter[str]] = {}
        self._largest: dict[tuple[Channel, str], float] = {}

    def add(self, revision: Revision | None) -> None:
        """Count one file."""
        if revision is None:
            return
        self._files += bool(len(revision.dropped))
        self._blocked += revision.blocked
        for channel, row in revision.changes.iterrows():
            sums = self._sums.setdefault(channel, Counter())
            for name, how in _COMBINED.items():
                if how == "sum":
                    sums[name] += row[name]
                elif np.isfinite(row[name]):
                    key = channel, name
                    self._largest[key] = max(float(row[name]), self._largest.get(key, 0.0))

    def absorb(self, other: "Totals") -> None:
        """Count the files that another process has counted."""
        self._files += other._files
        self._blocked += other._blocked
        for channel, sums in other._sums.items():
            self._sums.setdefault(channel, Counter()).update(sums)
        for key, size in other._largest.items():
            self._largest[key] = max(size, self._largest.get(key, 0.0))

    def summary(self) -> dict[str, Any]:
        """Counts of readings and files, and by channel how far the values move."""
        channels: list[dict[str, Any]] = [
            {
                "instrument_id": channel[0],
                "quantity": channel[1],
                **{name: int(sums[name]) for name in ("readings", "gained", "lost")},
                "mean_change": float(sums["sum_change"] / n) if (n := sums["compared"]) else None,
                "max_change": self._largest.get((channel, "max_change")),
                "max_in_uncertainties": self._largest.get((channel, "max_in_uncertainties")),
            }
            for channel, sums in sorted(self._sums.items())
        ]
        readings = sum(each["readings"] for each in channels)
        return {
            "readings": readings,
            "files": self._files,
            "blocked": self._blocked,
            "channels": channels,
        }
