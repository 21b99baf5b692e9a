"""The table of feeds. A new one is a file in trueup/feeds and a line here."""

import pkgutil
from typing import Any

#: Each feed's section of trueup.toml, and its class: see `Feed` in trueup/feeds/service.py.
#: The classes are only named, so that reading the settings loads none of them.
FEEDS = {
    "inbox": "trueup.feeds.inbox:InboxFeed",
    "http": "trueup.feeds.http:HttpFeed",
    "mqtt": "trueup.feeds.mqtt:MqttFeed",
}


def feed_class(name: str) -> Any:
    """Load a feed, which only `serve` and `init` have need of."""
    return pkgutil.resolve_name(FEEDS[name])
