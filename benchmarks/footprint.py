"""How quickly the command answers, and how much memory a large feed takes.

python -m benchmarks.footprint [--rows N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

TRUEUP = str(Path(sys.executable).with_name("trueup"))
INSTRUMENTS = 200


def run(*command: object) -> tuple[float, float]:
    """The seconds and the peak MiB of one process."""
    start = time.perf_counter()
    child = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    assert child.stderr is not None
    messages = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(messages.decode())
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def write_inputs(folder: Path, rows: int) -> None:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    names = np.array([f"s{i:03d}" for i in range(INSTRUMENTS)])
    x = np.tile(np.linspace(0, 100, 12), INSTRUMENTS)
    campaign = {"instrument_id": names.repeat(12), "reference": x, "reading": rng.normal(1.1 * x)}
    pd.DataFrame(campaign).to_parquet(folder / "campaign.parquet")
    row = np.arange(rows)
    feed = pd.DataFrame(
        {
            "instrument_id": pd.Categorical.from_codes(row % INSTRUMENTS, names),
            "timestamp": pd.to_datetime(1_767_225_600 + row // INSTRUMENTS, unit="s", utc=True),
            "reading": rng.uniform(0, 110, rows),
        }
    )
    feed.to_parquet(folder / "large.parquet")
    for k in range(5):
        feed[100 * k : 100 * (k + 1)].to_csv(folder / f"small{k}.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = ("--store", folder / "store")
        # A child's peak memory starts from its parent's, so this process must stay small.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_inputs, folder, rows).result()
        run(TRUEUP, "calibrate", folder / "campaign.parquet", *store)
        helps = sorted(run(TRUEUP, "--help")[0] for _ in range(5))
        small = sorted(
            run(TRUEUP, "correct", folder / f"small{k}.csv", *store)[0] for k in range(5)
        )
        seconds, memory = run(TRUEUP, "correct", folder / "large.parquet", *store)
    print(f"--help: {helps[2]:.2f} s; correct, 100 rows: {small[2]:.2f} s (medians of 5)")
    print(f"correct, {rows:,} rows: {seconds:.1f} s, {memory:.0f} MiB at the peak")


if __name__ == "__main__":
    main()
