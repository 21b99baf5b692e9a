"""The files and the store that the manual's examples take for granted."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import trueup as api
from tests.commands import save, trueup, trueup_json
from tests.docs.pages import ROOT
from tests.readers.test_dcc import certificate, table, values

TOA5 = """\
"TOA5","met","CR1000","1234","CR1000.Std.32","CPU:met.CR1","1","Hourly"
"TIMESTAMP","RECORD","AirTC_Avg"
"TS","RN","Deg C"
"","","Avg"
"2026-03-14 09:00:00",1,4.2
"""
GATED = '[[channel]]\ninstrument = "held-*"\n[channel.gates]\nmin_points = 1000\n'


def campaign(rows=48, start="2026-02-01", every="h", **columns):
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, rows)
    times = pd.date_range(start, periods=rows, freq=every, tz="UTC")
    reading = 0.4 + 1.1 * x + random.normal(0, 0.05, rows)
    return pd.DataFrame({"timestamp": times, "reference": x, "reading": reading, **columns})


def feed(start="2026-03-14", **columns):
    return campaign(start=start, **columns).drop(columns="reference")


def local_times(frame, name="timestamp"):
    return frame.assign(timestamp=frame["timestamp"].dt.tz_localize(None)).rename(
        columns={"timestamp": name}
    )


def write_files():
    random = np.random.default_rng(1)
    save("campaign.csv", campaign())
    save("readings.csv", feed())
    save("zero-span.csv", pd.DataFrame({"reference": [0, 10], "reading": [0.4, 11.4]}))
    save("lab.csv", pd.DataFrame({"x": [0, 1, 2], "reading": [0, 1, 2]}))
    save("colocation.csv", campaign(RH=random.uniform(30, 80, 48)))
    save("runs.csv", campaign(series=np.repeat(list("abcdef"), 8)))
    pair = campaign(start="2026-02-03")
    save("sensor.csv", pair[["timestamp", "reading"]])
    save("ref.csv", pair[["timestamp", "reference"]].assign(PM25=pair["reference"]))
    save("logger.csv", local_times(feed("2026-03-02")))
    save("field.csv", local_times(feed(), "Time"))
    save("day.parquet", feed("2026-03-20"))
    Path("2026").mkdir()
    save("2026/march.parquet", feed("2026-03-22"))
    save("station.csv", feed(RH=55.0).rename(columns={"reading": "AirT"}))
    bench = campaign().rename(columns={"reference": "bath", "reading": "probe1"})
    save("bench.csv", bench.assign(**{"Probe 2": bench["probe1"] + 0.2}))
    sheet = local_times(feed()).rename(columns={"reading": "Temp (°C)"})
    sheet.to_excel("sheet.xlsx", index=False)
    for name in ("logger.dat", "CR1000_met.dat"):
        Path(name).write_text(TOA5)
    Path("logger.jsonl").write_text('{"time": "2026-03-25T09:00Z", "value": 4.2}\n')
    Path("wide.jsonl").write_text('{"time": "2026-03-25T09:00Z", "PM25": 4.2, "NO2": -999}\n')

    truth = random.uniform(5, 50, (40, 1))
    compared = pd.DataFrame(truth * [1, 1.1, 0.9] + random.normal(0, 0.3, (40, 3)))
    save("pellets.csv", compared.set_axis(["A", "B", "C"], axis=1))
    save("samplers.csv", compared.set_axis(["frm", "B", "C"], axis=1))
    long = compared.set_axis(["lab", "B", "C"], axis=1).rename_axis("sample").reset_index()
    save("long.csv", long.melt("sample", var_name="instrument_id", value_name="reading"))

    Path("calibration.json").write_text(api.fit(campaign(instrument_id="t-8")).to_json())
    points = table(
        referenceValue=values("10 20 30 40", unit=r"\degreecelsius"),
        measuredValue=values("10.1 20.3 30.4 40.6", unit=r"\degreecelsius"),
    )
    certificate(Path(), points).rename("certificate.xml")


def write_store():
    """Returns the store's own ids, by what the manual calls them."""
    for name, options in {
        "co-1": {},
        "site-4": {"quantity": "no2"},
        "icp-1": {"sample": [f"S-{100 + k}" for k in range(48)]},
    }.items():
        channel = {"instrument_id": name, "unit": "ppm", **options}
        trueup("calibrate", save("own.csv", campaign(reference_unit="ppm", **channel)))
        trueup("correct", save("own.csv", feed(**channel)))
    trueup("correct", "logger.csv", "--instrument", "co-1", "--timezone", "UTC")
    first = campaign(start="2026-01-01", unit="ppm", reference_unit="ppm")
    (published,) = trueup_json("calibrate", save("own.csv", first))["calibrations"]
    with api.Store() as store:
        last = store.event(store.head()[0])
    return {
        "3fa94c": published["id"][:6],
        "/mnt/backups/trueup": "backup",
        "947fc98e32e2ebb5": last.hash[:16],
        "2026-04-02T09:00Z": last.time.isoformat(),
    }


