import json
import os
import shlex
from pathlib import Path

import pytest

from tests.commands import COMMAND, campaign, save, stored, trueup, trueup_process

pytestmark = pytest.mark.usefixtures("workdir")


@pytest.mark.slow
def test_the_demo_runs_its_flows_with_no_server_set_up(workdir):
    env = {**os.environ, "PREFECT_HOME": str(workdir / "prefect"), "TRUEUP_STORE": "real"}
    del env["PREFECT_API_URL"]
    process = trueup_process("demo", "--json", env=env)
    assert process.returncode == 0, process.stderr
    assert "Traceback" not in process.stderr
    result = json.loads(process.stdout)
    assert len(set(result["flow_runs"]) - {None}) == 2
    for each in result["quantities"]:
        assert each["error_after"] < each["error_before"] / 3
    # Each of 18 calibrations covers 95% give or take 2.5 points, so their mean is good to 0.6.
    assert result["coverage"] == pytest.approx(0.95, abs=0.02)
    assert not Path("real").exists()


def test_the_demo_can_be_run_twice_and_its_next_commands_work(prefect_client):
    trueup("demo")
    readings = len(stored("trueup-demo"))
    output = trueup("demo").stdout
    assert "Simulated" in output
    commands = [shlex.split(line) for line in output.partition("Try next:\n")[2].splitlines()]
    assert [command[3] for command in commands[-2:]] == ["report", "serve"]
    for command in commands[:-1]:
        assert command[:3] == COMMAND
        trueup(*command[3:])
    assert len(stored("trueup-demo")) == readings


def test_the_demo_refuses_a_real_store():
    trueup("calibrate", save("c.csv", campaign()))
    assert "not the demo's" in trueup("demo", "--store", "trueup-store", status=2).stderr
    assert not Path("trueup-store/examples").exists()
