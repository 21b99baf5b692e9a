"""The scheduler on a real server, with the time given by the test."""

import os
import signal
from datetime import UTC, datetime, timedelta

import pytest
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import StateType
from prefect.schedules import Interval
from prefect.states import Cancelling, Pending

from tests.service.test_serve import processes, until
from tests.store.feeds import batch, send
from trueup.flows.compact import compact
from trueup.service.orchestration import service_name
from trueup.service.scheduler import Scheduler
from trueup.settings.file import load_settings
from trueup.store import Store


class Scheduled:
    """A new store's scheduler, with no nightly verify."""

    def __init__(self, client, store):
        self.client, self.store, self.name = client, store, service_name(store)
        Store(store).close()
        (store / "trueup.toml").write_text('reprocess = true\n[service]\nverify = "off"\n')
        self.scheduler = Scheduler(store, self.name, load_settings(store))
        self.ahead = timedelta()

    def attend(self, hours_later=0):
        self.ahead += timedelta(hours=hours_later)
        self.scheduler.attend(self.client, datetime.now(UTC) + self.ahead)

    def deployment(self, job):
        return self.client.read_deployment_by_name(f"trueup-{job}/{self.name}")

    def runs(self, job):
        own = {"deployment_id": {"any_": [self.deployment(job).id]}}
        return self.client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(own))

    def by_hand(self, job):
        run = self.client.create_flow_run_from_deployment(self.deployment(job).id)
        self.attend()
        return run.id

    def outcome(self, run):
        """The run's state, once no process is left and the scheduler has seen that."""
        until(lambda: self.attend() or not self.scheduler._runs)
        return self.client.read_flow_run(run).state.type


@pytest.fixture
def served(prefect_client, tmp_path):
    served = Scheduled(prefect_client, tmp_path / "store")
    served.scheduler.deploy(prefect_client)
    yield served
    served.scheduler.end_runs()


def engines():
    """The processes of this test's runs."""
    every = processes()
    tethers = {p for p, (up, c) in every.items() if up == os.getpid() and "prefect.engine" in c}
    return [p for p, (up, _) in every.items() if up in tethers]


def test_no_run_is_made_while_there_is_no_work(served):
    for _ in range(3):
        served.attend(hours_later=24)
    assert not any(
        served.runs(job) for job in ("recalibrate", "reprocess", "qc", "compact", "verify")
    )


def test_a_look_that_fails_starts_a_run_unless_the_deployment_is_paused(served):
    (served.store / "trueup.toml").write_text("not TOML")
    for job in ("recalibrate", "compact"):
        served.client.pause_deployment(served.deployment(job).id)
    served.scheduler.deploy(served.client)  # as when contact is regained
    served.attend(hours_later=1)
    assert not served.runs("recalibrate") + served.runs("compact")
    (run,) = served.runs("reprocess")
    assert run.parameters == {"store": str(served.store), "if_enabled": True}


def test_a_start_clears_the_schedule_the_pause_and_the_run_that_were_left(prefect_client, tmp_path):
    served = Scheduled(prefect_client, tmp_path / "store")
    old = compact.to_deployment(served.name, schedule=Interval(600), paused=True).apply()
    left = prefect_client.create_flow_run_from_deployment(old, state=Pending())
    served.scheduler.deploy(prefect_client)
    renewed = served.deployment("compact")
    assert (renewed.id, renewed.schedules, renewed.paused) == (old, [], False)
    assert prefect_client.read_flow_run(left.id).state.is_crashed()


def test_a_run_by_hand_is_dropped_beside_another_and_can_be_cancelled_or_killed(served):
    first, second = served.by_hand("verify"), served.by_hand("verify")
    assert served.client.read_flow_run(second).state.is_cancelled()
    until(engines)
    served.client.set_flow_run_state(first, Cancelling())
    assert served.outcome(first) == StateType.CANCELLED
    assert not engines()

    third = served.by_hand("verify")
    os.kill(until(engines)[0], signal.SIGKILL)
    assert served.outcome(third) == StateType.CRASHED
    assert served.deployment("verify").global_concurrency_limit.active_slots == 0


@pytest.mark.slow
def test_work_that_only_a_run_can_judge_gets_one_run(served):
    with (served.store / "trueup.toml").open("a") as settings:
        settings.write('[[channel]]\ncolocation = "missing.csv"\nwindow = "1d"\n')
    served.attend(hours_later=1)
    (run,) = served.runs("recalibrate")
    assert served.outcome(run.id) == StateType.COMPLETED
    served.attend(hours_later=1)
    assert len(served.runs("recalibrate")) == 1
    assert served.outcome(served.by_hand("compact")) == StateType.COMPLETED


@pytest.mark.slow
def test_untested_readings_get_one_run_of_the_quality_tests(served):
    with (served.store / "trueup.toml").open("a") as settings:
        settings.write("[[channel]]\nqc.gross_range = [0, 5]\n")
    with Store(served.store) as store:
        send(store, batch([1, 9]))
        served.attend(hours_later=0.02)
        (run,) = served.runs("qc")
        assert served.outcome(run.id) == StateType.COMPLETED
        assert store.read()["flag"].tolist() == [1, 4]
    served.attend(hours_later=0.02)
    assert len(served.runs("qc")) == 1
