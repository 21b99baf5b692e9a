"""The correction job's summary, added up batch by batch."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction import flags
from trueup.correction.calibration import DEFAULTS
from trueup.correction.timeline import Timeline
from trueup.schemas.checked import Checked
from trueup.store import Committed
from trueup.tasks.quarantine import SHOWN, first_rejections
from trueup.tasks.runner import Summary

_FLAG_NAMES = {
    flags.GOOD: "good",
    flags.NOT_EVALUATED: "not_evaluated",
    flags.SUSPECT: "suspect",
    flags.FAIL: "fail",
    flags.MISSING: "missing",
}
_COUNTS = ("rows", "corrected", "duplicates", "quarantined", "conflicts")


def named_flags(counts: Mapping[int, int]) -> dict[str, int]:
    """Counts by flag, under the flags' names and with the zeros filled in."""
    return {name: counts.get(flag, 0) for flag, name in _FLAG_NAMES.items()}


class Tally:
    """Counts of rows and flags, and what the user should be told about them."""

    def __init__(self, timeline: Timeline, notices: Iterable[str] = ()) -> None:
        self._timeline = timeline
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._flags: Counter[int] = Counter()
        self._reasons: Counter[str] = Counter()
        self._uncalibrated: Counter[tuple[str, str]] = Counter()
        self._differing: set[str] = set()
        self._input_rows = 0
        self._several: set[tuple[str, str]] = set()
        self._rejections: list[dict[str, Any]] = []
        self._notices = dict.fromkeys(notices)
        self._quarantine_files: dict[str, None] = {}

    def add(self, name: str, batch: Checked, corrected: pa.Table, committed: Committed) -> None:
        """Count one batch of the file `name`."""
        for count in _COUNTS:
            self._counts[count] += getattr(committed, count)
        self._input_rows += len(batch.rows) + len(batch.rejected)
        self._flags.update(committed.flags)
        self._differing.update(committed.differing)
        if committed.flags.keys() - {flags.GOOD}:
            self._count_reasons(corrected["reasons"].filter(committed.kept))
        self._rejections = (self._rejections + first_rejections(name, batch.rejected))[:SHOWN]
        self._notices |= dict.fromkeys(batch.notices)
        self._notices |= dict.fromkeys(f"Converted: {each}." for each in committed.conversions)
        if committed.quarantine_file:
            self._quarantine_files[str(committed.quarantine_file)] = None
        channel = ["instrument_id", "quantity"]
        rows = corrected.select(channel).filter(pc.equal(corrected["flag"], flags.NOT_EVALUATED))
        if not rows.num_rows:
            return
        groups = rows.unify_dictionaries().group_by(channel).aggregate([([], "count_all")])
        for row in groups.to_pylist():
            self._uncalibrated[row["instrument_id"], row["quantity"]] += row["count_all"]
            if batch.inputs and row["quantity"] == DEFAULTS["quantity"]:
                self._several.add((row["instrument_id"], row["quantity"]))

    def _count_reasons(self, reasons: pa.ChunkedArray) -> None:
        for each in reasons.value_counts().to_pylist():
            named = filter(None, (each["values"] or "").split(","))
            self._reasons.update(dict.fromkeys(named, each["counts"]))

    def summary(self) -> Summary:
        """The totals so far. ``flags`` counts the rows that this job stored."""
        before_first = sum(
            rows
            for channel, rows in self._uncalibrated.items()
            if self._timeline.channels.get(channel)
        )
        return {
            **self._counts,
            "input_rows": self._input_rows,
            "flags": named_flags(self._flags),
            "reasons": dict(self._reasons.most_common()),
            "before_first_calibration": before_first,
            "rejections": self._rejections,
            "quarantine_files": list(self._quarantine_files),
            "notices": [*self._notices, *self._explanations()],
        }

    def _explanations(self) -> list[str]:
        notices = [
            self._why_uncalibrated(channel, rows)
            for channel, rows in self._uncalibrated.most_common(SHOWN)
        ]
        if (more := len(self._uncalibrated) - SHOWN) > 0:
            notices.append(f"Other channels with readings that no calibration covers: {more}.")
        if self._input_rows != self._counts["rows"]:
            notices.append(
                f"The input's {self._input_rows:,} rows count as {self._counts['rows']:,}: a row "
                "of several readings gives one for each quantity, unless it is bad as a whole."
            )
        if self._counts["duplicates"]:
            notices.append("Duplicates keep the result with which they were first stored.")
        if conflicts := self._counts["conflicts"]:
            columns = " or ".join(map(repr, sorted(self._differing)))
            notices.append(
                f"Quarantined as conflicts: {conflicts:,}. Each has the channel and time of "
                f"another reading, but differs in {columns}. "
                "If both are real, give them a reading_id; to replace what is stored, use --amend."
            )
        if not self._counts["rows"]:
            notices.append("The input has no rows.")
        return notices

    def _why_uncalibrated(self, channel: tuple[str, str], rows: int) -> str:
        start = f"{'/'.join(channel)}: no corrected value for {rows:,} of the readings"
        calibrations = self._timeline.channels.get(channel)
        if channel in self._several:
            return (
                f"{start}: the instrument has no multivariate calibration from these "
                "reading_<name> columns. The rows are kept; once it has one, run `trueup "
                "reprocess` or send the file again. "
                "If one column is the reading, name it with --reading COLUMN."
            )
        if not calibrations:
            return f"{start}: the channel has no calibration. {self._others(channel[0])}"
        first = min(each.valid_from for each in calibrations if each.valid_from is not None)
        return (
            f"{start}: they fall before the channel's first calibration, which holds from "
            f"{first:%Y-%m-%dT%H:%M:%SZ}. A calibration is applied backwards only when it is "
            "published with --valid-from; then run `trueup reprocess`."
        )

    def _others(self, instrument: str) -> str:
        channels = sorted(self._timeline.channels)
        near = [each for each in channels if each[0] == instrument] or channels
        later = "once it has one, run `trueup reprocess`."
        if not near:
            return f"Nor has any other: check --store. The readings are kept; {later}"
        listed = ", ".join(map("/".join, near[:SHOWN])) + (", …" if len(near) > SHOWN else "")
        return (
            f"These have one: {listed}. If --instrument or --quantity was wrong, withdraw the file "
            f"with `trueup retract` and load it again. Otherwise, {later}"
        )