def held(_):
    Path("trueup-store/trueup.toml").write_text(GATED)
    both = save("own.csv", campaign(instrument_id="held-1"), campaign(instrument_id="held-2"))
    return {"3fa94c": trueup_json("calibrate", both, status=1)["calibrations"][0]["id"][:6]}


def several_quantities(_):
    random = np.random.default_rng(2)
    truth = random.uniform(10, 60, (20, 2)).repeat(2, axis=0)
    both = np.hstack([truth, 200 + truth @ [[2.0, 0.3], [0.4, 2.5]]])
    names = ["reference_no2", "reference_o3", "reading_we1", "reading_we2"]
    rows = pd.DataFrame(both + random.normal(0, 0.3, both.shape), columns=names)
    save("campaign.csv", rows.assign(series=[f"s{k // 2}" for k in range(40)]))
    save("readings.csv", rows[names[2:]])


def database(request):
    own = request.getfixturevalue("postgres").database()
    return {"postgresql://trueup@db.example.org/trueup": own}


def prefect(request):
    request.getfixturevalue("prefect_client")


def a_standard(_):
    kept = "--certificate", "certificate.xml"
    trueup("standard", "add", "reference-gas", "--u", "1%", *kept, "--reason", "New cylinder")


def copies(_):
    for name in ("copy", "trueup-demo"):
        shutil.copytree("trueup-store", name)


def backed_up(_):
    """A store with a file that is gone, and a backup that has it."""
    trueup("backup", "backup")
    min(Path("trueup-store/corrected").iterdir()).unlink()


#: These start from the repository's example files, and no store.
FROM_SCRATCH = ("tutorial", "laboratory", "network", "audit-a-copy", "python")
#: What a page, or a command's help, needs beyond the common scene.
NEEDS = {
    "lifecycle": held,
    "approve": held,
    "multivariate": several_quantities,
    "backends": database,
    "migrate": database,
    "flows": prefect,
    "audit-a-copy": prefect,
    "repair": backed_up,
    "impact": a_standard,
    "standard withdraw": a_standard,
    "standard certificate": a_standard,
    "verify": copies,
    "status": copies,
}


def build():
    """Write the common scene in the current folder."""
    write_files()
    Path("stand-ins.json").write_text(json.dumps(write_store()))


def enter(topic, common, request):
    """Set a topic's scene in the current folder, and return its stand-ins."""
    if topic in FROM_SCRATCH:
        left_over = shutil.ignore_patterns("trueup-store")
        shutil.copytree(ROOT / "docs/examples", "docs/examples", ignore=left_over)
        stand_ins = {}
    else:
        shutil.copytree(common, ".", dirs_exist_ok=True)
        stand_ins = json.loads(Path("stand-ins.json").read_text())
    more = NEEDS[topic](request) if topic in NEEDS else None
    return stand_ins | (more or {})
