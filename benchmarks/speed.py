"""trueup's speed and memory beside a pandas script, pyarrow's floor, bare NumPy and GTC.

python -m benchmarks.speed [--rows N] [--only start,files,tenth,shuffled,many,memory]

Files are in the system's temporary folder, which needs about 200 bytes a row.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

TRUEUP = str(Path(sys.executable).with_name("trueup"))
RIVALS = (sys.executable, "-m", "benchmarks.rivals")


def run(*command: object) -> tuple[float, float]:
    """The seconds and the peak MiB of one process.

    A child's peak starts from its parent's, so this process loads no library before the last part.
    """
    start = time.perf_counter()
    words = list(map(str, command))
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert child.stderr is not None
    messages = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(messages.decode())
    return time.perf_counter() - start, usage.ru_maxrss / 1024


@contextmanager
def network(rows: int, instruments: int = 200, order: str = "time") -> Iterator[Path]:
    """A folder with a feed, and a store with three calibrations for each instrument."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(*RIVALS, "inputs", folder, rows, instruments, order)
        run(TRUEUP, "calibrate", *sorted(folder.glob("campaign*")), "--store", folder / "store")
        os.sync()
        yield folder


def correct(folder: Path) -> tuple[float, float]:
    shutil.copytree(folder / "store", copy := folder / "copy")
    found = run(TRUEUP, "correct", folder / "feed.parquet", "--store", copy)
    shutil.rmtree(copy)
    return found


def show(name: str, rows: int, seconds: float, memory: float) -> None:
    print(
        f"| {name} | {rows:,} | {seconds:.1f} | {rows / seconds / 1e6:.2f} | {memory:,.0f} |",
        flush=True,
    )


def on_files(rows: int, parts: list[str]) -> None:
    print("| whole process | rows | seconds | million a second | peak MiB |\n|---|--:|--:|--:|--:|")
    ratios = ""
    if "files" in parts:
        with network(rows) as folder:
            show("`trueup correct`", rows, *(own := correct(folder)))
            show("pyarrow's floor", rows, *(floor := run(*RIVALS, "floor", folder)))
            show("the pandas script", rows, *(script := run(*RIVALS, "script", folder)))
        ratios = (
            f"\ntrueup has {script[0] / own[0]:.2f} times the script's rate, and takes "
            f"{own[0] / floor[0]:.2f} times the floor's time."
        )
    for part, name, size, instruments, order in (
        ("tenth", "a tenth of the rows", rows // 10, 200, "time"),
        ("shuffled", "rows shuffled", rows, 200, "shuffled"),
        ("many", "20,000 instruments", rows, 20_000, "time"),
    ):
        if part in parts:
            with network(size, instruments, order) as folder:
                show(f"trueup, {name}", size, *correct(folder))
    print(ratios)


def start_up() -> None:
    with network(200) as folder:
        helps = sorted(run(TRUEUP, "--help")[0] for _ in range(5))
        small = sorted(correct(folder)[0] for _ in range(5))
    print(f"`--help`: {helps[2]:.2f} s; `correct`, 200 rows: {small[2]:.2f} s (medians of 5).\n")


def in_memory(rows: int = 2_000_000) -> None:
    import numpy as np
    from GTC import type_a

    import trueup

    def rate(job: Callable[[], object], count: int) -> float:
        times = []
        for _ in range(5):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
        return count / min(times)

    rng = np.random.default_rng(0)
    x, truth = np.linspace(1, 100, 24), rng.uniform(10, 90, rows)
    curves = {
        "line": lambda x: 2 + 1.1 * x,
        "poly:3": lambda x: 2 + x + 2e-3 * x**2 + 3e-5 * x**3,
        "logistic4": lambda x: 120 / (1 + (50 / x) ** 2),
    }
    y, readings = rng.normal(curves["line"](x), 0.3), curves["line"](truth)
    line = type_a.line_fit(x, y)

    def bare() -> object:
        value = (readings - 2) / 1.1
        return value, 0.07 * (1 + 1 / 24 + (value - 50) ** 2 / 2e4)

    rates = {"GTC": rate(lambda: [line.x_from_y([r]) for r in readings[:2000]], 2000)}
    rates["bare NumPy, value and variance only"] = rate(bare, rows)
    for model, curve in curves.items():
        cal = trueup.fit({"reference": x, "reading": rng.normal(curve(x), 0.3)}, model=model)
        own = curve(truth)
        rates[f"`Calibration.correct`, {model}"] = rate(lambda c=cal, r=own: c.correct(r), rows)
    print("| in memory, best of 5 | million a second | times GTC |\n|---|--:|--:|")
    for name, value in rates.items():
        print(f"| {name} | {value / 1e6:.3g} | {value / rates['GTC']:,.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--only", default="start,files,tenth,shuffled,many,memory")
    args = parser.parse_args()
    parts = args.only.split(",")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB\n")
    if "start" in parts:
        start_up()
    if set(parts) - {"start", "memory"}:
        on_files(args.rows, parts)
    if "memory" in parts:
        in_memory()


if __name__ == "__main__":
    main()
