"""One reading's whole story, as JSON values."""

from collections.abc import Sequence
from datetime import datetime

import pyarrow as pa
import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import plain
from trueup.correction.extrapolation import extrapolations
from trueup.correction.rules import RULES
from trueup.correction.timeline import Timeline
from trueup.correction.trust import in_words
from trueup.errors import InputError, MismatchError, StoreError
from trueup.store import flags, sites, statements
from trueup.store.doubt import Doubts
from trueup.store.events import Arrival, Event, Selection
from trueup.store.explanation import arithmetic, search
from trueup.store.explanation.evidence import Evidence, path_of
from trueup.store.journal import Stamp, described, input_of
from trueup.store.ledger import chain
from trueup.store.ledger.tables import calibrations, from_micros, inputs, may_cover
from trueup.store.marks import Marks, detection_limit, stretches
from trueup.store.registry import traced
from trueup.store.shelf import afresh
from trueup.store.storage import Storage
from trueup.store.verification import replay
from trueup.summary import Json, as_json


@afresh
def explain(storage: Storage, wanted: search.Wanted) -> Json:
    """See `Store.explain`."""
    with storage.reading() as db:
        return _explain(storage, Evidence(db, storage.shelf), wanted)


def _explain(storage: Storage, evidence: Evidence, wanted: search.Wanted) -> Json:
    head = chain.head(evidence.db)[0]
    reading = search.find(evidence, wanted)
    versions, time = search.versions(evidence, reading), from_micros(reading.time)
    channel = _Channel(evidence, reading.instrument, reading.quantity)
    only = Selection(reading.instrument, reading.quantity, reading.time, reading.time + 1)
    as_of = head if wanted.as_of is None else wanted.as_of
    covering = stretches(storage, only, as_of)
    told: list[Json] = []
    for version in versions:
        own = _version(evidence, channel, version, told, covering)
        told.append(own | {"revoked": channel.revocations(own["row"]["calibration_id"])})
    n = sum(each.first <= as_of for each in versions)
    shown, row, later = versions[n - 1], told[n - 1]["row"], told[n:]
    used = channel.calibration(row["calibration_id"]) if row["calibration_id"] else None
    due = channel.timeline(head).in_force(*channel.key, time)
    level = _level(evidence, shown, used)
    status = "current" if shown.until is None else "withdrawn"
    if later and versions[n].first == shown.until:
        status = "superseded"

    notices = [
        f"Calibration {each['id']}, which gave this value, has since been revoked: event "
        f"{each['event']} by {each['who']} ({each['why']})."
        for each in told[n - 1]["revoked"]
    ]
    if doubt := used and Doubts(evidence.db, [used]).of(used):
        notices.append(str(doubt))
    if outdated := shown.until is None and due != used:
        notices.append(
            f"This value is out of date: {f'calibration {due.id}' if due else 'no calibration'} "
            "is now in force for its time. `trueup reprocess` corrects it again."
        )
    known, rules = {used.id: used} if used else {}, evidence.entry(shown.file).rules
    wrong, mended = replay.differences(shown.row, known, level or 0.95, rules)
    if mended.any() and shown.until is None and not outdated:
        outdated = True
        notices.append(
            "This value is out of date: the rules of correcting have been mended since it was "
            "stored. `trueup reprocess` corrects it again."
        )
    if columns := sorted(set(wrong) - (set() if level else {"lower", "upper"})):
        notices.append(
            f"Recomputing this row gives another {', '.join(columns)}. "
            "Run `trueup verify --replay`."
        )
    budget = used and arithmetic.budget(used, shown.row, level)
    story = {
        **{name: row[name] for name in ("instrument_id", "quantity", "timestamp", "reading_id")},
        "status": status,
        "outdated": outdated,
        "doubt": as_json(doubt),
        "as_of": wanted.as_of,
        "others": reading.others,
        **told[n - 1],
        **_stated(evidence.db, only, as_of),
        "findings": [
            {"test": each["reason"], **{name: each[name] for name in ("flag", "start", "end")}}
            for each in covering.to_pylist()
            if each["reason"] not in flags.FLAGS
        ],
        "level": level,
        "calibration": used and channel.describe(used),
        "chain": traced(evidence.db, used) if used else [],
        "why": _why(used, channel.timeline(shown.first), channel.key, time),
        "extrapolated": [
            each.cause for each in extrapolations([shown.row], channel.calibration).causes()
        ],
        "formula": arithmetic.formula(used, shown.row) if used else [],
        "budget": budget.lines if budget else [],
        "expanded": budget and {"U": budget.U, "k": budget.k, "level": budget.level},
        "by_hand": used and arithmetic.by_hand(used, shown.row, level),
        "earlier": told[: n - 1][::-1],
        "later": later,
        "checked": sorted(evidence.checked),
        "notices": notices,
    }
    return dict(plain(story))


