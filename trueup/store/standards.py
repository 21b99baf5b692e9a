"""The store's standards. Each certificate is a statement, whose subject is the standard's name."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import sqlalchemy as sa

from trueup.correction.canonical import filled, plain
from trueup.correction.standard import Period, Standard
from trueup.errors import InputError
from trueup.methods.scatter import Stated
from trueup.options import Names, listed
from trueup.store import statements
from trueup.store.events import Provenance, Statement
from trueup.store.journal import Stamp, some
from trueup.store.ledger.tables import from_micros, to_micros
from trueup.store.storage import Storage
from trueup.summary import Json, as_json

KIND = "standard"
#: As `--standard`, this overrides a setting with no standard at all.
NONE = "none"
_LONGEST_NAME, _LARGEST_FILE = 256, 50_000_000
_ALWAYS = pd.Timestamp.min.tz_localize(UTC)


@dataclass(frozen=True)
class Certificate:
    """One certificate of a standard, as the store holds it."""

    standard: Standard
    record: statements.Recorded
    #: Whether the call that returned it has just added or withdrawn it.
    new: bool = False

    @property
    def withdrawn(self) -> Stamp | None:
        return self.record.withdrawn

    @property
    def state(self) -> str:
        """As of now: "valid", "expired", "not yet valid" or "withdrawn"."""
        own, now = self.standard, datetime.now(UTC)
        if self.withdrawn:
            return "withdrawn"
        if own.valid_to is not None and own.valid_to <= now:
            return "expired"
        return "valid" if own.covers(now) else "not yet valid"

    def json(self) -> Json:
        own, stamps = self.standard, {"added": self.record.made, "withdrawn": self.withdrawn}
        return dict(plain({"id": own.id, **own.document(), "state": self.state} | as_json(stamps)))


def certificates(
    db: sa.Connection, name: str | None = None, as_of: int | None = None
) -> list[Certificate]:
    """The certificates in any state, oldest first."""
    records = statements.read(db, KIND, name, as_of)
    return [Certificate(_standard(each.statement), each) for each in records]


def named(every: Sequence[Certificate], name: str) -> list[Certificate]:
    """The certificates of the standard with this name, or else the one with this id."""
    if found := matching(every, name):
        return found
    known = some({each.standard.name for each in every}, name)
    raise InputError(
        f"The store has no standard {name!r}. It has: {known}. `trueup standard add` adds one."
    )


def matching(every: Sequence[Certificate], name: str) -> list[Certificate]:
    """`named`, but empty if there is none. Six characters of an id will do."""
    if found := [each for each in every if each.standard.name == name]:
        return found
    found = [each for each in every if len(name) >= 6 and each.standard.id.startswith(name)]
    if len(found) > 1:
        raise InputError(f"Several certificates' ids start with {name!r}. Give more of it.")
    return found


@dataclass(frozen=True)
class Choice:
    """The certificates of each standard that a calibration is to be made against."""

    by_name: Sequence[Sequence[Certificate]]

    @classmethod
    def of(cls, every: Sequence[Certificate], names: Names) -> "Choice":
        """Refuses a name that is unknown, or that has no certificate left."""
        asked = list(dict.fromkeys(listed(names)))
        found = [] if asked == [NONE] else [named(every, name) for name in asked]
        for own in found:
            if all(each.withdrawn for each in own):
                raise _refusal(own[-1])
        if len({own[0].standard.name for own in found}) < len(found):
            raise InputError(f"--standard {', '.join(asked)}: that names one standard twice.")
        return cls(found)

    def at(self, period: Period) -> list[Standard]:
        """Each standard's certificate for the middle of a campaign."""
        return [_at(own, period[0] + (period[1] - period[0]) / 2) for own in self.by_name]


def _at(own: Sequence[Certificate], time: datetime) -> Standard:
    """The valid one that started last. Else the last to expire, or else the first to start."""
    latest_first = sorted(own, key=lambda each: each.standard.valid_from or _ALWAYS)[::-1]
    standing = [each.standard for each in latest_first if not each.withdrawn]
    if valid := [each for each in standing if each.covers(time)]:
        return valid[0]
    if withdrawn := [each for each in latest_first if each.standard.covers(time) or not standing]:
        raise _refusal(withdrawn[0])
    expired = {end: each for each in standing[::-1] if (end := each.valid_to) and end <= time}
    return expired[max(expired)] if expired else standing[-1]


def _refusal(certificate: Certificate) -> InputError:
    return InputError(
        f"Nothing can be calibrated against it: {withdrawal(certificate)}. Add a new certificate "
        "with `trueup standard add`, or name another standard."
    )


