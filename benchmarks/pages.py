"""Time the fleet page and a channel's page: python -m benchmarks.pages."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

import trueup
from trueup.feeds.loop import Loop
from trueup.schemas.screen import REJECTED_ARROW
from trueup.settings.file import load_settings
from trueup.store import Input, Provenance, Store
from trueup.tasks.correct import correct
from trueup.web.feed import HttpFeed

CHANNELS, MINUTES = 10_000, 525_600


def fill(store: Store, feed: Path) -> None:
    """A line and one reading for every channel, and a year of minutes for the first."""
    campaign = pd.DataFrame({"reference": range(5), "reading": [1.01, 2.98, 5, 7.02, 8.99]})
    line, names = trueup.fit(campaign), [f"s{n}" for n in range(CHANNELS)]
    lines = [replace(line, instrument_id=name, quantity="q") for name in names]
    source = Input("campaign", "0" * 64)
    store.publisher.publish(
        lines, None, Provenance(), source, (campaign, REJECTED_ARROW.empty_table())
    )
    rows = pd.DataFrame({"instrument_id": names[:1] * MINUTES + names[1:], "quantity": "q"})
    rows["timestamp"] = pd.date_range("2025-01-01", periods=len(rows), freq="min", tz="UTC")
    rows["reading"] = np.random.default_rng(0).normal(5, 1, len(rows))
    rows.to_parquet(feed)
    correct([str(feed)], store=str(store.path))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "store"
        with Store(folder) as store:
            fill(store, Path(scratch) / "feed.parquet")
        (folder / "trueup.toml").write_text("[http]\nport = 0\n")
        with Store(folder) as store:
            settings = load_settings(folder)
            feed = HttpFeed(Loop(store, settings), settings)
            feed.start()
            try:
                with httpx.Client(base_url=feed.url, trust_env=False, timeout=60) as http:
                    for path in ("/", "/ui/channel?instrument=s0&quantity=q"):
                        for _ in range(4):
                            start = time.perf_counter()
                            size = len(http.get(path).raise_for_status().content)
                            print(f"{path}: {time.perf_counter() - start:.2f} s, {size:,} bytes")
            finally:
                feed.close()


if __name__ == "__main__":
    main()
