"""The log's warning that a feed's rows are being quarantined."""

import logging
import time
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice

from trueup.feeds.parcels import Parcel, Stored
from trueup.tasks.status import commonest

log = logging.getLogger("trueup.feeds")

#: The least seconds between two warnings of one feed.
PAUSE = 60.0
_SAMPLE = 1000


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
