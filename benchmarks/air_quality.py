"""A real CO sensor, calibrated on its first four weeks and corrected for the rest of the year.

    python -m benchmarks.air_quality PATH/TO/AirQualityUCI.csv

Both jobs run through the Prefect flows. docs/evidence/air-quality.md discusses the figures.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from trueup.flows.calibrate import calibrate
from trueup.flows.correct import correct

MODEL = "b0 + b1*x + b2*T + b3*RH"
CAMPAIGN_LENGTH = pd.Timedelta(weeks=4)


def load(path: Path) -> pd.DataFrame:
    """The CO sensor's hourly response beside the reference analyser's mg/m³."""
    raw = pd.read_csv(path, sep=";", decimal=",").dropna(subset="Date").replace(-200, np.nan)
    # The file states no zone, and has 24 rows on the days when the clocks change.
    time = pd.to_datetime(raw["Date"] + " " + raw["Time"], format="%d/%m/%Y %H.%M.%S", utc=True)
    columns = {"CO(GT)": "reference", "PT08.S1(CO)": "reading", "T": "T", "RH": "RH"}
    return raw[list(columns)].rename(columns=columns).assign(timestamp=time)


def run(path: Path, folder: Path) -> tuple[dict, pd.DataFrame]:
    """The calibration, and every later hour with its reference and its corrected value."""
    hours = load(path)
    early = hours["timestamp"] < hours["timestamp"].min() + CAMPAIGN_LENGTH
    campaign, field = hours[early].dropna(), hours[~early]
    campaign_file, feed_file, out = (str(folder / f"{name}.parquet") for name in ("c", "f", "out"))
    campaign.to_parquet(campaign_file, index=False)
    field.drop(columns="reference").to_parquet(feed_file, index=False)

    channel = {"store": str(folder / "store"), "file_options": {"quantity": "co"}}
    fit_options = {"model": MODEL, "direction": "inverse"}
    fitted = calibrate([campaign_file], fit_options=fit_options, **channel)
    correct([feed_file], out=out, **channel)

    rows = pd.read_parquet(out).merge(field[["timestamp", "reference"]], on="timestamp")
    # The raw response has no unit, so it has no error to speak of. "Before" is the best that
    # could be done without a fit: one factor that makes the campaign's means agree.
    rows["before"] = rows["reading"] * campaign["reference"].mean() / campaign["reading"].mean()
    return fitted["calibrations"][0], rows


def by_month(rows: pd.DataFrame) -> pd.DataFrame:
    """Errors in mg/m³ and coverage, over the hours that have a result and a reference."""
    rows = rows.dropna(subset=["corrected", "reference"])
    groups = [*rows.groupby(rows["timestamp"].dt.strftime("%Y-%m")), ("all", rows)]
    return pd.DataFrame([_figures(group) for _, group in groups], [month for month, _ in groups])


def _figures(rows: pd.DataFrame) -> dict[str, float]:
    error = rows["corrected"] - rows["reference"]
    return {
        "hours": len(rows),
        "rmse_before": np.sqrt(np.mean((rows["before"] - rows["reference"]) ** 2)),
        "rmse_after": np.sqrt(np.mean(error**2)),
        "bias": error.mean(),
        "coverage": rows["reference"].between(rows["lower"], rows["upper"]).mean(),
        "suspect": (rows["flag"] == 3).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", type=Path, help="AirQualityUCI.csv")
    with tempfile.TemporaryDirectory() as folder:
        calibration, rows = run(parser.parse_args().csv, Path(folder))
    print(calibration["formula"])
    print(f"{calibration['n_points']} campaign hours, sigma {calibration['sigma']:.3f} mg/m³")
    print(*calibration["warnings"], sep="\n")
    print(f"{len(rows)} field hours, by flag: {rows['flag'].value_counts().to_dict()}")
    print(by_month(rows).round(3).to_string())


if __name__ == "__main__":
    main()
