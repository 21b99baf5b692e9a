"""What `trueup qc` does and tells: a run of the quality tests, and the findings by channel."""

from dataclasses import dataclass

from trueup.correction.flags import FAIL, SUSPECT
from trueup.settings.file import load_settings
from trueup.store import findings, series
from trueup.store.blind_spots import blind_spots
from trueup.store.changes.qc import update
from trueup.store.events import Provenance, Selection
from trueup.store.journal import check_channel
from trueup.store.ledger.tables import from_micros
from trueup.store.storage import Storage
from trueup.store.thresholds import Thresholds
from trueup.summary import Summary


@dataclass(frozen=True)
class OfTest:
    """How many of a channel's readings a test flags, in how many findings, and the last's time."""

    test: str
    suspect: int
    failed: int
    findings: int
    last: str | None


@dataclass(frozen=True)
class OfChannel:
    """A channel that has tests, and its number of readings."""

    instrument_id: str
    quantity: str
    readings: int
    tests: list[OfTest]


@dataclass(frozen=True)
class Checked(Summary):
    """How many readings a run `tested`, its event if it made one, and all the findings."""

    tested: int
    event: int | None
    channels: list[OfChannel]
    notices: list[str]
    flow_run: str | None


def check(storage: Storage, only: Selection | None, who: Provenance) -> Checked:
    """`update` by trueup.toml, and sum up the findings of a selection if there is one."""
    wanted = Thresholds(load_settings(storage.path).channel)
    if only:
        with storage.reading() as db:
            check_channel(db, only.instrument, only.quantity)
    done, channels, notices = update(storage, wanted, who), [], []
    if only:
        with storage.reading() as db:
            lengths = series.lengths(db, only)
        found = findings.by_test(findings.table(storage, only))
        notices = blind_spots(storage, wanted, lengths, found)
        for channel, readings in sorted(lengths.items()):
            if tests := wanted.of(channel):
                own = [_of_test(name, found.get(channel, [])) for name in tests.names]
                channels.append(OfChannel(*channel, readings, own))
    return Checked(done.readings, done.event, channels, notices, who.flow_run)


def _of_test(name: str, flagged: list[findings.Flagged]) -> OfTest:
    own = [each for each in flagged if each.test == name]
    readings = (sum(e.readings for e in own if e.flag == flag) for flag in (SUSPECT, FAIL))
    last = from_micros(max(each.last for each in own)).isoformat() if own else None
    return OfTest(name, next(readings), next(readings), sum(e.findings for e in own), last)