def withdrawal(certificate: Certificate) -> str:
    """In words, when and why it was withdrawn."""
    assert certificate.withdrawn is not None
    own, stamp = certificate.standard, certificate.withdrawn
    return f"standard {own.name!r} ({own.id}) was withdrawn in event {stamp.event} ({stamp.why})"


def uncertainty(
    u: float | str | None, expanded: float | str | None, k: float | None
) -> tuple[float, float]:
    """A certificate's standard uncertainty, as a constant and a share of the value."""
    if (u is None) == (expanded is None):
        raise InputError(
            "Give the standard's uncertainty once: a standard uncertainty with --u, or an "
            "expanded one with --expanded and --k."
        )
    if (k is None) != (expanded is None):
        raise InputError("--expanded and --k go together. The certificate states k; it is often 2.")
    if k is not None and not 0 < k < math.inf:
        raise InputError(f"--k is {k}. Give the certificate's coverage factor, a number above 0.")
    option, text = ("--u", u) if expanded is None else ("--expanded", expanded)
    stated = Stated.parse(str(text), option)
    return stated.constant / (k or 1), stated.relative / (k or 1)


def add(
    storage: Storage, standard: Standard, path: str | os.PathLike[str] | None, who: Provenance
) -> Certificate:
    """Record a certificate, with the file at `path`. One that is there already changes nothing."""
    _check(standard)
    file = None if path is None else _read(Path(path))
    if file:
        standard = replace(standard, certificate_sha256=hashlib.sha256(file[1]).hexdigest())

    def stored(db: sa.Connection) -> Certificate | None:
        own = certificates(db, standard.name)
        return next((each for each in own if each.standard.id == standard.id), None)

    with storage.change() as change:
        if (old := stored(change.db)) is None:
            statements.make(change, [_statement(standard)], who, file)
        elif old.withdrawn:
            # To take it back would lift the doubt from all that rests on it.
            raise InputError(
                f"This very certificate is there: {withdrawal(old)}, which is final. To add a new "
                "one with the same figures, give its own --valid-from or --certificate."
            )
        found = stored(change.db)
    assert found is not None
    return replace(found, new=old is None)


def withdraw(storage: Storage, name: str, who: Provenance) -> list[Certificate]:
    """Withdraw every certificate of a standard, or the one with this id."""
    with storage.change() as change:
        before = named(certificates(change.db), name)
        if standing := [each.record.statement for each in before if not each.withdrawn]:
            statements.withdraw(change, standing, who)
        after = named(certificates(change.db), name)
    return [replace(now, new=not old.withdrawn) for old, now in zip(before, after, strict=True)]


def file_of(storage: Storage, name: str) -> bytes:
    """The certificate's file, of a standard that has one, or of the certificate with this id."""
    with storage.reading() as db:
        own = [each.standard for each in named(certificates(db), name)]
    ids = {each.certificate_sha256: each.id for each in own if each.certificate_sha256}
    if not ids:
        raise InputError(f"Standard {name!r} was added without --certificate, and so has no file.")
    if len(ids) > 1:
        raise InputError(
            f"Standard {name!r} has several certificates' files. In place of its name, give one of "
            f"{', '.join(ids.values())}: `trueup standard list` has their dates."
        )
    return statements.attachment(storage, *ids)


def _check(standard: Standard) -> None:
    name, start, end = standard.name, standard.valid_from, standard.valid_to
    if not (0 < len(name) <= _LONGEST_NAME and name.isprintable() and name == name.strip()):
        raise InputError(
            f"{name[:80]!r} cannot be a standard's name. Give 1 to {_LONGEST_NAME} printable "
            "characters, with no space at either end."
        )
    if name == NONE:
        raise InputError(f"--standard {NONE} means no standard. Give this one another name.")
    if start is not None and end is not None and end <= start:
        raise InputError(f"--valid-to ({end}) must be after --valid-from ({start}).")


def _read(path: Path) -> tuple[str, bytes]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"--certificate {path} cannot be read: {error.strerror}.") from None
    if not 0 < len(content) <= _LARGEST_FILE:
        raise InputError(f"--certificate {path} is {'over 50 MB' if content else 'empty'}.")
    return path.name, content


def _statement(standard: Standard) -> Statement:
    content = filled(standard.document())
    ends = (content.pop(name, None) for name in ("valid_from", "valid_to"))
    start, end = (None if each is None else to_micros(each) for each in ends)
    return Statement(KIND, content.pop("name"), start, end, plain(content))


def _standard(statement: Statement) -> Standard:
    ends = (statement.start, statement.end)
    start, end = (None if each is None else pd.Timestamp(from_micros(each)) for each in ends)
    content: Json = statement.content | {"dof": float(statement.content["dof"])}
    return Standard(statement.subject, valid_from=start, valid_to=end, **content)
