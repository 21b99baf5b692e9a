"""The store as its users see it: a front over the parts that do the work."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from trueup.correction.calibration import Calibration
from trueup.correction.periods import Periods
from trueup.correction.standard import Standard, period_of_use
from trueup.correction.timeline import Channel
from trueup.errors import InputError, StoreError
from trueup.fitting.campaign import unit_text
from trueup.options import MeanOptions, Names, listed
from trueup.progress import tracked
from trueup.settings import formulas
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.store import (
    error_sources,
    findings,
    flags,
    retirement,
    sites,
    standards,
    statements,
    verification,
)
from trueup.store.changes import qc, reprocess, retract
from trueup.store.changes.commit import Committed, Prepared, commit
from trueup.store.changes.publish import Publisher
from trueup.store.checked import check
from trueup.store.conditions import Condition
from trueup.store.decision import Judge, Published
from trueup.store.derived.derivation import Derivation
from trueup.store.events import Event, Input, Provenance, Selection
from trueup.store.explanation import search, story
from trueup.store.impact import impact
from trueup.store.inputs import Inputs, find_input
from trueup.store.journal import Journal, check_channel
from trueup.store.limits import Room
from trueup.store.means import Means
from trueup.store.pending import Pending
from trueup.store.quarantine import Quarantine
from trueup.store.registry import Registry
from trueup.store.space import Growth
from trueup.store.standards import Certificate
from trueup.store.state import ChannelStatus, State
from trueup.store.storage import Storage
from trueup.store.verification.faults import Verification
from trueup.store.view import View, When, select
from trueup.summary import Json, as_json
from trueup.times import find_zone, parse_period, parse_time


class Store:
    """A folder with the ledger and the Parquet files. Several processes may use it at once.

    `path` defaults to $TRUEUP_STORE, else ./trueup-store. Opening finishes or discards what a
    crash left. With `create=False` the store must exist, and reading adds nothing to it, which
    suits a copy under audit. `timeout` is how many seconds a write waits for other writers.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        create: bool = True,
        timeout: float = 120.0,
    ) -> None:
        self.path = store_folder(os.fspath(path or "")).absolute()
        # The parts serve trueup's own jobs. docs/reference/python.md lists what is released.
        self.storage = storage = Storage(self.path, create, timeout)
        self.registry = Registry(storage)
        self.publisher = Publisher(storage, self.registry)
        self.state = State(storage, self.registry)
        self.journal = Journal(storage)
        self.inputs = Inputs(storage)
        self.quarantine = Quarantine(storage)
        self.room, self.growth = Room(storage), Growth(storage)

    def view(self, as_of: int | None = None) -> View:
        """The readings as they stand now, or stood just after event `as_of`."""
        return View(self.storage, self.registry, as_of)

    def sealed_view(self, as_of: int | None = None) -> View:
        """`view`, in which an event covers every row, unless the store cannot be written to."""
        if as_of is not None:
            return self.view(as_of)
        try:
            self.storage.seal()
        except StoreError:
            return self.view()
        return self.view(self.head()[0])

    def _warned(self, as_of: int | None, only: Selection) -> View:
        view = self.view(as_of)
        for notice in view.losses(only) + (view.untested(only) if as_of is None else []):
            warnings.warn(notice, stacklevel=3)
        return view

    def commit(
        self,
        rows: pa.Table | Prepared,
        rejected: pa.Table,
        source: Input,
        who: Provenance,
        level: float = 0.95,
        unspread: pa.Table | None = None,
        amend: bool = False,
        defer: bool = False,
    ) -> Committed:
        """Store one corrected batch, for the intake. See `changes.commit.commit`."""
        return commit(self.storage, rows, rejected, source, who, level, unspread, amend, defer)

    def close(self) -> None:
        """Release the database and the duplicate check's memory."""
        self.storage.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    # Readings

    def read(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        as_of: int | None = None,
        site: str | None = None,
    ) -> pd.DataFrame:
        """The readings in [start, end) as one flat table, in time order."""
        only = select(instrument, quantity, start, end, site)
        return self._warned(as_of, only).frame(only)

    def batches(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        as_of: int | None = None,
        site: str | None = None,
    ) -> Iterator[pa.Table]:
        """The readings in [start, end), a file at a time, with the schema CORRECTED_ARROW.

        They are those stored at the time of this call, or just after event `as_of`, whatever is
        written while they are being read.
        """
        only = select(instrument, quantity, start, end, site)
        return self._warned(as_of, only).batches(only)

    def changes(
        self,
        since: int,
        instrument: str | None = None,
        quantity: str | None = None,
        *,
        as_of: int | None = None,
    ) -> Iterator[pa.Table]:
        """What has changed after event `since`, up to event `as_of`, by default the last.

        Tables are as from `batches`, with a column `removed`. A row is a reading that is new, or
        has a new version or other flags. Where `removed` is true, it has been withdrawn since.
        """
        until = self.head()[0] if as_of is None else as_of
        if not 0 <= since <= until:
            raise InputError(f"Changes since event {since}: give an event from 0 to {until}.")
        only = select(instrument, quantity)
        return self._warned(until, only).changes(since, only)

    def aggregate(
        self,
        every: str,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        timezone: str = "UTC",
        include_suspect: bool = False,
        level: float = 0.95,
        as_of: int | None = None,
        stamp: str = "start",
        min_count: int = 1,
        site: str | None = None,
        via: str | None = None,
        completeness: float | None = None,
        allow: Names = None,
        average: str | None = None,
        reading_stamp: str | None = None,
        step: str | None = None,
        max_gap: str | None = None,
    ) -> pd.DataFrame:
        """Each channel's mean for each period, whose "start" or "end" (`stamp`) is `timestamp`.

        `count` readings are in the mean, which is null if they are fewer than `min_count`, or if
        its `capture` is below `completeness`. `left_out` counts the others. `as_of` takes the
        readings as they stood just after that event. The other keywords are the options of
        `trueup aggregate`. Its advice is in the table's `attrs["notices"]`, and a mean that looks
        to be of the wrong kind gives a warning.
        """
        periods = Periods(every, find_zone(timezone))
        only = select(instrument, quantity, start, end, site)
        usable = via, completeness, min_count, allow, include_suspect
        asked = MeanOptions(stamp, *usable, average, reading_stamp, step, max_gap)
        means = Means(
            self._warned(as_of, only), periods, only, asked, load_settings(self.path), level
        )
        table = pa.concat_tables([means.schema.empty_table(), *means.batches()]).to_pandas()
        table["timestamp"] = table["timestamp"].dt.tz_convert(periods.zone)
        for warning in means.warnings():
            warnings.warn(warning, stacklevel=2)
        table.attrs["notices"] = means.notices()
        order = ["site" if site else "instrument_id", "quantity", "timestamp"]
        return table.sort_values(order, ignore_index=True)

    def derive(
        self,
        formula: str,
        inputs: Mapping[str, str] | None = None,
        start: When = None,
        end: When = None,
        **options: Any,
    ) -> pd.DataFrame:
        """A formula's results, with the corrected table's columns. See `derivation`."""
        derivation = self.derivation(formula, inputs, start, end, **options)
        table = derivation.table()
        for notice in derivation.notices():
            warnings.warn(notice, stacklevel=2)
        return table

    def derivation(
        self,
        formula: str,
        inputs: Mapping[str, str] | None = None,
        start: When = None,
        end: When = None,
        *,
        lists: Names = None,
        by: Names = None,
        every: str | None = None,
        unit: str | None = None,
        timezone: str = "UTC",
        include_suspect: bool = False,
        level: float = 0.95,
        as_of: int | View | None = None,
    ) -> Derivation:
        """A formula such as "d = q - p", or one that trueup.toml names, over [start, end).

        `inputs` says what each name stands for, as `--input` does. Channels pair by equal times,
        `by` columns that name the sample, or as means over `every`. The result gives the `table()`,
        one row's `budget(row)`, and the rows' `covariance()`. `lists` limits the channels to some
        lists of samples, each given by its path, its name or its hash's start.
        """
        named = [] if "=" in formula else load_settings(self.path).derive
        asked = formulas.chosen(named, formula, inputs, by, every, unit)
        settings = load_settings(self.path) if asked.every else Settings()
        view = as_of if isinstance(as_of, View) else self.view(as_of)
        channels = self.state.names()
        span, zone = select(start=start, end=end), find_zone(timezone)
        ids = {name: find_input(self.storage, name).id for name in listed(lists)}
        return Derivation(view, channels, asked, span, ids, zone, include_suspect, level, settings)

    def covariance(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The covariance matrix of corrected readings, given as rows of `read` or of an export."""
        return error_sources.covariance(rows, self.registry)

    def qc(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        *,
        provenance: Provenance | None = None,
    ) -> Json:
        """Bring all the findings up to date with trueup.toml, and sum up these channels'."""
        only, who = select(instrument, quantity), provenance or Provenance()
        return dict(check(self.storage, only, who).json())

    def findings(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        as_of: int | None = None,
    ) -> pd.DataFrame:
        """The stretches that failed a quality test and touch [start, end), by channel and time."""
        self.check_channel(instrument, quantity)  # or a mistyped name would seem to have passed
        event = as_of and self.event_at(as_of)
        found = findings.table(self.storage, select(instrument, quantity, start, end), event)
        order = ("instrument_id", "quantity", "start", "reason")
        frame: pd.DataFrame = found.sort_by([(name, "ascending") for name in order]).to_pandas()
        return frame

    def _retest(self, who: Provenance) -> None:
        for fault in qc.keep_current(self.storage, who, faults_only=True):
            warnings.warn(fault, stacklevel=3)

    def quarantined(self) -> pd.DataFrame:
        """The rows set aside: `input`, `input_id`, `input_row`, `cause`, and `values` as JSON."""
        return self.quarantine.read()

    def status(self, site: str | None = None) -> list[ChannelStatus]:
        """Each channel that has a calibration or readings, from the ledger alone.

        `site` keeps those whose instruments stand or stood there.
        """
        return self.state.parsed(self.state.outline(self._settings(), site=site))

    def conditions(self) -> list[Condition]:
        """What is the matter with the store itself, the gravest first."""
        return self.state.now(self._settings()).conditions

    def _settings(self) -> Settings:
        try:
            return load_settings(self.path)
        except InputError as error:
            warnings.warn(
                f"The status takes no account of any tolerance or silence. {error}",
                stacklevel=3,
            )
            return Settings()

    def retire(
        self,
        instrument: str,
        reason: str,
        provenance: Provenance | None = None,
        *,
        withdraw: bool = False,
    ) -> bool:
        """Record that an instrument is out of use, or `withdraw` that. False if nothing changed."""
        who = (provenance or Provenance()).because(reason, "retire an instrument, or undo that")
        return retirement.retire(self.storage, instrument, who, withdraw)

    # Calibrations

    def calibrations(self, as_of: int | None = None) -> list[Calibration]:
        """Those in force, now or after event `as_of`, in order of publication."""
        return self.registry.in_force(as_of)

    def calibration(self, id: str) -> Calibration:
        """The calibration, in any state, with this id or the only id that starts so."""
        return self.registry.calibration(id)

    def standing(self, id: str) -> Published:
        """A calibration with its state, its gates' results and its "as found"."""
        return self.registry.standing(id)

    def held(self) -> list[Published]:
        """The calibrations that failed a gate and await a decision, oldest first."""
        return self.registry.held()

    def campaign(self, seq: int) -> pd.DataFrame | None:
        """The campaign that an event stored, checked against its hash; None if it stored none."""
        return self.journal.campaign(seq)

    def approve(self, id: str, reason: str, provenance: Provenance | None = None) -> Published:
        """Put a held calibration in force, from its own `valid_from`.

        If it was sent to replace another, that one is revoked.
        """
        return self.publisher.approve(id, reason, provenance or Provenance())

    def revoke(self, id: str, reason: str, provenance: Provenance | None = None) -> Published:
        """Withdraw a published or held calibration for good. Stored readings await `reprocess`."""
        return self.publisher.revoke(id, reason, provenance or Provenance())

    def import_calibrations(
        self,
        calibrations: Iterable[Calibration],
        source: Input | None = None,
        provenance: Provenance | None = None,
        judge: Judge | None = None,
    ) -> list[Published]:
        """Publish calibrations made elsewhere, which have no campaign in this store.

        One that fails a gate is held: those of trueup.toml, unless `judge` is given.
        """
        judge = judge or load_settings(self.path).judge
        return self.publisher.publish(calibrations, judge, provenance or Provenance(), source)

    def impact(self, subject: str) -> Json:
        """Every calibration, channel and stored reading that rests on `subject`, at any depth.

        That is a standard's name, or the id of a calibration or of one certificate.
        """
        with self.storage.reading() as db:
            return dict(impact(db, subject).json())

    # Standards

    def add_standard(
        self,
        name: str,
        u: float | str | None = None,
        *,
        reason: str,
        expanded: float | str | None = None,
        k: float | None = None,
        dof: float | None = None,
        unit: str | None = None,
        valid_from: When = None,
        valid_to: When = None,
        certificate: str | os.PathLike[str] | None = None,
        timezone: str | None = None,
        provenance: Provenance | None = None,
    ) -> Certificate:
        """Add a standard, or a later certificate of one. The same again changes nothing.

        Its standard uncertainty is `u`, or `expanded` / `k`, as 0.1, "0.5%" or "0.1 + 2%".
        `certificate` is the path of a file to keep. `timezone` is for times with no offset.
        """
        who = (provenance or Provenance()).because(reason, "add a standard")
        start, end = (
            None if when is None else pd.Timestamp(_time(when, option, timezone))
            for when, option in ((valid_from, "--valid-from"), (valid_to, "--valid-to"))
        )
        sizes = *standards.uncertainty(u, expanded, k), math.inf if dof is None else float(dof)
        standard = Standard(name, *sizes, unit_text(unit, "unit"), start, end)
        return standards.add(self.storage, standard, certificate, who)

    def standards(self, as_of: int | None = None) -> list[Certificate]:
        """Every certificate of every standard, withdrawn ones too, oldest first."""
        with self.storage.reading() as db:
            return standards.certificates(db, as_of=as_of)

    def standard(self, name: str, at: When = None) -> Standard:
        """The certificate that a campaign at this time, by default now, would take. For `fit`."""
        period = period_of_use(None, None if at is None else _time(at, "at"))
        return standards.Choice([standards.named(self.standards(), name)]).at(period)[0]

    def withdraw_standard(
        self, name: str, reason: str, provenance: Provenance | None = None
    ) -> list[Certificate]:
        """Withdraw for good all of a standard's certificates, or the one with this id."""
        who = (provenance or Provenance()).because(reason, "withdraw a standard")
        return standards.withdraw(self.storage, name, who)

    def certificate(self, name: str) -> bytes:
        """The file that was kept with a standard, or with the certificate that has this id."""
        return standards.file_of(self.storage, name)

    # Flags and sites. Each call returns the ids of the statements that it made.

    def flag(
        self,
        instrument: str,
        start: datetime | str,
        end: When = None,
        *,
        kind: str,
        reason: str,
        quantity: str | None = None,
        timezone: str | None = None,
        provenance: Provenance | None = None,
    ) -> list[str]:
        """Flag readings in [start, end) as "maintenance", "failed", "suspect" or "accepted".

        It holds for readings that arrive later too. With no `end`, it lasts until it is given one.
        """
        span = _time(start, "--start", timezone), _time(end, "--end", timezone) if end else None
        new = flags.statement(instrument, quantity, *span, kind, reason)
        who = (provenance or Provenance()).because(reason, "flag readings")
        return [each.id for each in flags.add(self.storage, [new], who)]

    def place(
        self,
        instrument: str,
        site: str,
        start: datetime | str,
        end: When = None,
        *,
        replaces: str | None = None,
        moved: bool = False,
        alongside: bool = False,
        latitude: float | None = None,
        longitude: float | None = None,
        elevation: float | None = None,
        timezone: str | None = None,
        provenance: Provenance | None = None,
    ) -> list[str]:
        """Record that an instrument stood at a site over [start, end). See `trueup place`."""
        span = _time(start, "--from", timezone), _time(end, "--until", timezone) if end else None
        where = {"latitude": latitude, "longitude": longitude, "elevation": elevation}
        new, who = sites.statement(instrument, site, *span, where), provenance or Provenance()
        made = sites.place(
            self.storage, new, who, replaces=replaces, moved=moved, alongside=alongside
        )
        return [each.id for each in made]

    def statements(
        self, kind: str, instrument: str | None = None, *, as_of: int | None = None
    ) -> list[Json]:
        """Those of the `kind` "flag" or "place", withdrawn ones too, oldest first."""
        with self.storage.reading() as db:
            return [
                each.json("instrument_id") for each in statements.read(db, kind, instrument, as_of)
            ]

    def withdraw(
        self, kind: str, ids: Names, reason: str, provenance: Provenance | None = None
    ) -> list[str]:
        """Take back statements of the `kind` "flag" or "place". Returns those that still stood."""
        who = (provenance or Provenance()).because(reason, f"withdraw a {kind}")
        return [each.id for each in statements.take_back(self.storage, kind, listed(ids), who)]

    # Putting readings right. The old versions stay in history/.

    def pending(self, instrument: str | None = None) -> Pending:
        """What waits for `reprocess`. No Parquet file is opened."""
        return self.state.pending(instrument)

    def reprocess(
        self,
        *,
        instrument: str | None = None,
        interpolate: bool | Callable[[Channel], bool] = False,
        dry_run: bool = False,
        provenance: Provenance | None = None,
    ) -> Json:
        """Correct again the readings whose calibration in force has changed, and sum that up.

        Interpolations between neighbouring calibrations are published first: for the channels
        with that setting in trueup.toml, or as `interpolate` says, for all or for those that it
        accepts. Each file is one event, so a run that was interrupted is finished by the next.
        """
        who = provenance or Provenance()
        plan = reprocess.plan(self.storage, self.registry, instrument, interpolate, who, dry_run)
        one = partial(reprocess.reprocess_file, self.storage, plan, plan.timeline(self.registry))
        files = tracked("Reprocessing", plan.files, len(plan.files))
        done = plan.merge(map(one, files))
        if not dry_run:
            self._retest(who)
        return dict(done.json())

    def retract(
        self,
        input: str | os.PathLike[str] | None,
        reason: str,
        provenance: Provenance | None = None,
        *,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        dry_run: bool = False,
    ) -> Json:
        """Withdraw the readings of an input, given by its path, its name or its hash's start.

        The keywords narrow that to a channel and to [start, end). With no input, the readings
        may have come from anywhere, and `instrument`, `start` and `end` are all required.
        """
        only, who = select(instrument, quantity, start, end), provenance or Provenance()
        done = retract.retract(self.storage, input, only, reason, who, dry_run)
        if done.event:
            self._retest(who)
        return dict(done.json())

    # Audit

    def explain(
        self,
        instrument: str,
        timestamp: datetime | str | None = None,
        quantity: str | None = None,
        reading_id: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        as_of: int | None = None,
        timezone: str | None = None,
    ) -> Json:
        """One reading's whole story, as JSON values, even if it has been withdrawn.

        A `timestamp` in text stands for its whole second, minute, hour or day, unless a reading
        is at that very instant. With a `reading_id`, or `labels` (other columns' values), it may
        be left out. `as_of` gives the version that stood just after that event.

        If no reading or several match, the `InputError` has the nearest as its `candidates`. A
        file or event that does not match its hash raises `MismatchError`.
        """
        time = end = None
        if timestamp is not None:
            text = timestamp if isinstance(timestamp, str) else timestamp.isoformat()
            time, end = parse_period(text, "timestamp", timezone)
            end = end if isinstance(timestamp, str) else None
        marks = {name: str(value) for name, value in (labels or {}).items()}
        as_of = None if as_of is None else self.event_at(as_of)
        wanted = search.Wanted(instrument, time, quantity, reading_id, end, marks, as_of)
        if as_of is None:
            self.storage.try_to_seal()
        return story.explain(self.storage, wanted)

    def log(
        self,
        instrument: str | None = None,
        quantity: str | None = None,
        start: When = None,
        end: When = None,
        *,
        kind: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[Json]:
        """The events made in [start, end), or the last `limit` of them, oldest first, as JSON."""
        since = None if start is None else _time(start, "start")
        until = None if end is None else _time(end, "end")
        kinds = [kind] if isinstance(kind, str) else kind or []
        return list(as_json(self.journal.log(instrument, quantity, since, until, kinds, limit)))

    def check_channel(self, instrument: str | None = None, quantity: str | None = None) -> None:
        """Refuse a name that the store has never heard of, with a list of those that it has."""
        with self.storage.reading() as db:
            check_channel(db, instrument, quantity)

    def events(self) -> Iterator[Event]:
        """The ledger, oldest event first."""
        return self.journal.events()

    def event(self, seq: int) -> Event:
        """The event with this number."""
        return self.journal.event(seq)

    def event_at(self, moment: datetime | str | int, timezone: str | None = None) -> int:
        """The event that `as_of` takes, from a past time, an event's number or its hash.

        Any may be text, as typed. A time gives the last event by then, and one written to the
        second includes that whole second. `timezone` is for a time with no offset.
        """
        return self.journal.event_at(moment, timezone)

    def head(self) -> tuple[int, str]:
        """The number and hash of the last event."""
        return self.storage.head()

    def verify(
        self, replay: bool = False, anchor: str | None = None, *, incremental: bool = False
    ) -> Verification:
        """Check the chain, the derived tables and every file; see the result's `ok` and `faults`.

        `replay` also recomputes every stored value. `anchor` is a head hash kept elsewhere, which
        must be in the chain. Nothing is repaired, and no event is added. The result is left in
        verified.json, unless the store was opened with `create=False`.

        `incremental` checks only what is new since that result, and a rotating share of the rest.
        """
        timeout, note = self.storage.ledger.timeout, self.storage.create
        return verification.verify(
            self.path,
            replay=replay,
            anchor=anchor,
            timeout=timeout,
            note=note,
            incremental=incremental,
        )

    def last_verification(self) -> Json | None:
        """The summary of the last verification, if there has been one."""
        return verification.last_run(self.storage.disk)


def _time(when: datetime | str, name: str, timezone: str | None = None) -> datetime:
    return parse_time(when if isinstance(when, str) else when.isoformat(), name, timezone)
