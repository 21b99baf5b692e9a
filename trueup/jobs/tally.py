"""The correction job's summary, added up batch by batch."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction import flags
from trueup.correction.calibration import DEFAULTS
from trueup.correction.conformity import Verdicts
from trueup.correction.extrapolation import Extrapolation, Extrapolations, Lookup
from trueup.correction.timeline import Channel, Timeline
from trueup.jobs.input_files import SHOWN, Rejection, first_rejections
from trueup.jobs.intake import Receipt
from trueup.jobs.sample_lists import Result
from trueup.store import Store
from trueup.summary import Summary, optional

_FLAG_NAMES = {
    flags.GOOD: "good",
    flags.NOT_EVALUATED: "not_evaluated",
    flags.SUSPECT: "suspect",
    flags.FAIL: "fail",
    flags.MISSING: "missing",
}


def named_flags(counts: Mapping[int, int]) -> dict[str, int]:
    """Counts by flag, under the flags' names and with the zeros filled in."""
    return {name: counts.get(flag, 0) for flag, name in _FLAG_NAMES.items()}


@dataclass(frozen=True)
class Corrected(Summary):
    """What became of the rows of some files. `flags` counts those that this job stored."""

    rows: int
    corrected: int
    duplicates: int
    quarantined: int
    conflicts: int
    input_rows: int
    flags: dict[str, int]
    reasons: dict[str, int]
    before_first_calibration: int
    rejections: list[Rejection]
    quarantine_files: list[str]
    notices: list[str]
    level: float
    store: Path
    flow_run: str | None
    amended: int | None = optional()
    results: list[Result] | None = optional()
    conformity: Verdicts | None = optional()
    extrapolated: list[Extrapolation] | None = optional()


