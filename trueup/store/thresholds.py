"""Which quality tests each channel has: in trueup.toml, or as the ledger recorded them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache
from typing import Self

import sqlalchemy as sa

from trueup.correction.timeline import Channel
from trueup.quality.settings import QualityTests
from trueup.settings.file import ChannelSettings, Settings
from trueup.store.events import Event
from trueup.store.ledger import chain
from trueup.store.ledger.tables import events
from trueup.summary import Json, first_few

#: Raised when a mended test flags other readings than it did. All are then tested again.
VERSION = 1


class Thresholds:
    """The `[[channel]]` blocks that have tests. It is false if there are none."""

    def __init__(self, blocks: Sequence[ChannelSettings] = ()) -> None:
        self._blocks = [block for block in blocks if block.qc is not None]
        # A block for each channel is usual, and trying every block on each would be quadratic.
        self._places: dict[str | None, list[int]] = defaultdict(list)
        for place, block in enumerate(self._blocks):
            self._places[None if {*"*?["} & {*block.instrument} else block.instrument].append(place)
        #: A channel's tests, or None.
        self.of = cache(self._of)

    @classmethod
    def recorded(cls, db: sa.Connection, run: Event | None) -> Self:
        """Those by which a run of the tests went."""
        if run is None or run.facts.quality is None:
            return cls()
        blocks = chain.one(db, run.facts.quality.thresholds_in).body["quality"]["thresholds"]
        return cls([ChannelSettings.model_validate(block) for block in blocks])

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def json(self) -> list[Json]:
        """As the ledger keeps them."""
        kept = {"instrument", "quantity", "qc"}
        return [b.model_dump(mode="json", include=kept, exclude_unset=True) for b in self._blocks]

    def _of(self, channel: Channel) -> QualityTests | None:
        places = sorted([*self._places.get(None, ()), *self._places.get(channel[0], ())])
        own = Settings.model_construct(channel=[self._blocks[place] for place in places])
        return own.quality_tests(*channel)


def named(some: Collection[Channel]) -> str:
    """The first few of these channels, for a sentence."""
    return first_few(sorted(map("/".join, some)))


def last_run(db: sa.Connection, event: int) -> Event | None:
    """The last `qc` event up to `event`."""
    query = sa.select(sa.func.max(events.c.seq)).where(events.c.kind == "qc", events.c.seq <= event)
    return chain.one(db, seq) if (seq := db.scalar(query)) else None
