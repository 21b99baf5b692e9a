"""The quality tests over a store, in an export, and in live answers: python -m benchmarks.qc"""

import argparse
import shutil
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.scale import campaign, timed
from trueup.jobs.intake import CommitOptions, Defaults, take_in, validate
from trueup.settings.file import Settings, load_settings
from trueup.store import Input, Provenance, Store
from trueup.store.live import Answers

TESTS = """[[channel]]
[channel.qc]
gross_range = {fail = [0, 90]}
spike = {suspect = 4}
rate_of_change = {suspect = 6, per = "1min"}
flat_line = {suspect = "2h"}
excursion = {suspect = 4, window = "3d"}
"""


def readings(channels: int, first: int, minutes: int) -> pd.DataFrame:
    """A reading a minute of each channel, one in a thousand of them wild."""
    random, count = np.random.default_rng(first), channels * minutes
    when = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(first + np.arange(minutes), "min")
    names = [f"s{k:05d}" for k in range(channels)]
    rows = {
        "instrument_id": pd.Categorical.from_codes(np.tile(range(channels), minutes), names),
        "timestamp": when.repeat(channels),
        "reading": random.normal(50, 0.5, count) + 45 * (random.random(count) < 0.001),
    }
    return pd.DataFrame(rows)


def live(store: Store, channels: int, first: int, commits: int = 10) -> None:
    """Each commit has a minute of every channel, and is followed by a run."""
    limits, terms = store.registry.detection_limits, CommitOptions(0.95, Provenance())
    answers = [Answers(store.storage, limits, s) for s in (Settings(), load_settings(store.path))]
    seconds = []
    for minute in range(first, first + commits):
        raw = pa.Table.from_pandas(readings(channels, minute, 1).astype({"instrument_id": str}))
        batch = validate(raw, "live", 1, Defaults(), datetime.now(UTC))
        (receipt,) = take_in(store, [batch], Input("live", f"{minute:064x}"), terms)
        clock = [time.process_time()]
        for each in answers:
            each.marked(receipt.committed.stored())
            clock.append(time.process_time())
        store.qc("s00000")
        seconds.append(np.diff([*clock, time.process_time()]))
    plain, tested, run = 1000 * np.median(seconds, axis=0)
    print(f"marking a live commit: {plain:.1f} ms of CPU with no tests, {tested:.1f} ms with them")
    print(f"a run after each such commit: {run:.0f} ms of CPU")


def exports(folder: Path, channels: int, minutes: int, repeats: int = 3) -> None:
    """The same readings with and without findings and flags, in turn. The least CPU time counts."""
    starts = pd.date_range("2020-01-01", periods=minutes // 1440 + 1, freq="D", tz="UTC")
    log = pd.DataFrame({"instrument": [f"s{k:05d}" for k in range(channels)]})
    log = log.merge(pd.DataFrame({"start": starts, "end": starts + pd.Timedelta("1h")}), "cross")
    log.to_csv(folder / "log.csv", index=False)
    told = "--as", "maintenance", "--reason", "cleaned", "--store", folder / "store"
    timed("flag", "--file", folder / "log.csv", *told)
    with Store(folder / "store") as store:
        print(f"export with {len(store.findings()):,} findings and {len(log):,} flags, CPU time:")
    for out in (folder / "out.parquet", folder / "out.csv"):
        runs = [
            [timed("export", "--out", out, "--store", folder / s)[1] for s in ("plain", "store")]
            for _ in range(repeats)
        ]
        plain, marked = np.min(runs, axis=0)
        print(
            f"  {out.suffix}: {marked:.2f} s, and {plain:.2f} s without: {marked / plain - 1:+.1%}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=100)
    parser.add_argument("--readings", type=int, default=10_000_000)
    asked = parser.parse_args()
    minutes = asked.readings // asked.channels
    with tempfile.TemporaryDirectory(prefix="trueup-qc-") as name:
        folder = Path(name)
        store = "--store", folder / "store", "--direct"
        timed("calibrate", campaign(folder / "campaign.csv", asked.channels), *store)
        readings(asked.channels, 0, minutes).to_parquet(folder / "feed.parquet")
        timed("correct", folder / "feed.parquet", *store)
        shutil.copytree(folder / "store", folder / "plain")
        (folder / "store/trueup.toml").write_text(TESTS)
        seconds, cpu, _ = timed("qc", *store)
        print(f"qc, {asked.readings:,} readings of {asked.channels:,} channels, as a command:")
        print(f"  {seconds:.1f} s, {cpu:.1f} s of CPU: {asked.readings / cpu:,.0f} a second of CPU")
        exports(folder, asked.channels, minutes)
        with Store(folder / "store") as opened:
            live(opened, asked.channels, minutes)


if __name__ == "__main__":
    main()
