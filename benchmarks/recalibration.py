"""A year of three real sensors, replayed in time order with a week's co-location in every four.

    python -m benchmarks.recalibration PATH/TO/AirQualityUCI.csv

Only hours that no fit has seen are scored. docs/evidence/air-quality.md discusses the figures.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from trueup import FitError, Store
from trueup.tasks.calibrate import calibrate
from trueup.tasks.correct import correct
from trueup.tasks.reprocess import reprocess

GASES = {
    "CO": ("CO(GT)", "PT08.S1(CO)"),
    "NO2": ("NO2(GT)", "PT08.S4(NO2)"),
    "NOx": ("NOx(GT)", "PT08.S3(NOx)"),
}
FIT = {"model": "b0 + b1*x + b2*x**2 + b3*T + b4*RH", "direction": "inverse"}
#: A week with fewer complete hours than this is not a campaign.
LEAST_HOURS = 48


def load(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, sep=";", decimal=",").dropna(subset="Date").replace(-200, np.nan)
    time = pd.to_datetime(raw["Date"] + " " + raw["Time"], format="%d/%m/%Y %H.%M.%S", utc=True)
    shared = {"timestamp": time, "T": raw["T"], "RH": raw["RH"]}
    return pd.concat(
        pd.DataFrame({**shared, "quantity": gas, "reference": raw[truth], "reading": raw[sensor]})
        for gas, (truth, sensor) in GASES.items()
    )


def replay(path: Path, folder: Path) -> pd.DataFrame:
    """Each scored hour under each strategy, with its reference."""
    hours = load(path)
    week = (hours["timestamp"] - hours["timestamp"].min()) // pd.Timedelta(weeks=1)
    once, monthly = folder / "once", folder / "monthly"
    for cycle, rows in hours.assign(fitted=week % 4 == 0).groupby(week // 4):
        campaign = rows[rows["fitted"]].drop(columns="fitted").dropna()
        campaign = campaign[
            campaign.groupby("quantity")["reading"].transform("size") >= LEAST_HOURS
        ]
        feed = rows[~rows["fitted"]].drop(columns=["fitted", "reference"])
        campaign.to_parquet(folder / "campaign.parquet", index=False)
        feed.to_parquet(folder / "feed.parquet", index=False)
        for store in (once, monthly):
            if len(campaign) and (store == monthly or cycle == 0):
                try:
                    calibrate([folder / "campaign.parquet"], store, fit_options=FIT)
                except FitError as error:  # that channel keeps its old calibration
                    print(error)
            if len(feed):
                correct([folder / "feed.parquet"], store)

    def scored(store: Path, strategy: str) -> pd.DataFrame:
        with Store(store) as opened:
            rows = opened.read().merge(hours[["timestamp", "quantity", "reference"]])
        return rows.dropna(subset=["corrected", "reference"]).assign(strategy=strategy)

    results = [scored(once, "one calibration"), scored(monthly, "recalibrated")]
    reprocess(monthly, interpolate=True)
    return pd.concat([*results, scored(monthly, "interpolated")], ignore_index=True)


def figures(rows: pd.DataFrame) -> pd.Series:
    return pd.Series(
        {
            "rmse": np.sqrt(np.mean((rows["corrected"] - rows["reference"]) ** 2)),
            "coverage": rows["reference"].between(rows["lower"], rows["upper"]).mean(),
            "width": (rows["upper"] - rows["lower"]).median(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", type=Path, help="AirQualityUCI.csv")
    with tempfile.TemporaryDirectory() as folder:
        rows = replay(parser.parse_args().csv, Path(folder))
    for gas, own in rows.groupby("quantity"):
        print(f"\n| {gas} | {' | '.join(own['strategy'].unique())} |\n|---|---|---|---|")
        for month, part in [*own.groupby(own["timestamp"].dt.strftime("%Y-%m")), ("**all**", own)]:
            cells = (figures(each) for _, each in part.groupby("strategy", sort=False))
            shown = (f"{c.rmse:.3g}, {c.coverage:.1%}, {c.width:.3g}" for c in cells)
            print(f"| {month} | {' | '.join(shown)} |")


if __name__ == "__main__":
    main()
