"""`trueup serve`, as real processes."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress

import httpx
import pandas as pd
import pytest

from tests.prefect_server import NO_BLOCKS
from tests.programs import free_port
from trueup.errors import InputError
from trueup.service.logs import without_credentials
from trueup.service.schedule import JOBS
from trueup.settings.file import load_settings
from trueup.store import Store, damage
from trueup.store.files.disk import Disk

TRUEUP = [sys.executable, "-m", "trueup.cli"]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.3)
    return found


def processes():
    """The parent and command of each live process, by id."""
    listing = subprocess.check_output(["ps", "-Aww", "-o", "pid=,ppid=,stat=,args="], text=True)
    rows = (line.split(None, 3) for line in listing.splitlines())
    return {int(row[0]): (int(row[1]), row[-1]) for row in rows if not row[2].startswith("Z")}


class Served:
    def __init__(self, process, store):
        self.process, self.store = process, store
        self.places = json.loads(process.stdout.readline() or pytest.fail(self.text()))

    def text(self):
        return (self.store.parent / "serve.log").read_text()

    def logged(self, key):
        entries = map(json.loads, self.text().split("\n")[:-1])
        return [entry[key] for entry in entries if key in entry]

    def descendants(self):
        every, found = processes(), {self.process.pid: ""}
        while more := {p: c for p, (up, c) in every.items() if up in found and p not in found}:
            found |= more
        return found

    def correct(self, reading):
        """Drop one reading in the inbox, and return its stored row."""
        text = f"timestamp,reading\n2026-02-01T00:00:{reading:02}Z,{reading}\n"
        (self.store / "inbox/readings" / f"{reading}.csv").write_text(text)

        def stored():
            with suppress(FileNotFoundError, AttributeError):
                rows = pd.read_parquet(self.store / "corrected")
                return rows[rows.reading == reading].to_dict("records")

        return until(stored, 40)[0]


@contextmanager
def serving(tmp_path, *options, settings="", **env):
    store = tmp_path / "store"
    store.mkdir(exist_ok=True)
    seal = '[store]\nseal = "1s"\n'  # `correct` looks for its reading as a plain Parquet reader
    (store / "trueup.toml").write_text(f"{seal}[service]\nprefect_port = 0\n{settings}")
    command = [*TRUEUP, "serve", "--json", "--store", store, "--port", str(free_port()), *options]
    with (
        (tmp_path / "serve.log").open("w") as log,
        subprocess.Popen(
            command, cwd=tmp_path, env=os.environ | env, stdout=subprocess.PIPE, stderr=log
        ) as process,
    ):
        try:
            yield Served(process, store)
        finally:
            process.kill()


def test_one_service_has_a_store_until_ctrl_c(tmp_path):
    with serving(tmp_path, "--no-prefect") as served:
        command = [*TRUEUP, "serve", "--no-prefect", "--store", served.store]
        second = subprocess.run(
            [*command, "--port", str(free_port())], capture_output=True, text=True, timeout=60
        )
        assert second.returncode == 2
        assert f"served already, by process {served.process.pid}" in second.stderr
        served.process.send_signal(signal.SIGINT)
        assert served.process.wait(30) == 0
        assert served.logged("message")[-1] == "Stopped."


def test_no_child_outlives_a_killed_service(tmp_path):
    with serving(tmp_path) as served:
        until(lambda: len(served.descendants()) >= 3)  # the service, a tether and the server
        family = served.descendants()
        served.process.kill()
        until(lambda: not family.keys() & processes().keys(), 10)


@pytest.mark.slow
def test_a_scheduled_run_fits_a_campaign_and_the_service_outlives_its_server(
    tmp_path, prefect_server, prefect_home
):
    database = tmp_path / "store/service/prefect/prefect.db"
    database.parent.mkdir(parents=True)
    shutil.copy(prefect_home / "empty.db", database)  # making its tables would take seconds
    settings = 'recalibrate = "15s"\ncompact = "off"\nverify = "off"\nsilence = "2s"\n'
    settings += 'prefect_history = "2d"\n[[channel]]\nvalid_for = "1d"\n'
    other = tmp_path / "other.db"
    elsewhere = {"PREFECT_API_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{other}"}
    with (
        serving(tmp_path, settings=settings, **NO_BLOCKS, **elsewhere) as served,
        httpx.Client(trust_env=False, timeout=30) as http,
    ):
        api = served.places["prefect"] + "/api"

        def ask(path, body):
            token = http.get(f"{api}/csrf-token?client=test").json()["token"]
            headers = {"Prefect-Csrf-Client": "test", "Prefect-Csrf-Token": token}
            reply = http.post(api + path, json=body, headers=headers)
            return reply.raise_for_status().json()

        def events():
            found = ask("/events/filter", {"filter": {"event": {"prefix": ["trueup."]}}})
            return {each["event"] for each in found["events"]}

        # reading = 1 + 2 reference, with errors that leave least squares exactly there
        errors = [0.01, -0.01, -0.01, 0.01] * 2
        rows = [f"2026-01-01T00:00Z,{x},{1 + 2 * x + e}" for x, e in enumerate(errors)]
        campaign = served.store / "inbox/campaigns/bench.csv"
        assert served.correct(3)["reasons"] == "no_calibration"
        campaign.write_text("\n".join(["timestamp,reference,reading", *rows, ""]))
        until(lambda: not campaign.exists(), 240)
        assert served.correct(7)["corrected"] == pytest.approx(3)
        damage.note(Disk(served.store), "a.parquet", "is missing")
        kinds = "feed.silent", "calibration.overdue", "store.damaged"
        kinds += ("channel.overdue",)
        until(lambda: events() >= {f"trueup.{kind}" for kind in kinds})

        deployments = ask("/deployments/filter", {})
        assert {d["entrypoint"] for d in deployments} == {
            f"trueup.flows.{job.name}.{job.name}" for job in JOBS
        }
        assert {d["global_concurrency_limit"]["limit"] for d in deployments} == {1}
        runs = {run["id"]: run for run in ask("/flow_runs/filter", {})}
        with Store(served.store) as store:
            authors = [
                runs[e.body.get("flow_run")] for e in store.events() if e.body.get("flow_run")
            ]
        (fitted,) = {run["id"] for run in authors if "auto-scheduled" in run["tags"]}
        assert served.logged("flow_run")[-1] in {run["id"] for run in authors}

        def sql(statement, *values):
            with closing(sqlite3.connect(database, timeout=30)) as db, db:
                return db.execute(statement, values).fetchall()

        def traces():
            return [
                len(sql("SELECT 1 FROM flow_run WHERE id = ?", fitted)),
                len(sql("SELECT 1 FROM log WHERE flow_run_id = ?", fitted)),
                len(sql("SELECT 1 FROM artifact WHERE flow_run_id = ?", fitted)),
                len(sql("SELECT 1 FROM events WHERE event = 'trueup.calibration.overdue'")),
            ]

        # The server clears its history when it starts, which it is about to do again.
        until(lambda: len(served.descendants()) == 3)
        assert all(traces())
        aged = "datetime('now', '-3 days')"
        sql(f"UPDATE flow_run SET end_time = {aged} WHERE id = ?", fitted)
        sql(f"UPDATE events SET occurred = {aged} WHERE event = 'trueup.calibration.overdue'")

        before, family = served.logged("flow_run"), served.descendants()
        (server,) = (p for p, c in family.items() if "uvicorn" in c and "tether" not in c)
        os.kill(server, signal.SIGKILL)
        assert served.correct(9)["corrected"] == pytest.approx(4)
        renewed = until(lambda: served.logged("flow_run")[len(before) :])[0]
        found = ask("/flow_runs/filter", {"flow_runs": {"id": {"any_": [before[-1], renewed]}}})
        states = {run["id"]: run["state_type"] for run in found}
        assert states == {before[-1]: "CRASHED", renewed: "RUNNING"}
        until(lambda: not any(traces()))
        assert not other.exists()

        family |= served.descendants()
        served.process.terminate()
        assert served.process.wait(60) == 0
        until(lambda: not family.keys() & processes().keys(), 5)
    assert (renewed,) in sql("SELECT id FROM flow_run WHERE state_type = 'COMPLETED'")


def test_a_configured_server_is_used_in_place_of_a_local_one(tmp_path, prefect_client):
    with serving(tmp_path) as served:
        assert served.places["prefect"] == os.environ["PREFECT_API_URL"]
        (run,) = until(lambda: served.logged("flow_run"))
        assert prefect_client.read_flow_run(run).state.is_running()
        served.process.terminate()
        assert served.process.wait(60) == 0
    assert prefect_client.read_flow_run(run).state.is_completed()
    assert not (served.store / "service/prefect").exists()


def test_a_history_too_short_for_prefect_is_refused(tmp_path):
    (tmp_path / "trueup.toml").write_text('[service]\nprefect_history = "1h"\n')
    with pytest.raises(InputError, match=r"prefect_history.*2h or more"):
        load_settings(tmp_path)


@pytest.mark.parametrize("when", ["5m", "25:00", "1s", "0 3 * * *"])
def test_a_bad_schedule_is_refused_by_name(tmp_path, when):
    (tmp_path / "trueup.toml").write_text(f'[service]\nverify = "{when}"\n')
    with pytest.raises(InputError, match="verify"):
        load_settings(tmp_path)


def test_a_password_in_a_url_is_not_shown():
    assert without_credentials("at http://me:p@ss@host/api") == "at http://host/api"
