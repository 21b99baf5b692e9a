from pathlib import Path

import pandas as pd
import pytest

from tests.commands import feed, save, stored, trueup, trueup_json
from tests.comparisons import wide

pytestmark = pytest.mark.usefixtures("workdir")


def test_a_comparison_speaks_plainly_and_leaves_no_store():
    result = trueup("compare", save("w.csv", wide()), "--reading", "B", "--reading", "C")
    assert "B reads 19% high" in result.stdout
    assert "No ratio was given" in result.stderr
    assert not Path("trueup-store").exists()


def test_published_lines_correct_feeds_with_both_variance_parts():
    table = wide().assign(timestamp=pd.date_range("2026-01-01", periods=40, freq="h", tz="UTC"))
    save("w.csv", table, table[:1].assign(C="broken"))
    command = ["compare", "w.csv", "--ratio", "1", "--publish", "--valid-for", "90d"]
    result = trueup_json(*command)
    assert result["rejections"][0]["cause"] == "C: reading is not a number"
    assert result["calibrations"][0]["valid_to"].startswith("2026-04-02")
    trueup("correct", save("f.csv", feed(1, "B").assign(reading=1.19 * 50)))
    row = stored().iloc[0]
    assert row["calibration_id"] == result["calibrations"][0]["id"]
    assert row["corrected"] == pytest.approx(50)
    assert row["variance_random"] == pytest.approx(0.04 * 40 / 38 / 1.19**2)
    assert row["variance_systematic"] == pytest.approx(0.04 * (1 + 1.19**2) / 38 / 1.19**2)
    assert {each["status"] for each in trueup_json(*command)["calibrations"]} == {"unchanged"}


def test_a_dead_instrument_does_not_stop_the_others():
    save("w.csv", wide(gains=(1.19, 1, 1e-5)))
    result = trueup_json("compare", "w.csv", "--ratio", "free", "--publish", status=2)
    assert [each["instrument_id"] for each in result["calibrations"]] == ["B", "C"]
    assert "not shown to follow" in result["instruments"][2]["verdict"]


@pytest.mark.parametrize("words", [["x"], ["1", "B=2"], ["B=1", "B=2"]])
def test_a_ratio_that_cannot_be_read_is_refused(words):
    options = [f"--ratio={word}" for word in words]
    assert "NAME=NUMBER" in trueup("compare", "w.csv", *options, status=2).stderr
