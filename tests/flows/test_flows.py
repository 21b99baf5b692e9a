import errno
import os
import socket
import sqlite3
import time
from pathlib import Path

import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json, trueup_process
from trueup import FitError, InputError, Store
from trueup.flows.job_flow import as_markdown

pytestmark = pytest.mark.usefixtures("workdir")


def of_run(flow_run):
    from prefect.client.schemas.filters import FlowRunFilter

    return {"flow_run_filter": FlowRunFilter(id={"any_": [flow_run]})}


def wait_for_tasks(client, flow_run, expected):
    """The server records task runs from events, a moment after they happen."""
    deadline = time.monotonic() + 60
    while True:
        runs = client.read_task_runs(**of_run(flow_run))
        names = {run.name.rpartition("-")[0] for run in runs}
        if names == expected or time.monotonic() > deadline:
            return names
        time.sleep(0.2)


def ledger_text():
    connection = sqlite3.connect("trueup-store/ledger.db")
    try:
        return "\n".join(connection.iterdump())
    finally:
        connection.close()


def test_with_a_server_commands_run_as_flows_and_give_the_same_results(prefect_client):
    fitted = trueup_json("calibrate", save("c.csv", campaign()))
    corrected = trueup_json("correct", save("f.csv", feed()))
    steps = [
        (fitted, {"read", "validate", "fit", "publish"}, fitted["calibrations"][0]["id"]),
        (corrected, {"survey", "read", "validate", "correct_batch", "commit"}, "| corrected | 5 |"),
    ]
    for result, tasks, text in steps:
        run = result["flow_run"]
        assert prefect_client.read_flow_run(run).state.is_completed()
        assert wait_for_tasks(prefect_client, run, tasks) == tasks
        (artifact,) = prefect_client.read_artifacts(**of_run(run))
        assert text in artifact.data
        assert run in ledger_text()

    for command in (["calibrate", "c.csv"], ["correct", "f.csv"]):
        assert trueup_json(*command, "--store", "direct", "--direct")["flow_run"] is None
    columns = ["corrected", "variance", "calibration_id"]
    assert stored("direct")[columns].equals(stored()[columns])


def test_a_failed_channel_fails_the_run_after_the_others_are_published(prefect_client):
    from trueup.flows.calibrate import calibrate

    with pytest.raises(FitError) as raised:
        calibrate([save("c.csv", campaign("a", gain=0), campaign("b"))])
    assert prefect_client.read_flow_run(raised.value.summary["flow_run"]).state.is_failed()
    with Store() as store:
        assert [each.instrument_id for each in store.calibrations()] == ["b"]


@pytest.mark.parametrize(
    ("fault", "tries"), [(OSError(errno.EIO, "I/O error"), 2), (InputError("bad table"), 1)]
)
def test_only_a_passing_fault_is_retried(prefect_client, monkeypatch, fault, tries):
    from trueup.flows.correct import correct

    calls, commit = [], Store.commit

    def fail_once(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise fault
        return commit(*arguments)

    monkeypatch.setattr(Store, "commit", fail_once)
    state = correct([save("f.csv", feed())], return_state=True)
    assert len(calls) == tries
    assert state.is_completed() == (tries == 2)


def test_a_locked_database_is_a_passing_fault():
    from trueup.tasks.steps import is_passing

    holder, waiter = (sqlite3.connect("db", timeout=0) for _ in range(2))
    holder.execute("BEGIN EXCLUSIVE")
    with pytest.raises(sqlite3.OperationalError) as locked:
        waiter.execute("BEGIN EXCLUSIVE")
    with pytest.raises(sqlite3.OperationalError) as wrong:
        holder.execute("SELECT * FROM nothing_here")
    holder.close()
    waiter.close()
    assert is_passing(locked.value)
    assert not is_passing(wrong.value)


def test_a_mistake_inside_a_flow_shows_no_traceback(prefect_server):
    env = {**os.environ, "PREFECT_API_URL": prefect_server}
    process = trueup_process("correct", "absent.csv", env=env)
    assert process.returncode == 2
    assert "absent.csv" in process.stderr
    assert "Traceback" not in process.stderr


def test_a_server_that_is_down_is_named_without_its_password(monkeypatch):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with socket.socket() as closed:  # ours, and bound but not listening
        closed.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{closed.getsockname()[1]}"
        url = f"http://me:secret@{host}/api"
        monkeypatch.setenv("PREFECT_API_URL", url)
        with temporary_settings({PREFECT_API_URL: url}):
            message = trueup("correct", save("f.csv", feed()), status=2).stderr
    assert host in message
    assert "secret" not in message
    assert not Path("trueup-store").exists()


def test_more_file_names_than_a_server_takes_as_parameters_reach_the_job(prefect_client):
    names = [f"{'station-' * 20}{k}.csv" for k in range(4000)]  # 680 kB
    assert f"{names[0]}: there is no such" in trueup("correct", *names, status=2).stderr


def test_values_that_json_cannot_hold_reach_the_job(prefect_client):
    name = save("f.csv", feed())
    assert "give a probability" in trueup("correct", name, "--level=nan", status=2).stderr
    folder = Path(os.fsdecode(b"caf\xe9"))
    folder.mkdir()
    assert trueup_json("correct", Path(name).rename(folder / name))["corrected"] == 5


def test_a_command_goes_on_to_its_end_when_its_run_is_cancelled(prefect_client, monkeypatch):
    from prefect.runtime import flow_run
    from prefect.states import Cancelling

    commit = Store.commit

    def cancelled_meanwhile(*arguments):
        prefect_client.set_flow_run_state(flow_run.id, Cancelling(), force=True)
        return commit(*arguments)

    monkeypatch.setattr(Store, "commit", cancelled_meanwhile)
    assert trueup_json("correct", save("f.csv", feed()))["corrected"] == 5
    assert len(stored()) == 5


def test_a_run_on_a_work_pool_makes_no_store_in_its_passing_folder(prefect_client):
    from prefect.client.schemas.actions import WorkPoolCreate
    from prefect.flow_engine import run_flow

    from trueup.flows.correct import correct

    prefect_client.create_work_pool(WorkPoolCreate(name="elsewhere", type="process"))
    run = prefect_client.create_flow_run(correct, work_pool_name="elsewhere")
    with pytest.raises(InputError, match="absolute path"):
        run_flow(correct, prefect_client.read_flow_run(run.id), {"files": [save("f.csv", feed())]})
    assert not Path("trueup-store").exists()


def test_users_text_stays_text_in_an_artifact():
    markdown = as_markdown("correct", {"notices": ["<b>a|b</b>\n[c](d)"]})
    assert r"- \<b\>a\|b\</b\> \[c\](d)" in markdown
