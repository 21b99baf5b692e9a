"""GET /health and GET /metrics."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import prometheus_client as prometheus
from fastapi import APIRouter, Response
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from trueup.errors import StoreError
from trueup.feeds.loop import Loop
from trueup.feeds.parcels import Parcel, Stored
from trueup.jobs.tally import named_flags
from trueup.settings.file import Settings
from trueup.store import damage
from trueup.store.conditions import OF_CHANNELS, OF_THE_STORE, Condition
from trueup.web.answers import document

_LAG_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics(Collector):
    """Counts what the loop commits; the gauges are read when Prometheus asks."""

    def __init__(self, loop: Loop, settings: Settings) -> None:
        self._loop, self._settings = loop, settings
        self.registry = own = prometheus.CollectorRegistry()
        self._readings = prometheus.Counter(
            "trueup_readings", "Rows dealt with.", ["feed", "outcome"], registry=own
        )
        self._flags = prometheus.Counter(
            "trueup_flags", "Readings stored, by flag.", ["flag"], registry=own
        )
        self._lag = prometheus.Histogram(
            "trueup_lag_seconds",
            "From a message's or batch's arrival to its commit.",
            ["feed"],
            buckets=_LAG_BUCKETS,
            registry=own,
        )
        # A counter that first appears above zero hides that first rise from Prometheus.
        for feed in loop.feeds:
            for outcome in ("corrected", "duplicate", "quarantined"):
                self._readings.labels(feed, outcome)
        for flag in named_flags({}):
            self._flags.labels(flag)
        prometheus.ProcessCollector(registry=own)
        own.register(self)

    def observe(self, parcels: list[Parcel], stored: Stored) -> None:
        feed, now, new = parcels[0].feed, time.time(), int(stored.new.sum())
        self._readings.labels(feed, "corrected").inc(new)
        self._readings.labels(feed, "duplicate").inc(len(stored.new) - new)
        self._readings.labels(feed, "quarantined").inc(len(stored.causes))
        counts = np.bincount(stored.rows["flag"].to_numpy()[stored.new])
        for flag, count in named_flags(dict(enumerate(counts.tolist()))).items():
            self._flags.labels(flag).inc(count)
        lag = self._lag.labels(feed)
        for parcel in parcels:
            lag.observe(max(now - parcel.arrived, 0))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        loop = self._loop
        yield GaugeMetricFamily("trueup_queue_rows", "Rows not yet committed.", loop.waiting_rows)
        yield GaugeMetricFamily("trueup_store_up", "0 while commits fail.", loop.fault is None)
        damaged = damage.count(loop.store.storage.disk)
        yield GaugeMetricFamily("trueup_damaged_files", "Files that await a repair.", damaged)
        up = {name: feed.healthy for name, feed in loop.feeds.items()}
        yield _gauges("trueup_feed_up", "Whether a feed is working.", "feed", up)
        name = "trueup_feed_last_heard_timestamp_seconds"
        yield _gauges(name, "When a feed last delivered.", "feed", loop.last_heard.copy())
        try:
            state = loop.store.state.now(self._settings)
        except StoreError:
            return  # the other metrics matter most just then
        channels, space = state.channels, state.space
        own = _counts(OF_CHANNELS, (c for each in channels for c in each.conditions))
        yield _gauges("trueup_channels", "Channels that have a condition.", "condition", own)
        shared = _counts(OF_THE_STORE, state.conditions)
        yield _gauges("trueup_store_conditions", "The store's own conditions.", "condition", shared)
        states = {
            "held": sum(len(each.held) for each in channels),
            "in_doubt": sum(len(each.doubts) for each in channels),
            "overdue": own["overdue"],
            "due": own["due_soon"],
        }
        yield _gauges("trueup_calibrations", "Calibrations that need attention.", "state", states)
        days = math.inf if space.days_left is None else space.days_left
        yield GaugeMetricFamily("trueup_disk_free_bytes", "On the store's disk.", space.free_bytes)
        yield GaugeMetricFamily("trueup_disk_days_left", "At the store's rate of growth.", days)
        yield GaugeMetricFamily("trueup_disk_low", "1 while the status warns.", shared["low_disk"])


def _counts(names: Sequence[str], conditions: Iterable[Condition]) -> dict[str, float]:
    found = Counter(each.name for each in conditions)
    return {name.replace(" ", "_"): found[name] for name in names}


def _gauges(name: str, text: str, label: str, values: dict[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(name, text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def routes(loop: Loop, settings: Settings) -> APIRouter:
    router, metrics = APIRouter(), Metrics(loop, settings)
    loop.observers.append(metrics.observe)

    @router.get("/health")
    async def get_health() -> Response:
        """200 while the loop, the store and every feed work, else 503. Needs no token."""
        feeds = {name: feed.healthy for name, feed in loop.feeds.items()}
        parts = {"loop": not loop.ended, "store": loop.fault is None}
        ok = all(parts.values()) and all(feeds.values())
        state = {"ok": ok, **parts, "feeds": feeds, "queue_rows": loop.waiting_rows}
        # All else flows, so damage is told of but is no reason to restart or bypass the service.
        state["damaged_files"] = damage.count(loop.store.storage.disk)
        return document(state, 200 if ok else 503)

    @router.get("/metrics", response_class=Response)
    def get_metrics() -> Response:
        """Metrics in Prometheus's text format."""
        text = prometheus.generate_latest(metrics.registry)
        return Response(text, media_type="text/plain; version=0.0.4")

    return router
