import io
import json

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

PARQUET = "application/vnd.apache.parquet"
ROWS = [{"timestamp": f"2025-03-01T00:0{n}:00Z", "reading": 3.0 + 2 * n} for n in range(3)]


def test_every_format_is_corrected_and_the_same_readings_are_stored_once(serve, campaign):
    http = serve()
    assert http.post("/campaigns?instrument=007", content=campaign).status_code == 200
    frame = pd.DataFrame(ROWS)
    lines = "\n".join(map(json.dumps, ROWS))
    for n, body in enumerate(
        [frame.to_csv(index=False), frame.to_parquet(), json.dumps(ROWS), lines]
    ):
        answer = http.post("/readings?instrument=007", content=body).json()
        assert (answer["corrected"], answer["duplicates"]) == ((0, 3) if n else (3, 0))
        assert [r["corrected"] for r in answer["readings"]] == pytest.approx([1, 2, 3])
    for kind, read in (("text/csv", pd.read_csv), (PARQUET, pd.read_parquet)):
        answer = http.post("/readings?instrument=007", json=ROWS[1], headers={"Accept": kind})
        assert read(io.BytesIO(answer.content))["corrected"].tolist() == pytest.approx([2])
        assert answer.headers["Trueup-Duplicates"] == "1"
    assert http.loop.store.read()["instrument_id"].tolist() == ["007"] * 3
    story = http.get("/explain", params={"instrument": "007", "timestamp": ROWS[1]["timestamp"]})
    assert story.json()["row"]["corrected"] == pytest.approx(2)
    assert http.get("/explain?instrument=007&timestamp=2020-01-01").status_code == 404
    (channel,) = http.get("/status").json()["channels"]
    assert channel["flags"]["good"] == 3
    assert channel["last_reading"] == "2025-03-01T00:02:00Z"
    found = http.get(f"/calibrations/{channel['calibration_id']}").json()
    assert found["params"] == pytest.approx({"b0": 1, "b1": 2})
    assert http.get("/calibrations/none").status_code == 404
    assert http.get("/calibrations?instrument=other").json() == {"calibrations": []}


def test_every_answer_names_the_unit_of_its_results(serve, campaign):
    http, stated = serve(), campaign.replace("reference", "reference (mg/L)")
    http.post("/campaigns?instrument=a", content=stated).raise_for_status()
    http.post("/campaigns?instrument=b", content=campaign).raise_for_status()
    rows = [ROWS[0] | {"instrument_id": name, "unit": "mV"} for name in "ab"]
    for answer in http.post("/readings", json=rows), http.get("/readings"):
        units = {r["instrument_id"]: r["corrected_unit"] for r in answer.json()["readings"]}
        assert units == {"a": "mg/L", "b": None}
    for kind, read in (("text/csv", pd.read_csv), (PARQUET, pd.read_parquet)):
        answer = http.post("/readings", json=rows[0], headers={"Accept": kind})
        assert read(io.BytesIO(answer.content))["corrected_unit"].tolist() == ["mg/L"]


def test_a_bad_row_is_quarantined_and_a_bad_body_refused_whole(serve):
    http = serve()
    for body in ('{"reading": 1}\n{oops\n{"reading": 2}', "reading\n1\nabc\n2\n"):
        answer = http.post("/readings", content=body).json()
        assert (answer["corrected"], [r["row"] for r in answer["rejections"]]) == (2, [2])
    for url, body, words in [
        ("/readings", '[\n{"reading": 7},\n{"reading": 8}\n', "not JSON"),
        ("/readings", "", "empty"),
        ("/readings?name=a.csv", "x,y\n1,2\n", "a.csv"),
        ("/readings", b"PAR1\0broken", "http"),
        ("/readings?instrumnet=a", "reading\n1\n", "instrumnet"),
        ("/readings?timezone=UTC", '{"reading": 1}', "timezone"),
        ("/campaigns", "reference,reading\n", "no rows"),
        ("/campaigns", "reference,reading\n1,1\n2,1\n3,1\n", "http"),
    ]:
        answer = http.post(url, content=body)
        assert answer.status_code == 422
        assert words in answer.json()["error"]
        assert "/body" not in answer.text
    assert http.post("/readings", json=[]).json()["rows"] == 0
    assert http.post("/readings", content="reading\n").json()["rows"] == 0
    assert len(http.loop.store.read()) == 4


