"""The scheduled jobs: when the service looks for work, and how it tells that there is some."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from trueup.flows.reminders import due_reminders
from trueup.jobs import inbox, recalibrate, reprocess
from trueup.settings.file import Settings
from trueup.settings.sections import parse_schedule
from trueup.store import Store
from trueup.store.changes import compact, qc
from trueup.store.rows import Moment
from trueup.store.thresholds import Thresholds
from trueup.store.untested import untested
from trueup.summary import Json
from trueup.times import find_zone

# Fixed, so that a service restarted often still reaches the end of a long interval.
_ANCHOR = datetime(2020, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class ScheduledJob:
    """The flow `trueup.flows.NAME.NAME`, on the schedule `NAME` of [service]."""

    name: str
    #: Whether to start a run. It is called beside the feeds, so it must be cheap. Where only a
    #: run can tell, it gives what the run depends on, and one run is completed for each value.
    work: Callable[[Path, Settings], object] = lambda folder, settings: True
    #: Whether the schedule applies at all.
    enabled: Callable[[Settings], bool] = lambda settings: True
    #: The parameters of every run, besides the store.
    parameters: Callable[[Settings], Json] = lambda settings: {}
    #: Further parameters of the runs that the service starts, but not of those started by hand.
    when_scheduled: Json = field(default_factory=dict)

    def schedule(self, settings: Settings) -> str:
        """An interval, a time of day, or ``off``."""
        return getattr(settings.service, self.name) if self.enabled(settings) else "off"

    def describe(self, settings: Settings) -> str:
        if (when := self.schedule(settings)) == "off":
            return "not scheduled"
        text = f"daily at {when} {settings.timezone or 'UTC'}" if ":" in when else f"every {when}"
        return text if self.work is ScheduledJob.work else f"{text}, if there is work"

    def period(self, settings: Settings, now: datetime) -> int | None:
        """A number that changes each time that the schedule comes round."""
        if (when := parse_schedule(self.schedule(settings))) is None:
            return None
        if isinstance(when, timedelta):
            return (now - _ANCHOR) // when
        zone = find_zone(settings.timezone or "UTC")
        today = now.astimezone(zone).date()
        return today.toordinal() - (
            now.timestamp() < datetime.combine(today, when, zone).timestamp()
        )


def _to_recalibrate(folder: Path, settings: Settings) -> object:
    """A campaign or an announcement; else all that decides whether the rest has anything to do."""
    settle = recalibrate.Recalibrate.settle
    if any(inbox.at_rest(path, settle) for path in inbox.arrivals(folder)):
        return True
    if due_reminders(folder, recalibrate.review(folder, settings)):
        return True
    outdated = settings.reprocess and _to_reprocess(folder, settings)
    paths = [folder / Path(b.colocation).expanduser() for b in settings.channel if b.colocation]
    if not paths:
        return outdated
    with Store(folder, create=False) as store:
        revoked = [each.id for each in store.registry.listings() if each.state == "revoked"]
    return [inbox.at_rest(path, settle) for path in paths], revoked, settings, outdated


def _to_reprocess(folder: Path, settings: Settings) -> object:
    """The ledger's head, if anything is out of date: some rows stay so until the store changes."""
    plan = reprocess.find_outdated(reprocess.Reprocess(folder, dry_run=True))
    return plan.as_of if plan.files or plan.interpolations else False


def _to_test(folder: Path, settings: Settings) -> object:
    """Readings in the tail wait for their seal."""
    with Store(folder, create=False) as store:
        sealed = Moment(store.head()[0])
        return qc.is_due(untested(store.storage, Thresholds(settings.channel), sealed))


def _to_compact(folder: Path, settings: Settings) -> object:
    with Store(folder, create=False) as store:
        return compact.is_due(store.storage, settings.store.retention_period)


def _to_back_up(folder: Path, settings: Settings) -> object:
    """The ledger's head, so that a store with nothing new is not backed up again."""
    with Store(folder, create=False) as store:
        return settings.service.backup_to and (store.head(), settings)


JOBS = (
    ScheduledJob("recalibrate", _to_recalibrate),
    ScheduledJob(
        "reprocess",
        _to_reprocess,
        enabled=lambda settings: settings.reprocess,
        when_scheduled={"if_enabled": True},
    ),
    ScheduledJob("qc", _to_test, when_scheduled={"summary": False}),
    ScheduledJob("compact", _to_compact),
    ScheduledJob("verify", when_scheduled={"incremental": True}),
    ScheduledJob("backup", _to_back_up, enabled=lambda settings: bool(settings.service.backup_to)),
)
