"""Low space, and a disk that is really full."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json, trueup_process
from tests.jobs.test_intake import service
from tests.programs import wait_for
from trueup import Store

pytestmark = pytest.mark.usefixtures("workdir")
DAY = 86_400


def test_the_days_left_come_from_the_growth_of_the_last_week():
    trueup("correct", save("f.csv", feed(1000)))
    ((_, before),) = json.loads(Path("trueup-store/sizes.json").read_text())
    space = trueup_json("status")["space"]
    grown = space["store_bytes"] - before
    assert space["bytes_a_day"] == grown > 0  # one file is not taken for the rate of a second

    now = time.time()
    notes = [[now - 40 * DAY, 0], [now - 10 * DAY, before], [now + 9000 * DAY, 0]]
    Path("trueup-store/sizes.json").write_text(json.dumps(notes))
    space = trueup_json("status")["space"]
    assert space["bytes_a_day"] == pytest.approx(grown / 10, abs=1)
    assert space["days_left"] == pytest.approx(space["free_bytes"] / space["bytes_a_day"], abs=0.1)
    assert space["warning"] is None

    with service("trueup-store", "[limits]\nspace_days = 1e15") as (running, _):
        url = running.feeds["http"].url
        assert "days at" in httpx.get(f"{url}/status", trust_env=False).json()["space"]["warning"]
        assert "trueup_disk_low 1.0" in httpx.get(f"{url}/metrics", trust_env=False).text
    assert "Low space" in trueup("status").stdout


def test_a_size_noted_while_the_clock_said_1970_does_not_hide_the_growth():
    trueup("correct", save("f.csv", feed(1000)))
    Path("trueup-store/sizes.json").write_text(json.dumps([[5, 0], [time.time() - 60, 0]]))
    space = trueup_json("status")["space"]
    assert space["bytes_a_day"] == space["store_bytes"]


def test_notes_that_cannot_be_read_stop_nothing():
    Store().close()
    for name in ("sizes.json", "columns.json"):
        Path("trueup-store", name).write_text("[1")
    assert trueup_json("status")["space"]["days_left"] is None
    assert trueup_json("correct", save("f.csv", feed().assign(rh=40)))["corrected"] == 5


@pytest.mark.slow
@pytest.mark.parametrize("case", ["closed", "killed", "serving", "no_files"])
def test_a_full_disk_can_still_be_read(case):
    """`on_a_small_disk` runs in a mount namespace of its own, so the disk goes when it ends."""
    os.mkdir("small")
    mount = 'mount -t tmpfs -o size=8m,nr_inodes=200 none small && exec "$@"'
    inside = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare") or subprocess.run([*inside, "true"]).returncode:
        pytest.skip("this user cannot mount a small file system")
    code = f"from tests.store.test_space import on_a_small_disk; on_a_small_disk({case!r})"
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "TRUEUP_STORE": "small/store"}
    subprocess.run([*inside, sys.executable, "-c", code], env=env, check=True, timeout=300)


def on_a_small_disk(case):
    trueup("calibrate", save("c.csv", campaign()))
    trueup("correct", save("f.csv", feed(5)))
    if case == "killed":  # with its last event in SQLite's log alone
        save("g.csv", feed(1, start="2026-03-01"))
        code = (
            "import os; from trueup import Store; from tests.commands import trueup; "
            "store = Store(); trueup('correct', 'g.csv'); os._exit(0)"
        )
        subprocess.run([sys.executable, "-c", code], check=True)
        assert os.path.getsize("small/store/ledger.db-wal")
        os.remove("small/store/ledger.db-shm")
    if case != "serving":
        fill(with_files=case == "no_files")
        check_reading(6 if case == "killed" else 5, own_temp=case != "no_files")
        if case == "closed":
            line = [sys.executable, "-m", "trueup.cli", "serve", "--no-prefect", "--port=0"]
            with subprocess.Popen([*line, "--json"], stdout=subprocess.PIPE) as served:
                places = served.stdout.readline()
                served.terminate()
            assert (served.returncode, "http" in json.loads(places)) == (0, True)
        with Store() as store:  # opened while the disk is full, it writes once there is room
            with store.storage.reading():
                (calibration,) = store.calibrations()
            shutil.rmtree("small/filler")
            assert store.revoke(calibration.id, "a write").state == "revoked"
        return
    with service("small/store") as (running, _), httpx.Client(trust_env=False) as client:
        client.base_url, record = running.feeds["http"].url, {"instrument": "a", "reading": 5}
        assert client.post("/readings", json=record).status_code == 200
        fill()
        assert client.post("/readings", json=record).status_code == 503
        assert "is full" in client.get("/status").json()["space"]["warning"]
        assert "trueup_disk_days_left 0.0" in client.get("/metrics").text
        assert len(client.get("/readings").json()["readings"]) == 6
        check_reading(6)
        shutil.rmtree("small/filler")
        wait_for(lambda: client.post("/readings", json=record).status_code == 200)
    trueup("verify")


def fill(with_files=False):
    os.mkdir("small/filler")
    with suppress(OSError):
        for number in range(10_000):
            Path(f"small/filler/{number}").write_bytes(bytes(0 if with_files else 1 << 20))


def check_reading(rows, own_temp=True):
    """With `own_temp`, the temporary folder is on the full disk too."""
    env = os.environ | ({"TMPDIR": os.path.abspath("small")} if own_temp else {})
    told = []
    for command in (["status"], ["export", "--out", "out.csv"], ["verify", "--replay"]):
        done = trueup_process(*command, env=env)
        assert done.returncode == 0, done.stdout + done.stderr
        told.append(done.stdout + done.stderr)
    assert "is full" in told[0]
    assert len(pd.read_csv("out.csv")) == rows
    assert "Verified" in told[2]
    assert "The disk is full" in told[2]
