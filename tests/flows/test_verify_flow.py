from pathlib import Path

import pytest

from tests.commands import campaign, save, trueup, trueup_json
from trueup import Store


@pytest.mark.usefixtures("workdir")
def test_a_fault_fails_the_flow_run_and_the_command_exits_1(prefect_client):
    trueup("calibrate", save("campaign.csv", campaign()), "--direct")
    next(Path("trueup-store/campaigns").iterdir()).unlink()
    result = trueup_json("verify", status=1)
    assert [fault["kind"] for fault in result["faults"]] == ["file_missing"]
    assert prefect_client.read_flow_run(result["flow_run"]).state.is_failed()
    with Store() as store:
        assert store.last_verification() == result
