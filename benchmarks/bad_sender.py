"""What invented keys and ids cost, in CPU time: python -m benchmarks.bad_sender"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from trueup.feeds.parcels import Parcel
from trueup.feeds.records import check_records

SHAPES, IDS = 5000, 1_000_000


def command(folder: str, *arguments: str) -> None:
    line = [sys.executable, "-m", "trueup.cli", *arguments]
    with subprocess.Popen(
        line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        _, status, used = os.wait4(child.pid, 0)
    assert status == 0, arguments
    print(
        f"{' '.join(arguments)}: {used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss >> 10} MiB"
    )


def main() -> None:
    records = [{"reading": 1, f"k{n}": n} for n in range(SHAPES)]
    for some in (records[:1], records):  # the first pays for the imports
        began = time.process_time()
        check_records(
            [Parcel("bad", print, some)], np.arange(len(some)) + time.time_ns() // 1000, None
        )
    print(f"a record with a new key: {(time.process_time() - began) / SHAPES * 1e3:.2f} ms")
    with tempfile.TemporaryDirectory() as folder:
        rows = {"instrument_id": np.arange(IDS), "timestamp": "2026-01-01T00:00Z", "reading": 1}
        pd.DataFrame(rows).to_csv(f"{folder}/ids.csv", index=False)
        for arguments in (["correct", "ids.csv"], ["status"], ["status", "--json"]):
            command(folder, *arguments, "--store", "store")


if __name__ == "__main__":
    main()
