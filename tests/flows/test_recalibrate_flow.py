from tests.commands import campaign, save
from trueup import Store


def test_a_schedule_needs_to_give_only_the_store(prefect_client, tmp_path):
    from trueup.flows.recalibrate import recalibrate

    Store(tmp_path).close()
    (tmp_path / "trueup.toml").write_text("reprocess = true\n[[channel]]\ngates.min_points = 9")
    save(tmp_path / "inbox/campaigns/c.csv", campaign())
    assert [each["instrument_id"] for each in recalibrate(str(tmp_path), settle=0)["held"]] == ["a"]
    summary = recalibrate(str(tmp_path))
    assert (summary["calibrations"], len(summary["held"])) == ([], 1)
    assert prefect_client.read_flow_run(summary["flow_run"]).state.is_completed()