@dataclass
class Tally:
    """Counts of rows and flags, and what the user should be told about them."""

    input_rows: int = 0
    corrected: int = 0
    duplicates: int = 0
    quarantined: int = 0
    conflicts: int = 0
    amended: int = 0
    flags: Counter[int] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    uncalibrated: Counter[Channel] = field(default_factory=Counter)
    extrapolated: Extrapolations = field(default_factory=Extrapolations)
    #: The columns in which conflicts differ, and the channels of rows that were stored whole.
    differing: set[str] = field(default_factory=set)
    several: set[Channel] = field(default_factory=set)
    rejections: list[Rejection] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    #: With limits there is only one share, and so one of these.
    conformity: list[Verdicts] = field(default_factory=list)
    #: Notices that end the summary.
    last_notices: list[str] = field(default_factory=list)
    # These two are sets that keep their order.
    notices: dict[str, None] = field(default_factory=dict)
    quarantine_files: dict[str, None] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return self.corrected + self.duplicates + self.quarantined

    def add(self, name: str, receipt: Receipt, lookup: Lookup) -> None:
        """Count one batch of the file `name`. `lookup` gives a calibration by its id."""
        batch, corrected, committed = receipt.batch, receipt.corrected, receipt.committed
        self.input_rows += len(batch.rows) + len(batch.rejected)
        self.corrected += committed.corrected
        self.duplicates += committed.duplicates
        self.quarantined += committed.quarantined
        self.conflicts += committed.conflicts
        self.amended += committed.amended
        self.flags.update(committed.flags)
        self.differing.update(committed.differing)
        if committed.flags.keys() - {flags.GOOD}:
            self._count_reasons(corrected["reasons"].filter(committed.kept))
        if committed.flags.get(flags.SUSPECT):
            self.extrapolated.add(corrected, lookup, committed.kept)
        for bad in (committed.blocked, batch.rejected):
            self.rejections = (self.rejections + first_rejections(name, bad))[:SHOWN]
        self.notices |= dict.fromkeys([*batch.notices, *receipt.conversions])
        if committed.quarantine_file:
            self.quarantine_files[str(committed.quarantine_file)] = None
        channel = ["instrument_id", "quantity"]
        rows = corrected.select(channel).filter(pc.equal(corrected["flag"], flags.NOT_EVALUATED))
        if not rows.num_rows:
            return
        groups = rows.unify_dictionaries().group_by(channel).aggregate([([], "count_all")])
        for row in groups.to_pylist():
            self.uncalibrated[row["instrument_id"], row["quantity"]] += row["count_all"]
            if batch.inputs and row["quantity"] == DEFAULTS["quantity"]:
                self.several.add((row["instrument_id"], row["quantity"]))

    def absorb(self, shares: Sequence["Tally"]) -> None:
        """Count the shares of one round."""
        for share in shares:
            for name, theirs in vars(share).items():
                if isinstance(theirs, set | dict):  # a Counter adds up, and the others join
                    getattr(self, name).update(theirs)
                elif name != "rejections":
                    setattr(self, name, getattr(self, name) + theirs)
        rejections = [each for share in shares for each in share.rejections]
        if len(shares) > 1:
            rejections.sort(key=lambda each: each.row)
        self.rejections = (self.rejections + rejections)[:SHOWN]

    def recount(self, store: Store, flow_run: str, after: int) -> None:
        """Count as stored what a share committed before it was run again and met its own rows."""
        own = {
            event.seq: event.facts.counts.corrected or 0
            for event in store.journal.events(after + 1)
            if event.facts.flow_run == flow_run and event.facts.counts
        }
        if missed := sum(own.values()) - self.corrected:
            self.corrected, self.duplicates = self.corrected + missed, self.duplicates - missed
            self.flags, self.reasons = Counter(), Counter()
            for rows in store.view().added_since(after, ["flag", "reasons"]):
                rows = rows.filter(pc.field("event").isin(own))
                self.flags.update(rows["flag"].to_pylist())
                self._count_reasons(rows["reasons"])

    def _count_reasons(self, reasons: pa.ChunkedArray) -> None:
        for each in reasons.value_counts().to_pylist():
            named = filter(None, (each["values"] or "").split(","))
            self.reasons.update(dict.fromkeys(named, each["counts"]))

    def summary(
        self, timeline: Timeline, level: float, store: Path, flow_run: str | None
    ) -> Corrected:
        """The totals. `timeline` tells why some readings had no calibration."""
        early = (n for channel, n in self.uncalibrated.items() if timeline.of(channel))
        return Corrected(
            *(self.rows, self.corrected, self.duplicates, self.quarantined, self.conflicts),
            input_rows=self.input_rows,
            flags=named_flags(self.flags),
            reasons=dict(self.reasons.most_common()),
            before_first_calibration=sum(early),
            rejections=self.rejections,
            quarantine_files=list(self.quarantine_files),
            notices=[*self.notices, *self._explanations(timeline), *self.last_notices],
            level=level,
            store=store,
            flow_run=flow_run,
            extrapolated=self.extrapolated.causes() or None,
        )

    def _explanations(self, timeline: Timeline) -> list[str]:
        notices = [
            self._why_uncalibrated(channel, rows, timeline)
            for channel, rows in self.uncalibrated.most_common(SHOWN)
        ]
        if (more := len(self.uncalibrated) - SHOWN) > 0:
            notices.append(f"Other channels with readings that no calibration covers: {more}.")
        notices += self.extrapolated.sentences()
        if self.input_rows != self.rows:
            notices.append(
                f"The input's {self.input_rows:,} rows count as {self.rows:,}: a row "
                "of several readings gives one for each quantity, unless it is bad as a whole."
            )
        if self.duplicates:
            notices.append("Duplicates keep the result with which they were first stored.")
        if conflicts := self.conflicts:
            columns = " or ".join(map(repr, sorted(self.differing)))
            notices.append(
                f"Quarantined as conflicts: {conflicts:,}. Each has the channel and time of "
                f"another reading, but differs in {columns}. "
                "If both are real, give them a reading_id; to replace what is stored, use --amend."
            )
        if not self.rows:
            notices.append("The input has no rows.")
        return notices

    def _why_uncalibrated(self, channel: Channel, rows: int, timeline: Timeline) -> str:
        start = f"{'/'.join(channel)}: no corrected value for {rows:,} of the readings"
        calibrations = timeline.of(channel)
        if channel in self.several:
            return (
                f"{start}: the instrument has no multivariate calibration from these "
                "reading_<name> columns. The rows are kept; once it has one, run `trueup "
                "reprocess` or send the file again. "
                "If one column is the reading, name it with --reading COLUMN."
            )
        if not calibrations:
            return f"{start}: the channel has no calibration. {_others(channel[0], timeline)}"
        if (first := calibrations[0].valid_from) is None:
            return f"{start}: its calibration was published meanwhile. Run `trueup reprocess`."
        return (
            f"{start}: they fall before the channel's first calibration, which holds from "
            f"{first:%Y-%m-%dT%H:%M:%SZ}. A calibration is applied backwards only when it is "
            "published with --valid-from; then run `trueup reprocess`."
        )


def _others(instrument: str, timeline: Timeline) -> str:
    channels = sorted({(each.instrument_id, each.quantity) for each in timeline.calibrations})
    near = [each for each in channels if each[0] == instrument] or channels
    later = "once it has one, run `trueup reprocess`."
    if not near:
        return f"Nor has any other: check --store. The readings are kept; {later}"
    listed = ", ".join(map("/".join, near[:SHOWN])) + (", …" if len(near) > SHOWN else "")
    return (
        f"These have one: {listed}. If --instrument or --quantity was wrong, withdraw the file "
        f"with `trueup retract` and load it again. Otherwise, {later}"
    )
