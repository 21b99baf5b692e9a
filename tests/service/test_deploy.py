"""deployments/prefect.yaml, on a real server with a real worker."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.workers.process import ProcessWorker

from tests.service.test_serve import until
from trueup.store import Store

PREFECT_YAML = Path(__file__).parents[2] / "deployments" / "prefect.yaml"


@pytest.mark.slow
def test_a_worker_runs_the_deployed_flows(prefect_client, tmp_path):
    client, store = prefect_client, tmp_path / "store"
    Store(store).close()
    (store / "corrected" / "stray.parquet").write_text("not in the ledger")
    # With the pool and its template in place, neither command has anything to look up online.
    template = ProcessWorker.get_default_base_job_template()
    client.create_work_pool(
        WorkPoolCreate(name="trueup", type="process", base_job_template=template)
    )

    def prefect(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", "prefect", *arguments],
            cwd=tmp_path,
            env=os.environ
            | {
                "TRUEUP_STORE": str(store),
                "PREFECT_CLI_PROMPT": "false",
                "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO",
            },
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    prefect("deploy", "--all", "--prefect-file", PREFECT_YAML)
    jobs = {
        job: client.read_deployment_by_name(f"trueup-{job}/trueup")
        for job in ("recalibrate", "reprocess", "qc", "compact", "verify")
    }
    for deployment in jobs.values():
        assert deployment.parameters == {"store": str(store)}
        assert deployment.global_concurrency_limit.limit == 1
        assert not deployment.pull_steps
        client.pause_deployment(deployment.id)  # so that the worker finds only the runs below
    hourly = jobs["reprocess"].schedules[0].parameters
    assert hourly == {"if_enabled": True}
    runs = [
        client.create_flow_run_from_deployment(jobs["reprocess"].id, parameters=hourly),
        client.create_flow_run_from_deployment(jobs["verify"].id),
    ]
    said = prefect("worker", "start", "--pool=trueup", "--run-once", "--install-policy=never")
    reprocessed, verified = (client.read_flow_run(run.id) for run in runs)
    assert reprocessed.state.is_completed(), said
    assert "trueup.toml does not say" in said
    assert verified.state.is_failed(), said

    def events():
        body = {"filter": {"event": {"name": ["trueup.verify.failed"]}}}
        found = client.request("POST", "/events/filter", json=body).json()["events"]
        return [each for each in found if each["resource"]["trueup.store"] == str(store)]

    assert "stray.parquet" in until(events, 30)[0]["payload"]["error"]