def _stated(db: sa.Connection, only: Selection, as_of: int) -> Json:
    """The flags that people have put on a reading, and its site."""
    at_site = statements.standing(db, sites.KIND, only, as_of)
    ids = {each.id for each in flags.covering(db, only, as_of)}
    every = statements.read(db, flags.KIND, only.instrument, as_of) if ids else []
    return {
        "flags": [each.json("instrument_id") for each in every if each.statement.id in ids],
        "site": at_site[0].content["site"] if at_site else None,
    }


def _version(
    evidence: Evidence,
    channel: "_Channel",
    version: search.Version,
    before: list[Json],
    covering: pa.Table,
) -> Json:
    def limits(ids: Sequence[str]) -> list[float]:
        return [detection_limit(channel.calibration(id).document()) for id in ids]

    (row,) = Marks(covering, limits)(version.row).to_pylist()
    for nested in ("covariates", "labels", "covariance"):
        row[nested] = dict(row[nested] or ())
    event, file = evidence.event(version.first), version.file
    # A value corrected again came in with an earlier version, not with its own event.
    sources = [input_of(event), *(each["input"] for each in reversed(before))]
    stored = _stamp(event)
    if version.receipt:
        arrival = Arrival.of(version.receipt)
        sources.insert(0, described(arrival.input))
        if event.facts.sealed:
            stored |= {"who": arrival.who, "flow_run": arrival.flow_run}
    own = [each for each in sources if each and each["sha256"].startswith(row["input_id"])]
    return {
        "row": row,
        "input": own[0] if own else _input(evidence, row["input_id"]),
        "file": {"path": path_of(file), "sha256": evidence.entry(file).sha256},
        "stored": stored,
        "ended": version.until and _stamp(evidence.event(version.until)),
    }


def _input(evidence: Evidence, input_id: str) -> Json | None:
    seq = evidence.db.scalar(sa.select(inputs.c.event).where(inputs.c.sha256.startswith(input_id)))
    if seq is None:
        raise StoreError(f"The ledger has no input {input_id}. Run `trueup verify`.")
    return input_of(evidence.event(seq))


def _level(evidence: Evidence, version: search.Version, used: Calibration | None) -> float | None:
    """The level that reproduces the row's interval; None if it has none, or no level does."""
    if used is None or version.row["lower"].null_count:
        return None
    facts = evidence.event(version.first).facts
    stated = [level for each in facts.added for level in each.levels]
    for level in dict.fromkeys([facts.level or 0.95, *stated]):
        wrong, _ = replay.differences(version.row, {used.id: used}, level, RULES)
        if not {"lower", "upper"} & set(wrong):
            return float(level)
    return None


