"""The loop and its feeds, started and stopped as one."""

import pkgutil
import threading
from pathlib import Path
from typing import Any, Protocol

from trueup.feeds.alarm import QuarantineAlarm
from trueup.feeds.loop import Loop
from trueup.settings.feeds import FEEDS
from trueup.settings.file import Settings, load_settings, with_sections
from trueup.store import Store

#: Seconds that a commit waits for another writer before it counts as a fault of the store.
_LOCK_WAIT = 10.0


class Feed(Protocol):
    """A source of parcels, built as `Feed(loop, settings)` and listed in `FEEDS`.

    Its class names the model of its settings as `section`, unless they are a field of `Settings`.
    It runs if trueup.toml has that section, and `settings.of_feed(name, section)` gives it.
    """

    @property
    def healthy(self) -> bool: ...

    def start(self) -> None:
        """Begin to receive, on threads of the feed's own."""

    def stop_receiving(self) -> None: ...

    def close(self) -> None:
        """Called once the loop has answered everything, so that the last answers go out."""

    def describe(self) -> str:
        """Where the feed listens."""


def feed_class(name: str) -> Any:
    """Load the class of a feed in `FEEDS`."""
    return pkgutil.resolve_name(FEEDS[name])


def with_feeds() -> type[Settings]:
    """`Settings` with every feed's section."""
    own = [name for name in FEEDS if name not in Settings.model_fields]
    return with_sections({name: feed_class(name).section for name in own})


class Service:
    """Corrects what the feeds bring, from `start` to `stop`. It needs no Prefect."""

    def __init__(self, store: str | Path | None, settings: Settings | None = None) -> None:
        self.settings = settings or load_settings(store)
        wanted = [name for name in FEEDS if self.settings.of_feed(name) is not None]
        self.store = Store(store, timeout=_LOCK_WAIT)
        self.loop = Loop(self.store, self.settings)
        self._alarm = QuarantineAlarm()
        self.loop.observers.append(self._alarm.observe)
        self.feeds: dict[str, Feed] = {n: feed_class(n)(self.loop, self.settings) for n in wanted}
        self.loop.feeds = self.feeds
        self._thread = threading.Thread(target=self.loop.run, name="trueup-loop", daemon=True)
        self._started: list[Feed] = []

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()
        try:
            for feed in self.feeds.values():
                feed.start()
                self._started.append(feed)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Stop receiving, commit and answer what has arrived, and close."""
        feeds, self._started = self._started, []
        for feed in feeds:
            feed.stop_receiving()
        self.loop.stop()
        if self.running:
            self._thread.join()
        self._alarm.tell(at_once=True)
        for feed in feeds:
            feed.close()
        self.store.close()

    def describe(self) -> dict[str, str]:
        return {name: feed.describe() for name, feed in self.feeds.items()}
