"""What trueup's speed is measured against, each as a process of its own.

python -m benchmarks.rivals inputs|script|floor FOLDER [ROWS INSTRUMENTS ORDER]
"""

import hashlib
import os
import sys
from pathlib import Path

START, DAY = 1_767_225_600, 86_400


def inputs(folder: Path, rows: int, instruments: int, order: str) -> None:
    """A feed of interleaved instruments, and three campaigns of each spread over its span."""
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    names = np.array([f"s{k:05d}" for k in range(instruments)])
    x = np.tile(np.linspace(0, 100, 12), instruments)
    for k in range(3):
        reading = rng.normal(rng.normal(size=instruments).repeat(12) + 1.1 * x)
        campaign = {"instrument_id": names.repeat(12), "reference": x, "reading": reading}
        when = pd.Timestamp(START + 30 * k * DAY, unit="s", tz="UTC")
        pd.DataFrame(campaign).assign(timestamp=when).to_parquet(folder / f"campaign{k}.parquet")
    row = rng.permutation(rows) if order == "shuffled" else np.arange(rows)
    step = 90 * DAY * 10**6 // (rows // instruments + 1)
    feed = {
        "instrument_id": pa.DictionaryArray.from_arrays((row % instruments).astype("i4"), names),
        "timestamp": pa.array(START * 10**6 + row // instruments * step, pa.timestamp("us", "UTC")),
        "reading": rng.uniform(5, 105, rows),
    }
    pq.write_table(pa.table(feed), folder / "feed.parquet", store_schema=False)


def script(folder: Path) -> None:
    """What a user would write: the same result columns, with no validation, drift or ledger."""
    import numpy as np
    import pandas as pd
    from scipy import stats

    campaigns = pd.concat(pd.read_parquet(path) for path in sorted(folder.glob("campaign*")))
    x, y = campaigns["reference"], campaigns["reading"]
    sums = campaigns.assign(xx=x * x, xy=x * y, yy=y * y).groupby(["instrument_id", "timestamp"])
    fits, n = sums.mean().rename(columns={"reference": "x", "reading": "y"}), 12
    fits["sxx"] = n * (fits.xx - fits.x**2)
    fits["b"] = n * (fits.xy - fits.x * fits.y) / fits.sxx
    fits["s2"] = (n * (fits.yy - fits.y**2) - fits.b**2 * fits.sxx) / (n - 2)
    fits["calibration_id"] = [f"{k:016x}" for k in range(len(fits))]
    fits = fits.drop(columns=["xx", "xy", "yy"]).reset_index().sort_values("timestamp")

    feed = pd.read_parquet(folder / "feed.parquet").sort_values("timestamp")
    fits["timestamp"] = fits["timestamp"].astype(feed["timestamp"].dtype)
    rows = pd.merge_asof(feed, fits, on="timestamp", by="instrument_id")
    out = rows[["instrument_id", "timestamp", "reading"]].assign(quantity="value")
    out["corrected"] = value = rows.x + (rows.reading - rows.y) / rows.b
    out["variance_random"] = random = rows.s2 / rows.b**2
    out["variance_systematic"] = random * (1 / n + (value - rows.x) ** 2 / rows.sxx)
    out["variance"] = random + out["variance_systematic"]
    out["dof"], half = n - 2.0, stats.t.ppf(0.975, n - 2) * np.sqrt(out["variance"])
    out["lower"], out["upper"] = value - half, value + half
    outside = (value < 0) | (value > 100)
    out["flag"] = np.where(outside, 3, 1).astype("int8")
    out["reasons"] = np.where(outside, "extrapolated", "")
    out["calibration_id"] = rows["calibration_id"]
    out.to_parquet(folder / "script.parquet", index=False)


def floor(folder: Path) -> None:
    """pyarrow on one thread: hash and read the feed, write as many result rows, and hash those."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    pa.set_cpu_count(1)
    rng, size = np.random.default_rng(0), 1 << 18
    numbers = ("corrected", "variance", "variance_systematic", "lower", "upper")
    which = rng.integers(200, size=size).astype("i4")
    texts = {
        "quantity": pa.DictionaryArray.from_arrays(0 * which, ["value"]),
        "reasons": pa.DictionaryArray.from_arrays(0 * which, [""]),
        "calibration_id": pa.DictionaryArray.from_arrays(which, [f"{k:016x}" for k in range(200)]),
    }
    results = {name: rng.random(size) for name in numbers} | texts
    results |= {"variance_random": rng.random(200)[which], "dof": np.full(size, 10.0)}
    table = pa.table(results | {"flag": np.ones(size, "i1")})
    with (folder / "feed.parquet").open("rb") as file:
        hashlib.file_digest(file, "sha256")
    feed = pq.ParquetFile(folder / "feed.parquet", read_dictionary=["instrument_id"])
    with (folder / "floor.parquet").open("wb") as out:
        for batch in feed.iter_batches(size, use_threads=False):
            rows = table.slice(0, len(batch))
            for name in batch.schema.names:
                rows = rows.append_column(name, batch[name])
            sink = pa.BufferOutputStream()
            pq.write_table(rows, sink, use_dictionary=["instrument_id", *texts])
            hashlib.sha256(content := sink.getvalue())
            out.write(content)
        out.flush()
        os.fsync(out.fileno())


if __name__ == "__main__":
    job, place, *more = sys.argv[1:]
    if job == "inputs":
        inputs(Path(place), int(more[0]), int(more[1]), more[2])
    else:
        {"script": script, "floor": floor}[job](Path(place))
