"""Calibrating many channels, as a whole command: python -m benchmarks.scale"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from trueup.jobs.parallel import cores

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=10_000)
    asked = parser.parse_args()
    print(f"{cores()} cores")
    with tempfile.TemporaryDirectory(prefix="trueup-scale-") as name:
        many_channels(Path(name), asked.channels)


if __name__ == "__main__":
    main()
