"""What the log tells of the feeds: that rows are being quarantined, and their notices."""

import logging
import re
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from trueup.feeds.parcels import Parcel, Stored
from trueup.store.quarantine import commonest

log = logging.getLogger("trueup.feeds")

#: The least seconds between two warnings of one feed.
PAUSE = 60.0
_SAMPLE = 1000
#: The seconds before a notice is given again, and the most that are given in that time.
_REPEAT_AFTER, _MOST_NOTICES = 3600.0, 1000
_PARTICULARS = re.compile(r"\d+ cell\(s\)|; the first is .*")


@dataclass
class _Untold:
    """One feed's rows from the first that was quarantined since its last warning."""

    quiet_until: float = float("-inf")
    rows: int = 0
    quarantined: int = 0
    causes: list[str] = field(default_factory=list)


class QuarantineAlarm:
    """An observer of the loop. Rows that come during the pause are told of after a later commit."""

    def __init__(self) -> None:
        self._feeds: dict[str, _Untold] = defaultdict(_Untold)

    def observe(self, parcels: list[Parcel], stored: Stored) -> None:
        own = self._feeds[parcels[0].feed]
        if stored.causes or own.quarantined:
            own.rows += len(stored.new) + len(stored.causes)
            own.quarantined += len(stored.causes)
            own.causes += islice(stored.causes.values(), _SAMPLE - len(own.causes))
        self.tell()

    def tell(self, at_once: bool = False) -> None:
        now = time.monotonic()
        for feed, own in self._feeds.items():
            if own.quarantined and (at_once or now >= own.quiet_until):
                log.warning(
                    "Quarantined %d of the last %d rows from %s. Commonest cause: %s. See "
                    "`trueup status`, or the page /ui/quarantine.",
                    *(own.quarantined, own.rows, feed, commonest(own.causes).rstrip(".")),
                    extra={"feed": feed, "quarantined": own.quarantined},
                )
                self._feeds[feed] = _Untold(now + PAUSE)


class NoticeLog:
    """An observer of the loop. It passes each notice to `tell` once, though every batch has it."""

    def __init__(self) -> None:
        self.tell: Callable[[str], None] = lambda notice: log.warning("%s", ascii(notice)[1:-1])
        self._told: set[str] = set()
        self._forget_at = 0.0

    def observe(self, parcels: list[Parcel], stored: Stored) -> None:
        if time.monotonic() > self._forget_at:
            self._told, self._forget_at = set(), time.monotonic() + _REPEAT_AFTER
        for notice in (*stored.notices, *stored.conversions):
            kind = _PARTICULARS.sub("", notice)
            if kind not in self._told and len(self._told) < _MOST_NOTICES:
                self._told.add(kind)
                # A record's number counts from the start of a commit, which its sender cannot see.
                self.tell(notice if parcels[0].table else re.sub(r" in row \d+\.$", ".", notice))
