"""Many channels and a long history, as whole commands: python -m benchmarks.scale

The long history is synthetic. Its events are copies of a real `correct` event, moved back in
time and appended through the store's own chain and derived tables. The Parquet files that they
name do not exist, so a command that opened one would fail. The calibrations and the timed
batches are real, and the same in both stores. Not measured: a batch that overlaps old files,
a folder crowded with files, and `status` while much of the history awaits `reprocess`.
"""

import argparse
import hashlib
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from trueup.jobs.parallel import cores
from trueup.store import Store
from trueup.store.ledger import chain, derived

START = pd.Timestamp("2025-01-01", tz="UTC")
GATES = '[[channel]]\nquantity = "*"\n[channel.gates]\nmin_points = 12\nmax_error = 1.0\n'


def timed(*arguments: object) -> tuple[float, float, str]:
    """A command's seconds on the clock and of CPU, and its output."""
    command = [sys.executable, "-m", "trueup.cli", *map(str, arguments)]
    cpu, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise SystemExit(f"trueup {arguments[0]} failed:\n{done.stderr[-2000:]}")
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu, done.stdout


def campaign(path: Path, channels: int) -> Path:
    """Twelve points for each channel, long before any reading."""
    x = np.tile(np.repeat(np.linspace(0, 100, 6), 2), channels)
    times = pd.date_range("1990-01-01", periods=12, freq="min", tz="UTC")
    rows = {
        "instrument_id": np.repeat([f"s{k:05d}" for k in range(channels)], 12),
        "timestamp": np.tile(times, channels),
        "reference": x,
        "reading": np.random.default_rng(0).normal(1 + 1.02 * x, 0.1),
    }
    pd.DataFrame(rows).to_csv(path, index=False)
    return path


def many_channels(folder: Path, channels: int) -> None:
    file, store = campaign(folder / "many.csv", channels), folder / "many"
    store.mkdir()
    (store / "trueup.toml").write_text(GATES)
    seconds, cpu, output = timed("calibrate", file, "--store", store, "--direct")
    assert output.count("(published)") == output.count("gates passed") == channels
    print(f"calibrate, {channels:,} channels of 12 points: {seconds:.1f} s ({cpu:.1f} s of CPU)")


def batch(folder: Path, number: int, instruments: int, seconds: int) -> Path:
    """One reading a second from each instrument, following batch `number` - 1."""
    offsets = np.repeat(np.arange(seconds), instruments) + number * seconds
    rows = {
        "instrument_id": np.tile([f"s{k:05d}" for k in range(instruments)], seconds),
        "timestamp": START + pd.to_timedelta(offsets, "s"),
        "reading": np.random.default_rng(number).uniform(10, 90, len(offsets)),
    }
    pd.DataFrame(rows).to_parquet(path := folder / f"batch-{number}.parquet")
    return path


def lengthen(store: Store, events: int, seconds: int) -> None:
    """Append copies of the last event, for the periods before its own."""
    with store.storage.change() as change:
        model = chain.one(change.db, head := chain.head(change.db)[0]).body
        (entry,) = model["added"]
        for k in range(events):
            shift = (k - events) * seconds * 10**6
            sha = hashlib.sha256(str(k).encode()).hexdigest()
            moved = entry | {
                "name": f"{head + 1 + k:010d}-000-{sha[:16]}.parquet",
                "first_time": entry["first_time"] + shift,
                "last_time": entry["last_time"] + shift,
                "channels": [[*c[:4], c[4] + shift] for c in entry["channels"]],
                "spans": [[*s[:3], s[3] + shift, s[4] + shift, s[5]] for s in entry["spans"]],
            }
            body = model | {"added": [moved], "input": model["input"] | {"sha256": sha}}
            derived.apply(change.db, chain.append(change.db, change.time, "correct", body))


def long_history(folder: Path, readings: int, events: int, instruments: int, repeats: int) -> None:
    seconds = max(1, readings // (events * instruments))
    small, large = folder / "small", folder / "large"
    timed("calibrate", campaign(folder / "few.csv", instruments), "--store", small, "--direct")
    timed("correct", batch(folder, 0, instruments, seconds), "--store", small, "--direct")
    shutil.copytree(small, large)
    with Store(large) as store:
        lengthen(store, events, seconds)
        stored = sum(channel.readings for channel in store.status())
        print(f"large store: {stored:,} readings, {store.head()[0]:,} events (synthetic history)")
    times: dict[str, dict[Path, list[float]]] = {}
    for number in range(1, repeats + 1):
        when = START + pd.Timedelta(seconds=number * seconds)
        for name, *rest in (
            ("correct", batch(folder, number, instruments, seconds), "--direct"),
            ("status",),
            ("explain", "s00000", when.isoformat()),
        ):
            for path in (small, large):
                took, _, output = timed(name, *rest, "--store", path, "--json")
                assert name != "status" or json.loads(output)["files_to_reprocess"] == 0
                times.setdefault(name, {}).setdefault(path, []).append(took)
    for name, by_store in times.items():
        a, b = median(by_store[small]), median(by_store[large])
        print(f"{name}: {a:.2f} s in a store of one batch, {b:.2f} s in the large: {b / a:.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=10_000, help="0 skips calibrating")
    parser.add_argument("--events", type=int, default=100_000, help="0 skips the long history")
    parser.add_argument("--readings", type=int, default=100_000_000)
    parser.add_argument("--instruments", type=int, default=20, help="in each event")
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    asked = parser.parse_args()
    print(f"{cores()} cores")
    with tempfile.TemporaryDirectory(prefix="trueup-scale-") as name:
        if asked.channels:
            many_channels(Path(name), asked.channels)
        if asked.events:
            long_history(Path(name), asked.readings, asked.events, asked.instruments, asked.repeats)


if __name__ == "__main__":
    main()
