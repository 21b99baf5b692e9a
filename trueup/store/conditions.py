"""The conditions that a channel or the store can have, each in words: its cause and its remedy."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from trueup.correction.calibration import Calibration
from trueup.errors import StoreError
from trueup.store import verification
from trueup.store.damage import Damage
from trueup.store.doubt import Doubt
from trueup.store.events import Statement, storable
from trueup.store.files.disk import Disk
from trueup.store.findings import Flagged
from trueup.store.ledger.tables import from_micros
from trueup.store.quarantine import Recent
from trueup.store.space import Space
from trueup.summary import optional

#: What can be the matter with a channel, the gravest first.
OF_CHANNELS = (
    *("in doubt", "silent", "overdue", "waiting for reprocess", "held", "uncalibrated"),
    *("out of service", "failing tests", "due soon", "flagged"),
)
#: Those that a retired channel can still have, since they are about its stored values.
LASTING = ("in doubt", "waiting for reprocess", "held")
#: What can be the matter with the store, the gravest first.
OF_THE_STORE = ("damaged", "failed verify", "low disk", "refused file", "quarantined rows")
#: Beside a file that an inbox refused, in its folder failed/.
CAUSE_SUFFIX = ".cause.txt"
_LONGEST_CAUSE = 1000


@dataclass(frozen=True)
class Condition:
    """Something that is the matter, and what to do about it. Both are whole sentences."""

    name: str
    cause: str
    remedy: str
    #: For a condition that the store has once for each of several files, which file.
    file: str | None = optional()


def in_doubt(doubts: Sequence[Doubt]) -> Condition:
    cause = " ".join(f"Calibration {each.id} is in doubt: {each.cause}." for each in doubts)
    return Condition("in doubt", cause, " ".join(dict.fromkeys(each.remedy for each in doubts)))


def silent(last: datetime, step: float | None) -> Condition:
    """`step` is the usual one in microseconds, or None if the setting `silence` decided."""
    usual = f"one usually comes every {_duration(step)}" if step else "`silence` allows less"
    return Condition(
        "silent",
        f"There has been no reading since {_time(last)}, and {usual}.",
        "Check the instrument and its feed. If it is out of use, run "
        "`trueup retire INSTRUMENT --reason TEXT`. If its readings come seldom or "
        "in batches, set `silence` for it in trueup.toml.",
    )


def due(calibration: Calibration, when: datetime, is_past: bool) -> Condition:
    own = calibration.parents[0] if calibration.parents else calibration
    what = "expired" if is_past else "expires"
    if when != own.valid_to:
        what = f"may {'have drifted' if is_past else 'drift'} past its tolerance"
    return Condition(
        "overdue" if is_past else "due soon",
        f"Calibration {own.id} {what} at {_time(when)}.",
        "Run a new campaign, and `trueup calibrate` it.",
    )


def waiting(at_most: int, revoked: Sequence[str]) -> Condition:
    cause = f"The calibration in force has changed for at most {_count(at_most, 'stored reading')}."
    if revoked:
        cause = f"Stored values come from the revoked calibration {' and '.join(revoked)}. {cause}"
    remedy = "Run `trueup reprocess`. Its --dry-run gives the exact number."
    return Condition("waiting for reprocess", cause, remedy)


def held(ids: Sequence[str]) -> Condition:
    return Condition(
        "held",
        f"A gate holds calibration {' and '.join(ids)}.",
        f"Release it with `trueup approve {ids[0] if len(ids) == 1 else 'ID'} --reason TEXT`, or "
        "revoke it.",
    )


UNCALIBRATED = Condition(
    "uncalibrated",
    "No calibration is in force, so new readings get no value.",
    "Run `trueup calibrate` or `trueup import`, then `trueup reprocess`.",
)


def failing(tests: Sequence[Flagged], days: int) -> Condition:
    told = ", ".join(f"{each.test} flagged {_count(each.readings, 'reading')}" for each in tests)
    last = _time(from_micros(max(each.last for each in tests)))
    return Condition(
        "failing tests",
        f"In the last {days} days {told}; the last at {last}.",
        "Check the instrument. Then `trueup flag` those readings as failed or accepted, or "
        "widen the thresholds under [channel.qc].",
    )


def out_of_service(flags: Sequence[Statement]) -> Condition:
    told = (f"as {each.content['as']} (flag {each.id}: {each.content['reason']})" for each in flags)
    return Condition(
        "out of service",
        f"A person has flagged its present readings {' and '.join(told)}.",
        "Once it is back, give `trueup flag` the same flag with --end, or --withdraw it.",
    )


def flagged(not_good: int, readings: int) -> Condition:
    return Condition(
        "flagged",
        f"Its calibrations flagged {not_good:,} of {_count(readings, 'stored reading')}.",
        "`trueup export` gives each one's reasons.",
    )


def of_store(
    disk: Disk, space: Space, damaged: Sequence[Damage], quarantine: Recent
) -> Iterator[Condition]:
    """The store's own conditions, in the order of `OF_THE_STORE`."""
    for each in damaged:
        cause = f"{each.cause.rstrip('.')} (found at {each.since})."
        yield Condition("damaged", cause, "Run `trueup repair --from BACKUP`.", file=each.file)
    if failure := _failed_verify(disk):
        remedy = "Run `trueup verify`, which lists every fault. Put them right, and run it again."
        yield Condition("failed verify", failure, remedy)
    if space.warning:
        remedy = "Free some space, or set `retention` under [store] and run `trueup compact`."
        yield Condition("low disk", space.warning, remedy)
    for inbox in ("inbox/campaigns", "inbox/readings"):
        yield from _refused(disk.root, inbox)
    if quarantine.rows:
        cause = f"The last {quarantine.hours} h set aside {_count(quarantine.rows, 'row')}."
        for own in quarantine.inputs:
            cause += f" {own.rows:,} from {own.input}, the last at {_time(own.last)}"
            cause += f"{f', kept in {own.file}' if own.file else ''}."
            cause += f" Commonest cause: {own.cause.rstrip('.')}."
        yield Condition("quarantined rows", cause, "Put them right, and send them again.")


