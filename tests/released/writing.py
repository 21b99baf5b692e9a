"""Writes a small store with every kind of event, method and file, to be kept as a fixture.

When the format's number rises, run `python -m tests.released.writing` and commit the new folder.
The folders of earlier formats stand for users' stores, so they are never written again.
"""

import json
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from tests.campaigns import campaign_for, feed_for
from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.programs import wait_for
from trueup import Store
from trueup.methods import METHODS
from trueup.service.feeds import Service
from trueup.store.ledger.tables import FORMAT
from trueup.tasks.calibrate import calibrate

SETTINGS = """\
[http]
port = 0

[inbox]
settle = 0.1

[[inbox.files]]
pattern = "*.csv"
instrument = "a"

[[channel]]
instrument = "a"
gates = { max_jump = 1 }
"""


def published(name, days, gain, status=0):
    rows = campaign(gain=gain).assign(unit="mV", reference_unit="ppb")
    rows["timestamp"] += pd.Timedelta(days=days)
    return trueup_json("calibrate", save(name, rows), status=status)["calibrations"][0]["id"]


def every_method():
    feeds = []
    for method in METHODS:
        rows, options = campaign_for(method)
        file = save(f"{method}.csv", rows.assign(instrument_id=method))
        calibrate([file], fit_options={"method": method, **options})
        feeds.append(feed_for(method, [57.0]).assign(instrument_id=method))
    rows = pd.concat(feeds).assign(timestamp="2026-02-01T00:00Z")
    for column, other in ("reading", "reading_a"), ("reading_a", "reading"):
        trueup("correct", save(f"{column}.csv", rows.drop(columns=other).dropna()))


def one_channels_life():
    published("january.csv", 0, 2.0)
    rows = feed().assign(heat=20.0, site="Zürich", unit="mV")
    gap = rows.astype({"reading": object})
    gap.loc[3:4, "reading"] = [None, "ERR"]
    trueup("correct", save("gap.csv", gap))
    trueup("correct", save("filled.csv", rows), "--level", "0.8")
    trueup("correct", save("amended.csv", rows[:1].assign(heat=21.0)), "--amend", "--reason", "fix")
    faulty = published("faulty.csv", 20, 2.2)
    trueup("reprocess")
    trueup("revoke", faulty, "--reason", "the reference had expired")
    published("march.csv", 60, 2.02)
    trueup("approve", published("april.csv", 90, 4.0, status=1), "--reason", "a new sensor")
    published("may.csv", 120, 8.0, status=1)
    trueup("reprocess", "--interpolate")
    trueup("correct", save("wrong.csv", feed(2, start="2026-02-02")))
    trueup("retract", "wrong.csv", "--reason", "the wrong zone")


def others():
    stated = "--params b0=-1,b1=2 --std-errors b0=0.3,b1=0 --u-reading 0.2 --range 0:100"
    trueup("import", "--instrument", "stated", "--direction", "inverse", *stated.split())
    trueup("correct", save("others.csv", feed(2, "stated"), feed(2, "uncalibrated")))
    save("list.csv", pd.DataFrame({"sample": ["x", "y"], "reading": [4.0, 4.0]}))
    trueup("correct", "list.csv", "--instrument", "stated")
    trueup("compact")


def follow(store, lines):
    """Add lines with no times to a file in the inbox, and serve until the store has more."""
    (folder := Path(store, "inbox/readings")).mkdir(parents=True, exist_ok=True)
    with Store(store) as opened:
        before = opened.head()
        with open(folder / "live.csv", "a") as file:
            file.write(lines)
        service = Service(store)
        service.start()
        try:
            wait_for(lambda: opened.head() != before, 60)
        finally:
            service.stop()


def plain(table):
    """A table as JSON values, with every bit of its numbers."""
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.loads(json.dumps(rows, default=str))


def contents(store):
    """What a user could read from the store."""
    events = list(store.events())
    return {
        "events": [[each.kind, each.hash] for each in events],
        "readings": plain(store.read()),
        "quarantined": plain(store.quarantined()),
        "held": [each.calibration.id for each in store.held()],
        "in_force": [sorted(cal.id for cal in store.calibrations(e.seq)) for e in events],
        "sums": [float(store.read(as_of=each.seq)["corrected"].sum()) for each in events],
    }


def write(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as work, chdir(work):
        trueup("init")
        Path("trueup-store/trueup.toml").write_text(SETTINGS)
        every_method()
        one_channels_life()
        others()
        follow("trueup-store", "reading\n5\n9\n")
        trueup("verify", "--replay")
        with Store() as store:
            (folder / "contents.json").write_text(json.dumps(contents(store), indent=1) + "\n")
        shutil.copytree("trueup-store", folder / "store", ignore=shutil.ignore_patterns("service"))


if __name__ == "__main__":
    with (
        patch("getpass.getuser", lambda: "tests"),
        patch("socket.gethostname", lambda: "localhost"),
    ):
        write(Path(__file__).resolve().with_name(f"format-{FORMAT}"))
