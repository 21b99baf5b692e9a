"""Which conditions have begun or ended since they were last announced. It needs no Prefect."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trueup.errors import StoreError
from trueup.store.files.disk import Disk
from trueup.store.state import Snapshot
from trueup.summary import Json, as_json

#: The conditions that have been announced and have not ended. It is outside the ledger.
_FILE = "service/conditions.json"
#: The facts that tell one condition from another. Its cause may change while it lasts.
_IDENTITY = ("name", "instrument_id", "quantity", "file")

Told = dict[tuple[str | None, ...], Json]


@dataclass(frozen=True)
class Turn:
    """A condition's beginning or end. The `facts` of an end are those that it began with."""

    began: bool
    facts: Json

    @property
    def event(self) -> str:
        owner = "channel" if "instrument_id" in self.facts else "store"
        return f"{owner}.{self.facts['name'].replace(' ', '-')}{'' if self.began else '.ended'}"

    def subject(self, folder: Path) -> str:
        if "instrument_id" not in self.facts:
            return folder.name
        return f"{self.facts['instrument_id']}/{self.facts['quantity']}"

    def note(self, told: Told) -> None:
        """Remember that it has been announced."""
        if self.began:
            told[_key(self.facts)] = self.facts
        else:
            del told[_key(self.facts)]


def turns(told: Told, state: Snapshot) -> list[Turn]:
    """What has ended, and then what has begun."""
    every = as_json(state.conditions)
    for each in state.channels:
        channel = {
            "instrument_id": each.instrument_id,
            "quantity": each.quantity,
            "site": each.site,
        }
        every += (channel | as_json(own) for own in each.conditions)
    now = {_key(facts): facts for facts in every}
    ended = [Turn(False, facts) for key, facts in told.items() if key not in now]
    return ended + [Turn(True, facts) for key, facts in now.items() if key not in told]


def recall(folder: Path) -> Told:
    """What earlier runs of the service announced. If that is lost, all is announced again."""
    with suppress(StoreError, ValueError, TypeError, AttributeError):
        return {_key(facts): facts for facts in json.loads(Disk(folder).noted(_FILE) or "[]")}
    return {}


def remember(folder: Path, told: Told) -> None:
    """Keep what has been announced for the next run, unless the disk is full."""
    with suppress(StoreError):
        Disk(folder).note(_FILE, json.dumps(list(told.values())))


def _key(facts: Json) -> tuple[str | None, ...]:
    return tuple(map(facts.get, _IDENTITY))
