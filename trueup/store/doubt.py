"""Doubt: a calibration rests, at any depth, on a withdrawn standard or a revoked calibration."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import sqlalchemy as sa

from trueup.correction.calibration import Calibration
from trueup.store import standards
from trueup.store.events import Selection
from trueup.store.journal import some
from trueup.store.ledger import chain
from trueup.store.ledger.tables import calibrations, of_instrument, rows_with, spans, supports

#: A calibration's id, and that of a standard or calibration which it rests on directly.
Link = tuple[str, str]
_s, _c = supports.c, calibrations.c
#: How many causes a doubt spells out.
_TOLD = 3


@dataclass(frozen=True)
class Doubt:
    """Why the calibration with this `id` is in doubt, and what to do."""

    id: str
    #: The ids of the withdrawn standards and revoked calibrations that it rests on.
    rests_on: tuple[str, ...]
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"Calibration {self.id} is in doubt: {self.cause}. {self.remedy}"


class Doubts:
    """The doubts about some calibrations, by default all. Use it while `db` is open."""

    def __init__(self, db: sa.Connection, about: Iterable[Calibration] | None = None) -> None:
        withdrawn = {c.standard.id: c for c in standards.certificates(db) if c.withdrawn}
        revoked = sa.select(_c.id, _c.revoked_in).where(_c.revoked_in > 0)
        if about is None:
            events = dict(
                db.execute(revoked.where(sa.exists().where(_s.support_id == _c.id))).all()
            )
            links = links_below(db, [*withdrawn, *events])
        else:
            links = {(each.id, id) for each in about for id in _supports(each)}
            links |= _follow(db, (id for _, id in links), upward=True)
            events = dict(rows_with(db, revoked, _c.id, (id for _, id in links)))
        self._fallen: dict[str, list[str]] = defaultdict(list)
        below = dependants(links)
        for root in (*withdrawn, *sorted(events)):
            for id in depths(below, [root]).keys() - {root}:
                self._fallen[id].append(root)
        # What is revoked is past doubt, and so is an interpolation from it: neither applies.
        next_to_revoked = {id for root in events for id in below.get(root, ())}
        query = sa.select(_c.id, _c.state).where((_c.state == "revoked") | _c.gates.is_(None))
        #: The interpolations from a revoked calibration.
        self.lapsed = set[str]()
        for id, state in rows_with(db, query, _c.id, self._fallen):
            if state != "revoked" and id in next_to_revoked:
                self.lapsed.add(id)
            if state == "revoked" or id in self.lapsed:
                del self._fallen[id]

        @cache
        def cause(id: str) -> str:
            if id in withdrawn:
                return standards.withdrawal(withdrawn[id])
            why = chain.one(db, events[id]).facts.why
            return f"calibration {id} was revoked in event {events[id]} ({why})"

        self._cause = cause

    def __contains__(self, id: str) -> bool:
        return id in self._fallen

    def __bool__(self) -> bool:
        return bool(self._fallen)

    def of(self, calibration: Calibration) -> Doubt | None:
        """The doubt about a calibration, if there is any."""
        if not (fallen := self._fallen.get(calibration.id)):
            return None
        cause = "; ".join(map(self._cause, fallen[:_TOLD]))
        if len(fallen) > _TOLD:
            cause += f"; and {len(fallen) - _TOLD:,} more that it rests on"
        fitted = [each for each in calibration.parents if each.id in self] or [calibration]
        remedy = (
            f"Calibrate again with --replaces {' and then '.join(each.id for each in fitted)}, or "
            "revoke it; then run `trueup reprocess`."
        )
        for above in (each.reference_channel for each in fitted):
            if above and any(id in self for id in above.calibrations):
                name = f"{above.instrument_id}/{above.quantity}"
                remedy = f"First clear the doubt about its reference channel, {name}. {remedy}"
                break
        return Doubt(calibration.id, tuple(fallen), cause, remedy)


def notices_about(db: sa.Connection, only: Selection) -> list[str]:
    """A sentence, if a calibration in doubt corrected readings of these channels and this time."""
    if not (doubts := Doubts(db)):
        return []
    query = spans.select().where(of_instrument(spans, only.instrument))
    names = {
        f"{span.instrument_id}/{span.quantity}"
        for span in db.execute(query)
        if span.calibration_id in doubts
        and only.quantity in (None, span.quantity)
        and (only.start is None or only.start <= span.last_time)
        and (only.end is None or span.first_time < only.end)
    }
    if not names:
        return []
    return [
        f"Stored readings of {some(names, '')} rest on a calibration that is now in doubt. "
        "`trueup status` says why."
    ]


def links_of(db: sa.Connection, new: Sequence[Calibration]) -> dict[str, list[str]]:
    """By id, what each of these new calibrations is to be recorded as resting on.

    An imported one may lack a link above it. It is then tied to the standards that it inherited.
    """
    above = {id for each in new if each.reference_channel for id in each.rests_on}
    absent = above - {each.id for each in new}
    absent -= {id for (id,) in rows_with(db, sa.select(_c.id), _c.id, absent)}
    return {
        each.id: sorted(_supports(each) if absent & {*each.rests_on} else {*each.rests_on})
        for each in new
        if each.rests_on
    }


def _supports(calibration: Calibration) -> set[str]:
    return {*calibration.rests_on, *calibration.inherited_standards}


def links_below(db: sa.Connection, ids: Iterable[str]) -> set[Link]:
    """The links of all that rests on these standards or calibrations, through any depth."""
    return _follow(db, ids, upward=False)


def dependants(links: Iterable[Link]) -> dict[str, list[str]]:
    """By id, the calibrations that rest on it directly."""
    found = defaultdict(list)
    for calibration, support in links:
        found[support].append(calibration)
    return found


def depths(below: dict[str, list[str]], ids: Iterable[str]) -> dict[str, int]:
    """These ids at depth 0, and all that rests on them, each by its shortest way."""
    queue = list(found := dict.fromkeys(ids, 0))
    for support in queue:
        for id in below.get(support, ()):
            if id not in found:
                found[id] = found[support] + 1
                queue.append(id)
    return found


def _follow(db: sa.Connection, ids: Iterable[str], upward: bool) -> set[Link]:
    query, links = sa.select(_s.calibration_id, _s.support_id), set[Link]()
    seen, new = set[str](), set(ids)
    while new:
        seen |= new
        rows = rows_with(db, query, _s.calibration_id if upward else _s.support_id, new)
        links |= (found := set(map(tuple, rows)))
        new = {id for link in found for id in link} - seen
    return links
