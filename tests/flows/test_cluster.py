import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.programs import free_port
from trueup import Store
from trueup.tasks import correct as alone

pytestmark = pytest.mark.usefixtures("workdir")

BATCH = 100


class Cluster:
    """A scheduler and its workers, each a process of its own, in another folder than the job."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.processes, port = folder, [], free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self._start("dask_scheduler", "--port", str(port))

    def add_worker(self):
        return self._start("dask_worker", self.address, "--nthreads", "1", "--no-nanny")

    def wait_for(self, workers):
        from distributed import Client

        with Client(self.address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)

    def _start(self, program, *arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            self.processes.append(
                subprocess.Popen(
                    [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *local],
                    cwd=self.folder,
                    env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(self.folder)},
                    stdout=log,
                    stderr=log,
                )
            )
        return self.processes[-1]


@pytest.fixture
def cluster(tmp_path):
    started = Cluster(tmp_path / "cluster")
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


def configure(store, text):
    Path(store).mkdir()
    Path(store, "trueup.toml").write_text(text)


def campaigns(name, gain, days, *more):
    frames = [campaign(instrument, gain + i / 10) for i, instrument in enumerate("abc")]
    later = [f.assign(timestamp=f["timestamp"] + pd.Timedelta(days=days)) for f in frames]
    return save(name, *later, *more)


def figures(summary):
    return {k: v for k, v in summary.items() if k not in ("store", "flow_run", "quarantine_files")}


def assert_same_readings():
    one, many = (
        Store(name)
        .read()
        .astype({"instrument_id": str})
        .sort_values(["instrument_id", "timestamp"])
        for name in ("one", "many")
    )
    assert len(one) == 6499
    pd.testing.assert_frame_equal(
        *(each.reset_index(drop=True) for each in (many, one)),
        check_exact=True,
        check_categorical=False,
    )


def kill_once_both_shares_have_stored_rows(worker):
    deadline = time.monotonic() + 120
    with Store("many") as store:
        while time.monotonic() < deadline:
            rows = store.read()["input_row"]
            if ((rows - 1) // BATCH % 2).nunique() == 2:
                worker.kill()
                return len(rows)
            time.sleep(0.02)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_stores_and_reports_what_one_process_does(
    cluster, postgres, prefect_client, monkeypatch
):
    from trueup.flows.correct import correct

    doomed, _ = cluster.add_worker(), cluster.add_worker()
    configure("many", f'dask = "{cluster.address}"\n[store]\nledger = "{postgres.database()}"\n')
    cluster.wait_for(2)

    def both(*command):
        many = trueup_json(*command, "--store", "many")
        assert many["flow_run"]
        return figures(many), figures(trueup_json(*command, "--store", "one", "--direct"))

    bad_row = campaign().head(1).assign(reading="oops")
    for store in ("many", "one"):
        trueup("standard", "add", "bath", "--u", 0.1, "--reason", "4711", "--store", store)
    files = campaigns("1.csv", 2, 0, bad_row), campaigns("2.csv", 2.01, 9)
    many, one = both("calibrate", *files, "--standard", "bath")
    assert many == one
    assert [bool(each["as_found"]) for each in many["calibrations"]] == [False] * 3 + [True] * 3
    with Store("many") as store:
        assert sum(event.kind == "publish" for event in store.events()) == 4  # 2 files, 2 shares
        head = store.head()

    rows = pd.concat([feed(2000, name) for name in "abc"] + [feed(500, "unknown")])
    rows = rows.sort_values("timestamp", kind="stable", ignore_index=True)
    rows = rows.astype({"reading": object})
    rows.loc[150, "reading"] = "oops"
    second = rows[4500:].copy()
    second.loc[4600, "reading"] = 7.5
    files = [save("first.csv", rows[:5000]), save("second.csv", second)]

    bad_table = save("bad.csv", feed().drop(columns="reading"))
    assert "bad.csv" in trueup("correct", files[0], bad_table, "--store", "many", status=2).output
    assert Store("many").head() == head

    with ThreadPoolExecutor(1) as beside:
        killed = beside.submit(kill_once_both_shares_have_stored_rows, doomed)
        many = figures(correct(files, "many", batch_rows=BATCH))
    assert killed.result() < 4000  # well before the first file's end
    cluster.add_worker()
    one = figures(alone.correct(files, "one", batch_rows=BATCH))
    assert "committed first" in many["notices"].pop()
    assert many == one
    assert (many["duplicates"], many["conflicts"], many["quarantined"]) == (499, 1, 2)
    assert_same_readings()

    cluster.wait_for(2)
    both("calibrate", campaigns("3.csv", 2.02, 20))
    many, one = both("reprocess")
    assert many["readings"] == 5999
    for shared, single in zip(many["channels"], one["channels"], strict=True):
        # Only a sum depends on the order in which files are done.
        assert shared.pop("mean_change") == pytest.approx(single.pop("mean_change"), rel=1e-12)
    assert many == one
    assert_same_readings()
    assert trueup_json("verify", "--replay", "--store", "many", "--direct")["faults"] == []
    assert not Path("many/ledger.db").exists()

    monkeypatch.setattr("trueup.flows.cluster.__version__", "0.0.1")
    refusal = trueup("correct", files[0], "--store", "many", status=2).stderr
    assert "this machine has 0.0.1" in refusal


def test_a_cluster_that_cannot_be_used_is_a_clear_error(prefect_client, monkeypatch):
    monkeypatch.setattr("trueup.flows.cluster.PATIENCE", 0.2)
    configure("trueup-store", f'dask = "tcp://127.0.0.1:{free_port()}"\n')
    readings = save("f.csv", feed())
    assert "does not answer" in trueup("correct", readings, status=2).output
    monkeypatch.setitem(sys.modules, "prefect_dask", None)
    assert "trueup[dask]" in trueup("correct", readings, status=2).output
    assert trueup_json("correct", readings, "--direct")["corrected"] == 5


def test_a_cluster_needs_a_prefect_server():
    configure("trueup-store", f'dask = "tcp://127.0.0.1:{free_port()}"\n')
    assert "Set PREFECT_API_URL" in trueup("correct", save("f.csv", feed()), status=2).output