def _why(used: Calibration | None, then: Timeline, channel: tuple[str, str], time: datetime) -> str:
    """The validity rule, as it fell out when the value was stored."""
    members, chosen = then.of(channel), then.in_force(*channel, time)
    if chosen != used:
        return (
            "The job that stored it had read the calibrations before they changed: by the time "
            f"it committed, {chosen.id if chosen else 'none'} was in force for this time."
        )
    if used is None:
        if not members:
            return "When it was stored, the channel had no calibration in force."
        return f"It is older than the channel's first calibration, from {_start(members[0])}."
    if used.parents:
        first, second = used.parents
        return (
            f"It lies between the starts of {first.id} ({_start(first)}) and {second.id} "
            f"({_start(second)}), and the channel's calibrations were interpolated."
        )
    why = (
        f"A reading takes the calibration with the latest start that is not after it. When this "
        f"value was stored, that was {used.id} (start: {_start(used)}), "
        f"{'the only one' if len(members) == 1 else f'one of {len(members)}'} in force."
    )
    if used.pattern:
        why += (
            f" It is for all the instruments {used.instrument_id}, and the channel had no "
            "calibration of its own for this time, nor one for a more specific pattern."
        )
    if any(c != used and c.valid_from == used.valid_from for c in members):
        why += " Another had the same start, and this one was published last."
    if later := members[members.index(used) + 1 :]:
        why += f" The next, {later[0].id}, starts at {_start(later[0])}."
    if used.valid_to is not None and used.valid_to <= time:
        why += f" It had expired at {used.valid_to.isoformat()}."
    return why


def _start(calibration: Calibration) -> str:
    return "always" if calibration.valid_from is None else calibration.valid_from.isoformat()


class _Channel:
    """One channel's calibrations and those for patterns, in any state, each with its past."""

    def __init__(self, evidence: Evidence, instrument_id: str, quantity: str) -> None:
        self.key, c = (instrument_id, quantity), calibrations.c
        query = (
            calibrations.select()
            .where(may_cover(instrument_id), c.quantity == quantity)
            .order_by(c.event, c.position)
        )
        self.rows = {row.id: row for row in evidence.db.execute(query)}
        try:
            self.parsed = {id: Calibration.from_json(r.document) for id, r in self.rows.items()}
        except InputError as error:
            raise MismatchError(f"{error} Run `trueup verify`.") from None
        event = evidence.event
        #: For each calibration, the events that set its state, each with that state.
        self.past: dict[str, list[tuple[Event, str]]] = {}
        for id, row in self.rows.items():
            states = {row.event: "held", row.published_in: "published", row.revoked_in: "revoked"}
            self.past[id] = [(event(seq), state) for seq, state in states.items() if seq]

    def calibration(self, id: str) -> Calibration:
        if id not in self.parsed:
            raise StoreError(f"The channel has no calibration {id}. Run `trueup verify`.")
        return self.parsed[id]

    def revocations(self, id: str | None) -> list[Json]:
        """The events that revoked this calibration or its parents, each with the `id`."""
        used = [self.calibration(id), *self.calibration(id).parents] if id else []
        last = ((each.id, *self.past[each.id][-1]) for each in used)
        return [{"id": id, **_stamp(e)} for id, e, state in last if state == "revoked"]

    def timeline(self, as_of: int) -> Timeline:
        since = {}
        for id, past in self.past.items():
            so_far = [(event.seq, state) for event, state in past if event.seq <= as_of]
            if so_far and so_far[-1][1] == "published":
                since[id] = so_far[-1][0]
        return Timeline(self.parsed[id] for id in sorted(since, key=since.__getitem__))

    def describe(self, calibration: Calibration) -> Json:
        past = self.past[calibration.id]
        first = past[0][0]
        return {
            **calibration.summary(),
            "trusted": calibration.trust_range and in_words(calibration.trust_range),
            "state": past[-1][1],
            "events": [_stamp(event) for event, _ in past],
            "input": input_of(first),
            "campaign": _campaign(first),
            "parents": [self.describe(self.calibration(p.id)) for p in calibration.parents],
        }


def _campaign(event: Event) -> Json | None:
    for entry in event.added_to("campaigns"):
        return {"path": f"campaigns/{entry.name}", "sha256": entry.sha256}
    return None


def _stamp(event: Event) -> Json:
    return dict(as_json(Stamp.of(event)))
