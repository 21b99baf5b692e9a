import io
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from tests.commands import campaign, feed, save, stored, trueup, trueup_json

COUNTS = ["rows", "corrected", "duplicates", "quarantined"]


@pytest.fixture(autouse=True)
def calibrated(workdir):
    trueup("calibrate", save("c.csv", campaign()))


def counts(*arguments):
    result = trueup_json("correct", *arguments)
    return [result[name] for name in COUNTS]


def test_readings_are_corrected_stored_and_written_out():
    assert counts(save("f.csv", feed().assign(T=20.5)), "--out", "out.parquet") == [5, 5, 0, 0]
    out = pd.read_parquet("out.parquet")
    assert out["corrected"].tolist() == pytest.approx([1, 2, 3, 4, 5])
    assert out["T"].tolist() == [20.5] * 5
    assert stored()["variance"].tolist() == out["variance"].tolist()


def test_a_file_sent_twice_changes_nothing_and_is_written_out_again():
    counts(save("f.csv", feed()), "--out", "first.csv")
    files = {path: path.read_bytes() for path in Path("trueup-store").rglob("*.parquet")}
    assert counts("f.csv", "--out", "second.csv") == [5, 0, 5, 0]
    assert {path: path.read_bytes() for path in Path("trueup-store").rglob("*.parquet")} == files
    assert Path("second.csv").read_text() == Path("first.csv").read_text()


def test_every_row_is_stored_a_duplicate_or_quarantined():
    counts(save("f.csv", feed()[:2]))
    rows = feed().astype({"reading": object})
    rows.loc[1, "reading"] = 4.5
    rows.loc[3, "reading"] = "oops"
    assert counts(save("g.csv", rows)) == [5, 2, 1, 2]
    messages = trueup("correct", "g.csv").stderr
    assert "row 4" in messages
    assert "conflict" in messages


def test_standard_output_holds_only_the_csv_at_the_stated_level():
    result = trueup("correct", save("f.csv", feed()), "--out", "-", "--level", 0.99)
    out = pd.read_csv(io.StringIO(result.stdout))
    half_width = stats.t.ppf(0.995, 6) * out["variance"] ** 0.5
    # The interval may be slightly asymmetric; at 95% it would be a third narrower.
    assert ((out["upper"] - out["lower"]) / 2).tolist() == pytest.approx(list(half_width), rel=1e-3)
    assert "5 stored" in result.stderr


def test_files_with_different_columns_share_one_output():
    save("f.csv", feed().assign(T=1.5))
    save("g.parquet", feed(start="2026-03-01").assign(site="roof"))
    trueup("correct", "f.csv", "g.parquet", "--out", "out.csv")
    out = pd.read_csv("out.csv")
    assert (len(out), out["T"].count(), out["site"].count()) == (10, 5, 5)


def test_the_user_is_told_why_readings_were_not_corrected():
    save("f.csv", feed(3, start="2025-01-01"), feed(2, instrument="z"))
    result = trueup_json("correct", "f.csv")
    assert result["flags"]["not_evaluated"] == 5
    assert result["before_first_calibration"] == 3
    messages = trueup("correct", "f.csv").stderr
    assert "before the channel's first calibration, which holds from 2026-01-01T07:00" in messages
    assert "z/value: no corrected value for 2" in messages


def test_a_list_of_samples_with_no_times_is_stored_once():
    save("f.csv", feed().drop(columns="timestamp"))
    assert counts("f.csv") == [5, 5, 0, 0]
    assert counts("f.csv") == [5, 0, 5, 0]


def test_times_with_no_offset_take_the_stores_zone():
    Path("f.csv").write_text("when,raw\n2026-02-01 12:00,5\n2026-02-01 13:00,-200\n")
    options = ["--instrument", "a", "--time", "when", "--reading", "raw", "--missing", "-200"]
    assert "--timezone" in trueup("correct", "f.csv", *options, status=2).stderr
    Path("trueup-store/trueup.toml").write_text('timezone = "Europe/Rome"')
    trueup("correct", "f.csv", *options)
    assert stored()["timestamp"][0] == pd.Timestamp("2026-02-01T11:00Z")
    assert stored()["flag"].tolist() == [1, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--level", "95"], "between 0 and 1"),
        (["--out", "out.doc"], ".csv or .xlsx"),
        (["--out", "nowhere/out.csv"], "cannot be written"),
        (["--out", "f.csv"], "would change the input"),
        (["--out", "trueup-store/corrected/x.parquet"], "store's own files"),
        (["--out", "-", "--json"], "standard output"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_stored(options, message):
    assert message in trueup("correct", save("f.csv", feed()), *options, status=2).stderr
    assert counts("f.csv") == [5, 5, 0, 0]
