import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.store.feeds import folder
from tests.store.test_ageing import compact
from trueup import InputError, Store
from trueup.correction.timeline import interpolations
from trueup.store import Provenance
from trueup.store.files.disk import Disk

WHEN = "2026-02-01T00:00:01Z"  # the reading is 5, and so the value (5 − 1)/2


@pytest.fixture
def store(workdir, place):
    place(workdir / "trueup-store")
    trueup("calibrate", save("campaign.csv", campaign()))
    trueup("correct", save("feed.csv", feed()), "--level", 0.9)
    with Store() as opened:
        yield opened


def sha256(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


def test_a_value_is_traced_to_its_input_campaign_formula_and_budget(store):
    story = store.explain("a", WHEN)
    assert story == json.loads(json.dumps(story, allow_nan=False))
    assert story == trueup_json("explain", "a", WHEN)
    assert (story["input"]["sha256"], story["row"]["input_row"]) == (sha256("feed.csv"), 2)
    assert (story["level"], story["stored"]["event"], story["notices"]) == (0.9, 2, [])
    assert story["calibration"]["input"]["sha256"] == sha256("campaign.csv")
    assert len(folder(store.path, story["calibration"]["campaign"]["path"])) == 8
    assert story["formula"] == ["reading = 1 + 2*reference", "5 = 1 + 2*2"]
    # The textbook's s²/b² (1 + 1/n + (x − x̄)²/Sxx), term by term.
    scatter = 8 * 0.01**2 / 6 / 2**2
    assert {term["name"]: term["variance"] for term in story["budget"]} == pytest.approx(
        {"scatter": scatter, "calibration": scatter * (1 / 8 + 1.5**2 / 42)}
    )
    text = trueup("explain", "a", WHEN).stdout
    assert all(part in text for part in (sha256("feed.csv"), "5 = 1 + 2*2", "latest start"))


def test_versions_outlive_revocation_compaction_and_retraction(store):
    old = store.calibrations()[0].id
    trueup("correct", save("more.csv", feed(start="2026-03-01")), "--level", 0.9)
    compact(store)
    story = store.explain("a", WHEN)
    assert (story["stored"]["event"], story["earlier"], story["level"]) == (2, [], 0.9)

    trueup("revoke", old, "--reason", "bad gas")
    trueup("calibrate", save("again.csv", campaign(gain=4)))
    story = store.explain("a", WHEN)
    assert (story["outdated"], story["calibration"]["state"]) == (True, "revoked")
    assert story["calibration"]["events"][-1]["why"] == "bad gas"
    assert "latest start" in story["why"]

    trueup("reprocess")
    compact(store)
    story = store.explain("a", WHEN)
    assert (story["stored"]["kind"], story["outdated"]) == ("reprocess", False)
    assert [v["row"]["corrected"] for v in (story, *story["earlier"])] == pytest.approx([1, 2])
    assert story["input"]["sha256"] == sha256("feed.csv")

    trueup("retract", sha256("feed.csv"), "--reason", "wrong zone")
    story = store.explain("a", WHEN)
    assert (story["status"], story["ended"]["why"]) == ("withdrawn", "wrong zone")
    assert "WITHDRAWN" in trueup("explain", "a", WHEN).stdout
    assert store.verify(replay=True).faults == []
    kinds = [event["kind"] for event in store.log("a", kind=["revoke", "retract"])]
    assert kinds == ["revoke", "retract"]


def test_an_interpolated_value_shows_both_parents(store):
    later = campaign(gain=4).assign(timestamp=lambda t: t.timestamp + pd.Timedelta(days=60))
    trueup("calibrate", save("later.csv", later))
    store.publisher.interpolate(
        interpolations(store.registry.timeline(), ("a", "value")), Provenance()
    )
    trueup("reprocess")
    story = store.explain("a", WHEN)
    w = (pd.Timestamp(WHEN) - pd.Timestamp("2026-01-01T03:30Z")) / pd.Timedelta(days=60)
    assert story["formula"][-1].endswith(f" = {1 - w:.12g}*2 + {w:.12g}*1")
    assert sum(term["share"] for term in story["budget"]) == pytest.approx(1)
    inputs = [parent["input"]["sha256"] for parent in story["calibration"]["parents"]]
    assert inputs == [sha256("campaign.csv"), sha256("later.csv")]
    assert "interpolated" in trueup("explain", "a", WHEN).stdout
    assert store.verify(replay=True).faults == []


def test_a_multivariate_value_has_each_of_its_readings_put_in(workdir):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, (20, 2))
    y = x @ [[2, 0.5], [0.3, 1]] + rng.normal(0, 0.01, x.shape)
    rows = pd.DataFrame(
        np.c_[x, y], columns=["reference_p", "reference_q", "reading_p", "reading_q"]
    )
    stated = rows.assign(
        u_reference_p=0.001, u_reference_q=0.001, u_reading_p=0.01, u_reading_q=0.01
    )
    trueup("calibrate", save("c.csv", stated), "--method", "multivariate")
    trueup("correct", save("f.csv", rows.iloc[:1, 2:].assign(timestamp=WHEN)))
    story = trueup_json("explain", "default", WHEN, "--quantity", "q")
    value, _, expression = story["formula"][1].partition(" = ")
    assert eval(expression) == pytest.approx(float(value)) == story["row"]["corrected"]
    assert sum(term["share"] for term in story["budget"]) == pytest.approx(1)
    trueup("verify", "--replay")


