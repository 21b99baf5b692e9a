"""Warnings about stored values that await ``trueup reprocess``."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from trueup.correction.feed import codes, in_force
from trueup.correction.timeline import Timeline
from trueup.store import Store

_NAMED = 3
_CAUSES = {
    "revoked": "corrected with a calibration that {has} been revoked",
    "superseded": "corrected with a calibration that {has} been superseded",
    "uncorrected": "left without a value, although a calibration {now}",
}


class Outdated:
    """Counts, among the stored rows that it is shown, those that `reprocess` would change.

    With `as_of`, an event's number, they are judged by the calibrations in force just after it.
    """

    def __init__(self, store: Store, as_of: int | None = None) -> None:
        self._store, head = store, store.head()[0]
        self._event = head if as_of is None else as_of
        self._past = self._event != head
        self._counts: Counter[tuple[str, str, str | None]] = Counter()
        #: None where the ledger alone shows that no reading is outdated.
        self.timeline: Timeline | None = None
        if not self._past and store.pending().files:
            self.timeline = store.quick_timeline()
        if store.head()[0] != self._event:
            self.timeline = store.timeline(self._event)

    def add(self, rows: pa.Table) -> None:
        """Count a batch of stored rows."""
        if self.timeline is None or not rows.num_rows:
            return
        used, ids = codes(rows["calibration_id"])
        place = {id: position for position, id in enumerate(self.timeline.ids)}
        own = np.array([*(place.get(id, -2) for id in ids), -1])[used]
        keys = ["instrument_id", "quantity", "calibration_id"]
        stale = rows.select(keys).filter(own != in_force(rows, self.timeline))
        groups = stale.unify_dictionaries().group_by(keys).aggregate([([], "count_all")])
        for row in groups.to_pylist():
            self._counts[tuple(row[key] for key in keys)] += row["count_all"]

    def notices(self) -> list[str]:
        """A sentence for each cause, the gravest first; none if every row is up to date."""
        found: dict[str, Counter[str]] = {cause: Counter() for cause in _CAUSES}
        revoked = self._store.revoked_ids(self._event) if self._counts else set()
        for (instrument, quantity, id), count in self._counts.items():
            cause = "uncorrected" if id is None else "revoked" if id in revoked else "superseded"
            found[cause][f"{instrument}/{quantity}"] += count
        return [self._sentence(cause, channels) for cause, channels in found.items() if channels]

    def _sentence(self, cause: str, channels: Counter[str]) -> str:
        total, names = channels.total(), ", ".join(sorted(channels)[:_NAMED])
        if len(channels) > _NAMED:
            names += f" and {len(channels) - _NAMED:,} more"
        readings = (
            f"{total:,} reading{'s' * (total > 1)} of {names} {'were' if total > 1 else 'was'}"
        )
        if self._past:
            what = _CAUSES[cause].format(has="had", now="applied")
            return f"As of event {self._event}, {readings} {what}, and awaited reprocessing."
        what = _CAUSES[cause].format(has="has since", now="now applies")
        return f"{readings} {what}. Run `trueup reprocess`, then write this table again."


def outdated_notices(
    store: Store, batches: Iterable[pa.Table], as_of: int | None = None
) -> list[str]:
    """`Outdated.notices` for these rows. They are not even read if the store is up to date."""
    outdated = Outdated(store, as_of)
    if outdated.timeline is not None:
        for batch in batches:
            outdated.add(batch)
    return outdated.notices()
