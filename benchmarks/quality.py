"""What suggested thresholds flag on a real river and among injected faults, and the tests' speed.

    python -m benchmarks.quality [FOLDER OF FIELD RECORDS]

docs/evidence/quality.md discusses the figures.
"""

import argparse
import time as clock
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import faults
from trueup.quality.run import run
from trueup.quality.settings import QualityTests
from trueup.quality.suggest import suggest

Channel = tuple[str, np.ndarray, np.ndarray]


def flagged(time: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The readings that the thresholds suggested from this record flag in it."""
    return np.max(list(run(suggest(time, value), time, value).values()), axis=0) >= 3


def micros(times: pd.Series) -> np.ndarray:
    return pd.to_datetime(times, utc=True).dt.as_unit("us").astype("int64").to_numpy()


def river(folder: Path) -> pd.DataFrame:
    """The Logan River's rows, with whether each is `gross`, `sound` and `flagged`."""
    parts = []
    for _, rows in pd.read_csv(folder / "logan_river_sonde_2019.csv").groupby("quantity"):
        kept, theirs = rows["reference"].notna(), rows["reference"]
        away = (rows["reading"] - theirs.interpolate(limit_direction="both")).abs() / theirs.std()
        hit = flagged(micros(rows["timestamp"]), rows["reading"].to_numpy())
        parts.append(rows.assign(gross=~kept & (away > 3), sound=kept & (away < 1), flagged=hit))
    return pd.concat(parts)


def river_scores(rows: pd.DataFrame) -> pd.DataFrame:
    scores = {}
    for name, part in [*rows.groupby("quantity"), ("all", rows)]:
        scores[name] = {}
        for kind in ("gross", "sound"):
            hit = part["flagged"][part[kind]]
            scores[name] |= {kind: len(hit), f"{kind} flagged %": 100 * hit.mean()}
    return pd.DataFrame(scores).T


def daily_means(rows: pd.DataFrame) -> pd.DataFrame:
    """Means of all readings, of unflagged ones and the technicians'. The last two need 75%."""
    columns = {
        "all": rows["reading"],
        "unflagged": rows["reading"].mask(rows["flagged"]),
        "technicians": rows["reference"],
    }
    days = pd.DataFrame(columns).groupby([rows["quantity"], rows["timestamp"].str[:10]])
    return days.mean().where(days.count() >= 0.75 * faults.DAY)


def field_channels(folder: Path) -> Iterator[Channel]:
    """Real records that are taken to be sound: the technicians' river, and hourly air quality."""

    def channel(name: str, rows: pd.DataFrame, column: str) -> Channel:
        rows = rows.dropna(subset=column).sort_values("timestamp")
        return name, micros(rows["timestamp"]), rows[column].to_numpy(float)

    for name, rows in pd.read_csv(folder / "logan_river_sonde_2019.csv").groupby("quantity"):
        yield channel(f"Logan {name}", rows, "reference")
    for name, file, columns in (
        ("Denver", "denver_canary_hourly.csv", ["reference", "reading", "T_degF", "RH"]),
        ("Ispra", "airsenseur_ispra_hourly.csv", ["reference", "reading"]),
        ("QUANT", "quant_hourly.csv", ["reference", "reading"]),
    ):
        rows = pd.read_csv(folder / file)
        keys = list(rows.filter(["instrument_id", "quantity"]))
        longest = max((part for _, part in rows.groupby(keys)), key=len)
        yield from (channel(f"{name} {column}", longest, column) for column in columns)


def simulated_channels(seed: int, days: int = 240) -> Iterator[Channel]:
    for name, x in faults.channels(np.random.default_rng(seed), days).items():
        yield name, np.arange(len(x)) * faults.STEP, x


def injected(channels: Iterator[Channel], seed: int) -> pd.DataFrame:
    """By channel: the percentage of each fault that is flagged, and of sound readings.

    A reading that a fault leaves as it was, such as a zero at night, counts as neither.
    """
    rng, scores = np.random.default_rng(seed), {}
    for name, time, x in channels:
        row, false = {}, []
        for fault in faults.FAULTS:
            dirty, where = faults.inject(x, fault, rng)
            hit, wrong = flagged(time, dirty), where & (dirty != x)
            row[fault] = hit[wrong].mean() if wrong.any() else np.nan
            false.append(hit[~where].mean())
        scores[name] = row | {"sound": np.mean(false), "sound, no faults": flagged(time, x).mean()}
    return 100 * pd.DataFrame(scores).T


def speeds(n: int = 2_000_000) -> pd.Series:
    """Millions of readings a second of processor time, at uneven times about a minute apart."""
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.integers(50_000_000, 70_000_000, n))
    x = rng.normal(size=n).cumsum().round(1)
    each = {
        "gross_range": [-1000, 1000],
        "spike": [3, 5],
        "rate_of_change": "3/min",
        "flat_line": {"suspect": "3h", "fail": "6h", "whole": True},
        "excursion": [50, 100],
        "agree": {"quantity": "b", "absolute": 5, "relative": 0.7},
    }
    rates = {}
    for name, table in [*((name, {name: each[name]}) for name in each), ("all six", each)]:
        start = clock.process_time()
        run(QualityTests.model_validate(table), time, x, (time, x))
        rates[name] = n / 1e6 / (clock.process_time() - start)
    start = clock.process_time()
    suggest(time, x)
    return pd.Series(rates | {"suggest": n / 1e6 / (clock.process_time() - start)})


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.round(2).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 110], metavar=("FROM", "TO"))
    options = parser.parse_args()
    folder, seeds = options.folder, range(*options.seeds)
    trials = {"Simulated": [injected(simulated_channels(seed), seed) for seed in seeds]}
    if folder:
        rows = river(folder)
        show("The Logan River", river_scores(rows))
        means = daily_means(rows)
        off = means.sub(means["technicians"], axis=0).abs().drop(columns="technicians")
        show("Daily means: from theirs", off.groupby("quantity").agg(["count", "median", "max"]))
        show("Daily means in the August fault", means.loc["cond"].loc["2019-08-13":"2019-08-22"])
        show("The days furthest from theirs", means.loc[off["unflagged"].nlargest(4).index])
        trials["Field"] = [injected(field_channels(folder), seed) for seed in seeds]
    for name, tables in trials.items():
        table = pd.concat(tables).groupby(level=0, sort=False).mean()
        table.loc["mean"] = table.mean()
        show(f"{name} records with injected faults: % flagged", table)
    show("Million readings a second", speeds())


if __name__ == "__main__":
    main()
