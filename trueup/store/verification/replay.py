"""Recomputing stored values from their readings and the calibrations that they name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa
from numpy.typing import NDArray

from trueup.correction.calibration import Calibration
from trueup.correction.feed import correct_feed
from trueup.correction.readings import NUMBERS
from trueup.correction.rules import RULES, mends_since, under_rules
from trueup.correction.timeline import Channel, Timeline
from trueup.errors import TrueupError
from trueup.schemas.extras import nested_names
from trueup.schemas.feed import FEED_ARROW
from trueup.store.events import FileEntry
from trueup.store.ledger import tables
from trueup.store.verification.faults import NONSENSE, Verification

#: Room for another processor's rounding, and far below any measurement's precision.
TOLERANCE = 1e-9

Mask = NDArray[np.bool_]


class _Named(Timeline):
    """Gives each row the calibration that it names, whether or not that is still in force."""

    def __init__(self, rows: pa.Table, known: dict[str, Calibration]) -> None:
        ids = rows["calibration_id"].cast(pa.string())
        used = [each for each in pc.unique(ids).to_pylist() if each in known]
        self.calibrations = [known[each] for each in used]
        self._named = pc.index_in(ids, pa.array(used, pa.string())).fill_null(-1).to_numpy()

    def select(
        self, channels: Sequence[Channel], channel: NDArray[np.intp], time: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        # Another channel's calibration is none at all, and so shows as a difference.
        numbers = {each: i for i, each in enumerate(channels)}
        own = [numbers.get((c.instrument_id, c.quantity), -1) for c in self.calibrations]
        fits = np.array([*own, -1])[self._named] == channel
        for position, calibration in enumerate(self.calibrations):
            if calibration.pattern:
                rows = self._named == position
                fits[rows] = np.array([calibration.covers(*c) for c in channels])[channel[rows]]
        return np.where(fits, self._named, -1)


def differences(
    rows: pa.Table, known: dict[str, Calibration], level: float, rules: int
) -> tuple[dict[str, Mask], Mask]:
    """By column, the stored rows that are not what their calibration gives at `level`.

    Left out of those, and given second, are the rows that differ only because the rules have been
    mended since the version `rules` made them.
    """
    wrong, outdated = _differences(rows, known, level), np.zeros(len(rows), bool)
    # A file that was joined or rewritten may have rows of any version since its oldest.
    for version in range(rules, RULES) if wrong else ():
        with under_rules(version):
            outdated |= _any(wrong, len(rows)) & ~_any(_differences(rows, known, level), len(rows))
    return {n: left for n, mask in wrong.items() if (left := mask & ~outdated).any()}, outdated


def _any(wrong: dict[str, Mask], rows: int) -> Mask:
    return np.asarray(np.logical_or.reduce([np.zeros(rows, bool), *wrong.values()]))


def _differences(rows: pa.Table, known: dict[str, Calibration], level: float) -> dict[str, Mask]:
    again = correct_feed(rows.select(FEED_ARROW.names), _Named(rows, known), level)
    u = np.sqrt(np.nan_to_num(again["variance"].to_numpy()))
    # A value near zero is known no better than its neighbours, so its uncertainty sets a floor.
    wrong = {
        name: _apart(rows[name], again[name], u if name in ("corrected", "lower", "upper") else 0)
        for name in NUMBERS
    }
    for name in ("flag", "reasons", "calibration_id", "corrected_unit"):
        a, b = (table[name].cast(pa.string()).fill_null("") for table in (rows, again))
        wrong[name] = pc.not_equal(a, b).to_numpy()
    for name in {*nested_names(rows["covariance"]), *nested_names(again["covariance"])}:
        a, b = (pc.map_lookup(table["covariance"], name, "first") for table in (rows, again))
        wrong[f"covariance_{name}"] = _apart(a, b, u**2)
    return {name: mask for name, mask in wrong.items() if mask.any()}


def _apart(stored: pa.ChunkedArray, again: pa.ChunkedArray, floor: Any) -> Mask:
    a, b = stored.to_numpy(), again.to_numpy()
    with np.errstate(invalid="ignore"):
        near = np.isfinite(b) & (np.abs(a - b) <= TOLERANCE * (np.abs(b) + floor))
    return np.asarray(~(near | (a == b) | (np.isnan(a) & np.isnan(b))))


class Replay:
    """Recomputes files' rows, current or superseded, by the calibrations of a ledger."""

    def __init__(self, db: sa.Connection, found: Verification) -> None:
        self._found, self._oldest = found, RULES
        self._known: dict[str, Calibration] = {}
        for row in db.execute(tables.calibrations.select()):
            try:
                self._known[row.id] = Calibration.from_json(row.document)
            except TrueupError as error:
                found.fault("replay", f"calibration {row.id}", str(error))

    def check(self, rows: pa.Table, entry: FileEntry, path: str) -> None:
        found = self._found
        try:
            found.replayed += rows.num_rows
            message, outdated = _replay(rows, self._known, entry)
        except (TrueupError, *NONSENSE) as error:
            message, outdated = f"it cannot be recomputed: {error}", 0
        if outdated and not path.startswith("history/"):
            found.outdated += outdated
            self._oldest = min(self._oldest, entry.rules)
        if message:
            found.fault("replay", path, message)

    def conclude(self) -> None:
        if outdated := self._found.outdated:
            mends = " and ".join(mend.words for mend in mends_since(self._oldest))
            self._found.notices.append(
                f"Rows out of date, but not faulty: {outdated:,}. An earlier release corrected "
                f"them, and trueup now {mends}. `trueup reprocess` renews them."
            )


def _replay(
    rows: pa.Table, known: dict[str, Calibration], entry: FileEntry
) -> tuple[str | None, int]:
    """Describe the rows that come out otherwise at all the file's levels; count the outdated."""
    always: set[str] | None = None
    outdated = 0
    for level in entry.levels:
        wrong, mends = differences(rows, known, level, entry.rules)
        outdated += int(mends.sum())
        if not wrong:
            return None, outdated
        rows = rows.filter(_any(wrong, len(rows)))
        always = set(wrong) if always is None else always & set(wrong)
    first = rows.slice(0, 1).to_pylist()[0]
    message = (
        f"recomputing gives another {', '.join(sorted(always or wrong))} for {rows.num_rows:,} of "
        f"its rows, the first being {first['instrument_id']}/{first['quantity']} at "
        f"{first['timestamp'].isoformat()} (calibration {first['calibration_id'] or 'none'})"
    )
    return message, outdated