def test_an_untimed_file_sent_again_is_a_duplicate_but_an_untimed_message_is_new(serve):
    http = serve()
    url, minimal = "/readings?reading=ppm&missing=-9", {"Prefer": "return=minimal"}
    first, second = (http.post(url, content="ppm\n5\n-9\n", headers=minimal).json() for _ in "12")
    assert (first["corrected"], second["duplicates"], "readings" in first) == (2, 2, False)
    assert [http.post("/readings", json={"value": 5}).json()["corrected"] for _ in "12"] == [1, 1]


def test_pages_give_each_reading_once_in_time_order_while_more_arrive(serve):
    http = serve()
    assert http.get("/readings").json() == {"readings": [], "next": None}
    for name in "cadb":
        http.post(f"/readings?instrument={name}", json=ROWS[::-1])
    seen, url = [], "/readings?limit=3"
    while url:
        answer = http.get(url).json()
        seen += [(r["reading"], r["instrument_id"]) for r in answer["readings"]]
        url = answer["next"]
        http.post(f"/readings?instrument=late{len(seen)}", json=ROWS)
    assert seen == [(row["reading"], name) for row in ROWS for name in "abcd"]
    url = "/readings?instrument=b&start=2025-03-01T00:01Z&limit=1"
    first = http.get(url, headers={"Accept": "text/csv"})
    assert pd.read_csv(io.StringIO(first.text))["reading"].tolist() == [5]
    assert [r["reading"] for r in http.get(first.links["next"]["url"]).json()["readings"]] == [7]
    for query in ("limit=50001", "cursor=x", "start=soon", "instrumnet=a"):
        assert http.get(f"/readings?{query}").status_code == 422


def test_a_campaign_meets_the_gates_and_its_name_is_only_text(serve, campaign, tmp_path):
    http = serve('[[channel]]\ninstrument = "strict"\n[channel.gates]\nmin_points = 9\n')
    name = str(tmp_path / "outside.csv")
    answer = http.post("/campaigns?instrument=strict", files={"file": (name, campaign)})
    assert answer.status_code == 202
    assert [c["status"] for c in http.get("/calibrations").json()["calibrations"]] == ["held"]
    assert any(name in str(event.body) for event in http.loop.store.events())
    assert not (tmp_path / "outside.csv").exists()
    assert http.post("/readings?instrument=strict", json=ROWS[0]).json()["readings"][0]["flag"] == 2


def test_metrics_count_outcomes_flags_lag_and_overdue_calibrations(serve, campaign):
    http = serve()
    http.get("/metrics")
    http.post("/campaigns?valid_from=2025-01-01&valid_for=90d", content=campaign)
    for _ in "12":
        http.post("/readings", json=[*ROWS, {"timestamp": "2025-03-02T00:00Z", "reading": 99}, "x"])
    families = text_string_to_metric_families(http.get("/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    expected = {
        ("trueup_readings_total", "http", "corrected"): 4,
        ("trueup_readings_total", "http", "duplicate"): 4,
        ("trueup_readings_total", "http", "quarantined"): 2,
        ("trueup_flags_total", "good"): 3,
        ("trueup_flags_total", "suspect"): 1,
        ("trueup_lag_seconds_count", "http"): 2,
        ("trueup_calibrations", "overdue"): 1,
        ("trueup_feed_up", "http"): 1,
    }
    assert {key: found[key] for key in expected} == expected
    assert "/campaigns" in http.get("/openapi.json").json()["paths"]
    assert http.get("/docs").status_code == 404


def test_every_fit_option_is_a_query_parameter_read_as_on_the_command_line(serve, campaign):
    http = serve()
    answer = http.post("/campaigns?fixed=b0=1&exclude=2,3&u_common=0.1", content=campaign).json()
    (fitted,) = answer["calibrations"]
    assert (fitted["n_points"], fitted["params"]["b0"]) == (3, 1)
    refused = http.post("/campaigns?fixed=b0", content=campaign)
    assert refused.status_code == 422
    assert "not of the form NAME=VALUE" in refused.json()["error"]


def test_a_result_below_the_detection_limit_is_marked_and_stays_good(serve, campaign):
    http = serve()
    http.post("/campaigns", content=campaign).raise_for_status()
    rows = [ROWS[0] | {"reading": 1.001}, ROWS[1]]
    for answer in http.post("/readings", json=rows), http.get("/readings"):
        found = [(row["flag"], row["reasons"]) for row in answer.json()["readings"]]
        assert found == [(1, "below_detection_limit"), (1, "")]