def _failed_verify(disk: Disk) -> str | None:
    try:
        if (last := verification.last_run(disk)) is None or last["ok"]:
            return None
        first, when = last["faults"][0], _time(datetime.fromisoformat(last["time"]))
        return (
            f"The verification at {when} found {_count(len(last['faults']), 'fault')}. The first "
            f"is {first['subject']}: {first['message'].rstrip('.')}."
        )
    except (StoreError, LookupError, TypeError, ValueError):
        return f"Its result, {verification.LAST_RUN}, cannot be read."


def _refused(folder: Path, inbox: str) -> Iterator[Condition]:
    """The files that have a cause in failed/, and are beside it or were left in the inbox."""
    for note in sorted((folder / inbox / "failed").glob(f"*{CAUSE_SUFFIX}")):
        name = note.name.removesuffix(CAUSE_SUFFIX)
        with suppress(OSError):  # someone is clearing the folder
            for place, remedy in (
                (f"{inbox}/failed", f"Put it right and move it to {inbox}/, or delete it."),
                (inbox, "Put it right where it is, or take it away."),
            ):
                if (folder / place / name).is_file():
                    text = note.read_text(encoding="utf-8", errors="replace")[:_LONGEST_CAUSE]
                    file = storable(f"{place}/{name}")
                    cause = f"{' '.join(text.split()).rstrip('.')}. The file is {file}."
                    yield Condition("refused file", cause, remedy, file=file)
                    break


def _time(when: datetime) -> str:
    return f"{when.isoformat()[:19]}Z"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _duration(micros: float) -> str:
    units = (("d", 86_400e6), ("h", 3600e6), ("min", 60e6), ("s", 1e6))
    name, size = next((unit for unit in units if micros >= unit[1]), units[-1])
    return f"{micros / size:.3g} {name}"