def test_a_reading_before_the_first_calibration_says_so(store):
    trueup("correct", save("early.csv", feed(start="2025-01-01")))
    assert "older than the channel's first" in trueup("explain", "a", "2025-01-01").stdout


@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_only_files_that_span_the_time_and_hold_the_channel_are_opened(store, monkeypatch):
    trueup("correct", save("b.csv", feed(instrument="b")), save("c.csv", feed(start="2026-03-01")))
    opened, open_ = set(), Disk.open
    monkeypatch.setattr(Disk, "open", lambda d, f, name: opened.add(name) or open_(d, f, name))
    assert {Path(store.explain("a", WHEN)["file"]["path"]).name} == opened


@pytest.mark.parametrize(
    ("when", "nearest"),
    [
        ("2026-02-01T00:00:01.5Z", ["02-01T00:00:01", "02-01T00:00:02"]),
        ("2026-02-15", ["02-01T00:00:04", "03-01T00:00:00"]),
        ("2027-01-01", ["03-01T00:00:04"]),
    ],
)
@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_a_time_with_no_reading_gets_the_nearest_on_each_side(store, when, nearest):
    other = feed(instrument="b", start="2026-02-14")
    trueup("correct", save("more.csv", other, feed(start="2026-03-01")))
    found = trueup_json("explain", "a", when, status=2)["candidates"]
    assert [each["timestamp"][5:19] for each in found] == nearest


def test_several_readings_at_one_time_must_be_told_apart(store):
    trueup("correct", save("twin.csv", feed().assign(reading_id="x", reading=7.0)))
    assert "--reading-id 'x'" in trueup("explain", "a", WHEN, status=2).stderr
    assert [store.explain("a", WHEN, reading_id=i)["row"]["reading"] for i in ("", "x")] == [5, 7]
    for arguments, message in [
        (("z", WHEN), "no readings of the instrument"),
        (("a", WHEN, "no2"), "one of: value"),
        (("a", WHEN, None, "y"), "no reading with id 'y'"),
        (("a", "2026-02-01T00:00:01"), "no offset"),
    ]:
        with pytest.raises(InputError, match=message):
            store.explain(*arguments)


def test_the_log_is_filtered_by_channel_time_and_kind(store):
    trueup("correct", save("b.csv", feed(instrument="b")))

    def events(*options):
        return [each["event"] for each in trueup_json("log", *options)["events"]]

    second = store.log()[1]["time"]
    assert events() == events("--limit", 0) == [1, 2, 3]
    assert events("--instrument", "a") == [1, 2]
    assert events("--kind", "revoke") == []
    for option, exists in (("--quantity", "value"), ("--instrument", "a, b"), ("--kind", "amend")):
        assert exists in trueup("log", option, "no2", status=2).stderr
    assert events("--kind", "correct") == events("--start", second) == [2, 3]
    assert events("--end", second) == [1]
    assert events("--limit", 1) == [3]
    assert "b.csv" in trueup("log").stdout


def test_an_export_as_of_a_time_or_event_is_the_export_made_then(store):
    then, time = trueup("export", "--out", "-").stdout, pd.Timestamp.now("UTC").isoformat()
    trueup("correct", save("more.csv", feed(start="2026-03-01").assign(temp=20.0)), "--level", 0.9)
    compact(store)
    assert trueup("export", "--out", "-").stdout != then
    for moment in (2, time):
        assert trueup("export", "--out", "-", "--as-of", moment).stdout == then
    assert trueup_json("export", "--out", "x.csv", "--as-of", "2001-01-01")["rows"] == 0
    assert "has 4 events" in trueup("export", "--out", "-", "--as-of", 2026, status=2).stderr
