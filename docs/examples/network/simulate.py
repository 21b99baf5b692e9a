"""Write this folder's files. They are simulated: no instrument measured any of it."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
rng = np.random.default_rng(1)


def air(start: str, hours: int) -> pd.DataFrame:
    """The true hourly values, in local time (UTC+1)."""
    truth = {
        "PM25": rng.uniform(4, 45, hours),
        "NO2": rng.uniform(8, 70, hours),
        "RH": 60 + 20 * np.sin(np.arange(hours) * np.pi / 12),
    }
    return pd.DataFrame(truth, pd.date_range(start, periods=hours, freq="h", name="Time"))


def sensor(truth: pd.DataFrame) -> pd.DataFrame:
    """Four readings an hour: PM25 = 2 + 1.4 x with noise 1, and NO2 = 6 + 0.8 x with noise 2."""
    times = pd.date_range(truth.index[0], periods=4 * len(truth), freq="15min", name="Time")
    rows = truth.reindex(times, method="ffill")
    rows["PM25"] = rng.normal(2 + 1.4 * rows["PM25"], 1)
    rows["NO2"] = rng.normal(6 + 0.8 * rows["NO2"], 2)
    rows.iloc[10, 1] = -999
    return rows.round(1)


together, field = air("2026-02-02", 72), air("2026-02-09", 24)
sensor(together).to_csv(FOLDER / "sensor.csv", date_format="%Y-%m-%d %H:%M")
sensor(field).to_csv(FOLDER / "field.csv", date_format="%Y-%m-%d %H:%M")

# The analyser stamps each hour at its end.
analyser = together[["PM25", "NO2"]].shift(freq="h").round(1).rename_axis("Date")
analyser.columns = ["PM2.5 (ug/m3)", "NO2 (ppb)"]
analyser.to_csv(FOLDER / "analyser.csv", date_format="%Y-%m-%d %H:%M")

# A second sensor stood beside the analyser too. It took the first one's place on 17 March at 10:00.
sensor(together).to_csv(FOLDER / "spare.csv", date_format="%Y-%m-%d %H:%M")
march = air("2026-03-01", 31 * 24)
smooth = march[["PM25", "NO2"]].ewm(halflife=6).mean()
march[["PM25", "NO2"]] = smooth.mean() + 1.5 * (smooth - smooth.mean())
first, second = sensor(march[:"2026-03-17 09:00"]), sensor(march["2026-03-16":])
first.loc["2026-03-08 06:00":"2026-03-09 18:00", "PM25"] = 31.4  # stuck
first.loc["2026-03-04 12:15", "NO2"] = 412.0
second.loc[:"2026-03-17 09:45", "PM25"] = rng.normal(9, 1, 136).round(1)  # still indoors
first.to_csv(FOLDER / "march-1.csv", date_format="%Y-%m-%d %H:%M")
second.to_csv(FOLDER / "march-2.csv", date_format="%Y-%m-%d %H:%M")
