"""`trueup inspect`, and files as they come through the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from trueup.cli import app
from trueup.tasks.correct import correct


@pytest.fixture
def run(tmp_path):
    def run(*arguments, status=0):
        given = [*map(str, arguments), "--store", str(tmp_path / "store")]
        result = CliRunner().invoke(app, given, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in given else result.output

    return run


def test_inspect_shows_what_it_found_and_the_option_that_is_needed(run, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Date;Time;Value (°C)\n01/03/2024;12:00;1,5\n02/03/2024;12:00;2,5\n", "utf-8")
    stuck = run("inspect", path, "--json", status=2)
    assert "--dayfirst" in stuck["error"]
    assert [each["role"] for each in stuck["columns"]] == ["timestamp", "timestamp", "reading"]
    assert "01/03/2024" in run("inspect", path, status=2)
    found = run("inspect", path, "--monthfirst", "--timezone", "+01:00", "--json")
    assert (found["table"], found["rows"]) == ("feed", 2)
    first = {"timestamp": "2024-01-03T11:00:00Z", "reading": "1.5", "unit": "°C"}
    assert found["first_rows"][0] == first
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("batch_rows", [3, 100])
def test_a_wide_feed_adds_up_and_names_the_files_own_rows(tmp_path, batch_rows):
    path, out = tmp_path / "a.csv", tmp_path / "out.csv"
    cells = ["1,2", "3,oops", "5,6,7", "7,8"]
    path.write_text(
        "time,t,rh\n" + "".join(f"2024-03-01T0{i}:00Z,{c}\n" for i, c in enumerate(cells))
    )
    job = {"file_options": {"reading": ["temp=t", "rh"]}, "out": out, "batch_rows": batch_rows}
    summary = correct([path], tmp_path / "store", **job)
    assert [summary[key] for key in ("rows", "corrected", "quarantined")] == [8, 5, 3]
    assert [each["row"] for each in summary["rejections"]] == [2, 3, 3]
    assert summary["rejections"][0]["cause"] == "reading is not a number (rh)"
    assert any("each row counts as 2" in notice for notice in summary["notices"])
    assert len(pd.read_parquet(tmp_path / "store" / "quarantine")) == 3
    rows = pd.read_csv(out)[["input_row", "quantity", "reading"]].to_numpy().tolist()
    assert rows == [[1, "temp", 1], [1, "rh", 2], [2, "temp", 3], [4, "temp", 7], [4, "rh", 8]]
    assert correct([path], tmp_path / "store", **job)["duplicates"] == 5


def test_the_untouched_air_quality_file_is_corrected_with_options_alone(run, shared, tmp_path):
    path, out = shared / "reference/field/AirQualityUCI.csv", tmp_path / "out.parquet"
    options = ["--reading", "PT08.S1(CO)", "--missing", "-200", "--timezone", "+01:00", "--json"]
    fitted = run("calibrate", path, "--reference", "CO(GT)", "--valid-from", "2004-03-01", *options)
    summary = run("correct", path, "--out", out, *options)

    data = pd.read_csv(path, sep=";", decimal=",", na_values=[-200]).dropna(subset="Date")
    pairs = data[["CO(GT)", "PT08.S1(CO)"]].dropna().to_numpy()
    slope, intercept = np.polyfit(*pairs.T, 1)
    assert fitted["calibrations"][0]["params"] == pytest.approx({"b0": intercept, "b1": slope})
    assert fitted["quarantined"] == len(data) - len(pairs)
    assert summary["rows"] == summary["corrected"] == len(data) == 9357
    rows = pd.read_parquet(out)
    assert rows["timestamp"][0] == pd.Timestamp("2004-03-10T18:00+01:00")
    np.testing.assert_allclose(rows["corrected"], (data["PT08.S1(CO)"] - intercept) / slope)
