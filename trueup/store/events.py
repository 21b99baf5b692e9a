"""The ledger's events, as typed records. They are JSON only in the ledger and in `Event.body`."""

import getpass
import json
import re
import socket
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from functools import cache, cached_property
from typing import Any, Self, TypeVar

from trueup.errors import InputError
from trueup.summary import Json, as_json, optional

R = TypeVar("R")

#: What an event can be.
KINDS = (
    *("publish", "import", "interpolate", "approve", "revoke"),
    *("correct", "amend", "retract", "reprocess", "compact", "expire", "repair", "lose"),
    *("standard", "flag", "place", "retire", "withdraw", "qc"),
)


def storable(text: str) -> str:
    """`text` with escapes for what a database or a page cannot hold.

    That is NUL, and the surrogates that stand for the bytes of a name that is not UTF-8.
    """
    return re.sub("[\0\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


@cache
def _user_at_host() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    return f"{user}@{socket.gethostname()}"


@dataclass(frozen=True)
class Provenance:
    """Who made a change, why, and in which Prefect run."""

    who: str = field(default_factory=_user_at_host)
    why: str | None = None
    flow_run: str | None = None

    def because(self, reason: str | None, action: str) -> "Provenance":
        """This provenance with the reason for an action that needs one."""
        if not reason or not reason.strip():
            raise InputError(f"To {action}, say why with --reason. The ledger keeps it.")
        return replace(self, why=reason.strip())


@dataclass(frozen=True)
class Input:
    """The file or payload that rows came from."""

    name: str
    sha256: str
    #: How it was read. Each format has keys of its own.
    details: Json = field(default_factory=dict)
    #: In an event, when the store first heard of it, in microseconds since 1970.
    received: int | None = optional()

    @property
    def id(self) -> str:
        """The short form of the hash that each stored row carries."""
        return self.sha256[:16]


#: A file that was made by joining others is joined again while it has fewer rows than this.
JOINED_ROWS = 16_384
#: The fields of a `FileEntry` that grow with the number of channels. Events leave them to the file.
CONTENTS = ("channels", "spans", "whole", "ahead", "calibrations", "inputs", "columns")


@dataclass(frozen=True)
class FileEntry:
    """What is known of a file without opening it. Times are microseconds since 1970."""

    name: str
    folder: str
    sha256: str
    size: int
    row_count: int
    #: Of quarantined rows, the first and last number in their input.
    first_row: int | None = None
    last_row: int | None = None
    #: Of quarantined rows from several inputs, the commonest inputs' names and numbers of rows.
    senders: Sequence[tuple[str, int]] = ()
    #: Of quarantined rows, how many a damaged file kept out, for `repair` to take in.
    waiting: int | None = None
    # The rest describes corrected rows. Findings have only these two times.
    first_time: int | None = None
    last_time: int | None = None
    #: The stretches of time that hold the rows, if there are long gaps between them.
    periods: Sequence[Sequence[int]] = ()
    #: The first and last group of its channels: see `files.layout`. Format 1 has none.
    groups: Sequence[int] = ()
    #: The levels of the rows' intervals.
    levels: Sequence[float] = ()
    #: The oldest version of the rules that made one of the rows: see `correction.rules`.
    rules: int = 1
    #: What proves the rows once the file has been joined and deleted: see `files.digests`.
    digests: str | None = None
    #: If it was made by joining files, the earliest event that had written one of its rows.
    since: int | None = None
    #: Whether it is the new version of a file that the same event removes.
    rewritten: bool = False

    #: Instrument, quantity, flag, number of rows, last time.
    channels: Sequence[tuple[str, str, int, int, int]] = ()
    #: Instrument, quantity, calibration id or "", first time, last time, number of rows.
    spans: Sequence[tuple[str, str, str, int, int, int]] = ()
    #: For rows of several readings that are stored whole: instrument, number, readings' names.
    whole: Sequence[tuple[str, int, Sequence[str]]] = ()
    #: For channels with rows dated in the future: instrument, quantity, last time of the others.
    ahead: Sequence[tuple[str, str, int | None]] = ()
    calibrations: Sequence[str] = ()
    #: The ids of the rows' inputs, unless there are many.
    inputs: Sequence[str] = ()
    #: The fields of `ExtraColumns`.
    columns: Mapping[str, Sequence[str]] | None = None

    @property
    def joinable(self) -> bool:
        """Whether `compact` may yet move its rows into another file, and delete it."""
        return self.row_count < JOINED_ROWS if self.since else self.digests is not None

    def json(self, without: Collection[str] = ()) -> Json:
        """Its fields, less those that are at their defaults."""
        return {name: value for name, value in _filled(self).items() if name not in without}

    def contents(self) -> Json:
        """Those of its fields that its event leaves out."""
        return {name: value for name, value in _filled(self).items() if name in CONTENTS}

    @classmethod
    def of(cls, stored: Json) -> Self:
        return _record(cls, stored)


@dataclass(frozen=True)
class CalibrationEntry:
    """A calibration as its event lists it, which is also its row in the table `calibrations`."""

    id: str
    instrument_id: str
    quantity: str
    fingerprint: str
    valid_from: int | None
    valid_to: int | None
    unit: str | None
    line: str | None
    document: str
    state: str
    #: JSON text. An interpolation has none.
    gates: str | None
    as_found: str | None


@dataclass(frozen=True)
class Named:
    """A calibration's id and channel."""

    id: str
    instrument_id: str
    quantity: str


@dataclass(frozen=True)
class Statement:
    """What a person asserts of a subject over [start, end), in microseconds. None is no limit.

    Who asserted it, and why, is in its event.
    """

    #: Also the kind of the event that makes it, such as "standard".
    kind: str
    subject: str
    start: int | None
    end: int | None
    #: Each kind has keys of its own.
    content: Json
    #: Its event's number and its position there, as "12.0". Empty until it is on the ledger.
    id: str = ""


@dataclass(frozen=True)
class Counts:
    """What became of an event's rows. Each kind of event has only some of these."""

    rows: int | None = None
    corrected: int | None = None
    duplicates: int | None = None
    quarantined: int | None = None
    conflicts: int | None = None
    filled: int | None = None
    amended: int | None = None
    reprocessed: int | None = None
    retracted: int | None = None
    tested: int | None = None


@dataclass(frozen=True)
class Quality:
    """What the findings are of, once a run of the quality tests has brought them up to date."""

    #: They are those of the readings as they stood just after this event.
    through: int
    #: The event that holds the thresholds.
    thresholds_in: int
    #: In that event, the `[[channel]]` blocks that have tests: their patterns, and `qc`.
    thresholds: Sequence[Json] | None = None
    #: That of the tests themselves: see `thresholds.VERSION`.
    version: int = 1


@dataclass(frozen=True)
class Selection:
    """Readings by channel, and by time in microseconds in [start, end). None means any."""

    instrument: str | None = None
    quantity: str | None = None
    start: int | None = None
    end: int | None = None
    #: The instruments that stood there, while they did. Only a `View` knows which those are.
    site: str | None = None

    @property
    def last(self) -> int | None:
        """The last time that is included."""
        return None if self.end is None else self.end - 1


#: The fields of `Facts` that hold one record, and those that list records.
_SINGLE: dict[str, type] = {"counts": Counts, "selection": Selection, "quality": Quality}
_LISTS: dict[str, type] = {
    "published": CalibrationEntry,
    "approved": Named,
    "revoked": Named,
    "stated": Statement,
    "withdrawn": Statement,
}


@dataclass(frozen=True)
class Facts:
    """An event's body. Whoever makes a change gives the first few, and `Change` adds the rest."""

    counts: Counts | None = None
    #: The level of the intervals that the event computed.
    level: float | None = None
    #: The new calibrations, held ones included.
    published: Sequence[CalibrationEntry] = ()
    #: By the id of a new calibration, the one that is to be revoked once it is in force.
    replaces: Mapping[str, str] | None = None
    #: By the id of a new calibration, those of the standards and calibrations that it rests on.
    rests_on: Mapping[str, Sequence[str]] | None = None
    approved: Sequence[Named] = ()
    revoked: Sequence[Named] = ()
    stated: Sequence[Statement] = ()
    withdrawn: Sequence[Statement] = ()
    #: What a retraction was limited to.
    selection: Selection | None = None
    quality: Quality | None = None
    input: Input | None = None
    #: How many live commits a seal stands for, if more than one. Its `input` then sums theirs up.
    sealed: int | None = None
    #: Files that are deleted, because the added ones hold their rows, or hold their very bytes.
    joined: Sequence[str] = ()
    packed: Sequence[str] = ()
    #: Files that the store no longer has: past their `retention`, or beyond repair.
    expired: Sequence[str] = ()
    lost: Sequence[str] = ()
    #: Files that were put back, and quarantine files whose waiting rows have been taken in.
    restored: Sequence[str] = ()
    readmitted: Sequence[str] = ()

    who: str = ""
    why: str | None = None
    flow_run: str | None = None
    software: str = ""
    added: Sequence[FileEntry] = ()
    #: Files that move to history/.
    removed: Sequence[str] = ()

    def body(self) -> Json:
        """As the ledger keeps them. Free text is made storable, whatever it held."""
        return _filled(self) | {
            **{name: _plain(getattr(self, name)) for name in ("who", "why", "flow_run")},
            **{name: _filled(own) for name in _SINGLE if (own := getattr(self, name))},
            **{name: list(map(vars, own)) for name in _LISTS if (own := getattr(self, name)) != ()},
            **({"input": _plain(as_json(self.input))} if self.input else {}),
            "added": [each.json(without=CONTENTS) for each in self.added],
        }

    @classmethod
    def of(cls, body: Json) -> Self:
        """Read what `body` wrote. Keys that only a later release knows are passed over."""
        single: dict[str, type] = {**_SINGLE, "input": Input}
        return _record(
            cls,
            body
            | {name: _record(kind, body[name]) for name, kind in single.items() if name in body}
            | {n: [_record(k, each) for each in body[n]] for n, k in _LISTS.items() if n in body}
            | {"added": list(map(FileEntry.of, body["added"]))},
        )


@dataclass(frozen=True)
class Event:
    """One link of the ledger's chain. `time` is in UTC, and `body` is its `facts` as JSON."""

    seq: int
    time: datetime
    kind: str
    body: Json
    previous: str
    hash: str

    @cached_property
    def facts(self) -> Facts:
        return Facts.of(self.body)

    def entry(self, name: str) -> FileEntry:
        """What this event says of a file that it added."""
        return next(each for each in self.facts.added if each.name == name)

    def added_to(self, folder: str) -> list[FileEntry]:
        """The files that this event added to a folder, in order."""
        return [each for each in self.facts.added if each.folder == folder]


@dataclass(frozen=True)
class Arrival:
    """What a live commit's own event would have said. Each of its rows keeps it, as `receipt`."""

    input: Input
    who: str
    flow_run: str | None

    def text(self) -> str:
        return json.dumps(_plain(as_json(self)), separators=(",", ":"))

    @classmethod
    def of(cls, text: str) -> Self:
        stored = json.loads(text)
        return _record(cls, stored | {"input": _record(Input, stored["input"])})


@cache
def _defaults(kind: type) -> dict[str, object]:
    return {each.name: each.default for each in fields(kind)}


def _filled(record: Any) -> Json:
    """A record's fields, less those that are at their defaults."""
    defaults = _defaults(record.__class__)
    return {name: value for name, value in vars(record).items() if value != defaults[name]}


def _record(kind: type[R], stored: Json) -> R:
    known = _defaults(kind)  # type: ignore[arg-type]
    return kind(**{name: value for name, value in stored.items() if name in known})


def _plain(value: Any) -> Any:
    """Free-form facts as JSON values; paths, times and NaN among them are kept as text."""

    def clean(part: Any) -> Any:
        if isinstance(part, dict):
            return {storable(key): clean(each) for key, each in part.items()}
        if isinstance(part, list):
            return [clean(each) for each in part]
        return storable(part) if isinstance(part, str) else part

    return clean(json.loads(json.dumps(value, default=str), parse_constant=str))
