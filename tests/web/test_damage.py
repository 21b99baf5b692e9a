"""The service beside a damaged file."""

import pandas as pd

from tests.commands import save, trueup


def test_only_rows_that_need_a_damaged_file_wait_and_the_service_stays_healthy(
    serve, campaign, tmp_path
):
    http, rows = serve(), pd.DataFrame({"instrument_id": "a", "reading": [3.0, 5.0]})
    folder = http.loop.store.path
    http.post("/campaigns?instrument=a", content=campaign).raise_for_status()
    old = rows.assign(timestamp=["2025-03-01T00:00Z", "2025-03-03T00:00Z"])
    trueup("correct", save(tmp_path / "old.csv", old), "--store", folder)
    trueup("backup", tmp_path / "copy", "--store", folder)
    (file,) = (folder / "corrected").iterdir()
    file.write_bytes(b"junk")

    new = rows.assign(timestamp=["2025-03-02T00:00Z", "2025-03-04T00:00Z"])
    answer = http.post("/readings", json=new.to_dict("records")).raise_for_status().json()
    assert (answer["corrected"], answer["quarantined"]) == (1, 1)
    assert [each["reading"] for each in answer["readings"]] == [5.0]
    (waiting,) = answer["rejections"]
    assert waiting["row"] == 1
    assert waiting["cause"].startswith("kept out by a damaged file")
    assert http.get("/health").raise_for_status().json()["damaged_files"] == 1
    assert "trueup_damaged_files 1.0" in http.get("/metrics").text
    assert [each["file"] for each in http.get("/status").json()["damaged"]] == [file.name]

    trueup("repair", "--from", tmp_path / "copy", "--store", folder)
    assert http.get("/health").json()["damaged_files"] == 0
    assert [each["reading"] for each in http.get("/readings").json()["readings"]] == [3, 3, 5, 5]
