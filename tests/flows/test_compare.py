from tests.commands import save, trueup_json
from tests.comparisons import wide


def test_with_a_server_a_comparison_is_a_flow_run_with_the_same_result(prefect_client, workdir):
    ratios = ["--ratio=B=1", "--ratio=C=2", "--ratio=D=1"]
    result = trueup_json("compare", save("w.csv", wide()), *ratios, "--publish")
    assert prefect_client.read_flow_run(result["flow_run"]).state.is_completed()
    direct = trueup_json("compare", "w.csv", *ratios, "--publish", "--direct")
    assert direct["instruments"] == result["instruments"]
    assert [each["status"] for each in direct["calibrations"]] == ["unchanged"] * 3
