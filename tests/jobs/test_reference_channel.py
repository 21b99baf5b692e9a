"""A stored channel as a campaign's reference: its errors are inherited, and the chain is shown."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, save, trueup, trueup_json
from trueup import Store

pytestmark = pytest.mark.usefixtures("workdir")

TIMES = pd.date_range("2026-02-01", periods=144, freq="10min", tz="UTC")
TRUTH = 3.5 + 3 * np.sin(np.arange(144) / 9)


def record(instrument, gain):
    noise = np.random.default_rng(ord(instrument)).normal(0, 0.01, len(TIMES))
    rows = {"instrument_id": instrument, "timestamp": TIMES, "reading": 1 + gain * TRUTH + noise}
    return save(f"{instrument}.csv", pd.DataFrame(rows))


def against(instrument, above, *more, status=0):
    arguments = ["--reference-channel", above, "--every", "1h", "--valid-from", "2026-01-15"]
    return trueup("calibrate", record(instrument, 3.0), *arguments, *more, status=status)


@pytest.fixture
def top():
    (made,) = trueup_json("calibrate", save("c.csv", campaign()), "--u-common", "0.05")[
        "calibrations"
    ]
    trueup("correct", record("a", 2.0))
    return made["id"]


@pytest.mark.parametrize("how", [(), ("--direction", "inverse"), ("--method", "theil")])
def test_the_error_at_the_top_reaches_the_third_level_and_is_shared_with_it(top, how):
    for instrument, above in (("b", "a"), ("c", "b/value")):
        against(instrument, above, *how)
        trueup("correct", f"{instrument}.csv")
    story = trueup_json("explain", "c", TIMES[0].isoformat())
    lines = {line["name"]: line for line in story["budget"]}
    assert lines["u_common of a/value"]["uncertainty"] == pytest.approx(0.05)
    assert {"calibration", "calibration of b/value", "calibration of a/value"} < set(lines)
    assert sum(line["variance"] for line in lines.values()) == pytest.approx(
        story["row"]["variance"]
    )
    assert [(each["depth"], each["name"]) for each in story["chain"]] == [
        (1, "b/value"),
        (2, "a/value"),
        (3, ""),
    ]
    with Store() as store:
        rows = store.read(start=TIMES[0], end=TIMES[1]).set_index("instrument_id", drop=False)
        shared = store.covariance(rows).loc["a", "c"]
    assert shared == pytest.approx(rows["variance_systematic"]["a"], rel=1e-3)
    assert trueup_json("verify", "--replay")["ok"]


def test_the_report_follows_the_chain(top):
    against("b", "a")
    trueup("report", "b", "--out", "b.html")
    text = Path("b.html").read_text()
    assert f"channel a/value, by calibration {top} (published)" in text
    assert "Expanded uncertainty U" in text


def test_the_drift_of_the_reference_is_inherited_and_cancels_in_a_difference():
    trueup("calibrate", save("c.csv", campaign()), "--drift", "0.5 per 30d")
    trueup("correct", record("a", 2.0))
    against("b", "a")
    trueup("correct", "b.csv")
    with Store() as store:
        rows = store.read(start=TIMES[72], end=TIMES[73])
        matrix = store.covariance(rows).to_numpy() - np.diag(rows["variance_random"])
    # The middles of the two campaigns are 31.35 days apart.
    assert np.diag(matrix) == pytest.approx(0.5**2 * 31.35 / 30, rel=0.01)
    assert np.array([1, -1]) @ matrix @ [1, -1] < 0.01 * matrix[0, 0]


def test_the_same_chain_again_is_no_new_calibration(top):
    against("b", "a")
    assert "(unchanged)" in against("b", "a").output


def test_a_reference_that_cannot_be_used_is_refused(top):
    assert "no calibration of it" in against("b", "z", status=2).output
    assert "its own reference" in against("a", "a", status=2).output
    trueup("revoke", top, "--reason", "wrong bath")
    assert "revoked" in against("b", "a", status=2).output
    trueup("reprocess")
    assert "none has a good corrected value" in against("b", "a", status=2).output


def minutes(instrument, readings):
    times = pd.date_range("2026-02-01", periods=len(readings), freq="min", tz="UTC")
    rows = {"instrument_id": instrument, "timestamp": times, "reading": readings}
    return save(f"{instrument}.csv", pd.DataFrame(rows))


def test_noise_that_crosses_the_end_of_the_references_range_does_not_bias_the_slope():
    levels = np.linspace(10, 30, 9)
    exact = pd.DataFrame({"instrument_id": "a", "reference": levels, "reading": levels})
    trueup("calibrate", save("c.csv", exact), "--u-reading", 2)
    truth, noise = np.repeat(np.linspace(8, 32, 25), 60), np.tile(np.linspace(-4, 4, 60), 25)
    spiked = truth + noise
    spiked[[720, 779]] = 9999  # the lowest and the highest of an hour, so its mean stays
    trueup("correct", minutes("a", spiked))
    options = "--reference-channel", "a", "--every", "1h"
    (made,) = trueup_json("calibrate", minutes("b", truth), *options)["calibrations"]
    assert made["params"] == pytest.approx({"b0": 0, "b1": 1}, abs=1e-6)


def test_a_stated_u_reference_is_added_to_the_noise_of_the_channel(top):
    errors = []
    for more in ((), ("--u-reference", 0.5)):
        against("b", "a", "--method", "york", "--u-reading", 0.01, *more)
        with Store() as store:
            errors.append(store.calibrations()[-1].std_errors["b1"])
    hourly = TRUTH.reshape(-1, 6).mean(axis=1)
    assert errors[1] == pytest.approx(3 * 0.5 / np.sqrt(24) / hourly.std(), rel=0.01)
    assert errors[0] < errors[1] / 10


def test_the_remedy_for_doubt_starts_at_the_top_of_the_chain(top):
    for instrument, above in (("b", "a"), ("c", "b")):
        assert f"against the channel {above}/value" in against(instrument, above).stdout
        trueup("correct", f"{instrument}.csv")
    trueup("revoke", top, "--reason", "wrong bath")
    b, c = (each["doubts"][0]["remedy"] for each in trueup_json("status")["channels"][1:])
    assert b.startswith("Calibrate again")
    assert c.startswith("First clear the doubt about its reference channel, b/value.")


def test_a_chain_through_an_interpolation_shows_both_its_ends(top):
    later = campaign().assign(timestamp=lambda rows: rows["timestamp"] + pd.Timedelta(days=60))
    (second,) = trueup_json("calibrate", save("d.csv", later), "--u-common", 0.05)["calibrations"]
    trueup("reprocess", "--interpolate")
    against("b", "a")
    trueup("correct", "b.csv")
    reach = trueup_json("revoke", second["id"], "--reason", "wrong bath")["impact"]
    assert [each["state"] for each in reach["calibrations"]] == ["revoked", "lapsed", "published"]
    story = trueup_json("explain", "b", TIMES[0].isoformat())
    between, first, _, last = story["chain"]
    assert "by interpolation" in between["words"]
    assert [(each["depth"], each["id"]) for each in (first, last)] == [(2, top), (2, second["id"])]
    assert last["words"].endswith("(revoked), which rests on what is listed above")


def test_an_imported_calibration_rests_on_its_standard_without_the_link_between():
    for store in ("trueup-store", "other"):
        trueup("standard", "add", "bath", "--u", 0.1, "--reason", "4711", "--store", store)
    trueup("calibrate", save("c.csv", campaign()), "--standard", "bath")
    trueup("correct", record("a", 2.0))
    against("b", "a")
    with Store() as store, Store("other") as other:
        assert [each["depth"] for each in store.impact("bath")["calibrations"]] == [1, 2]
        (copy,) = other.import_calibrations(store.calibrations()[-1:])
        id = copy.calibration.id
        assert [each["id"] for each in other.impact("bath")["calibrations"]] == [id]
        other.withdraw_standard("bath", "It leaked")
        assert "It leaked" in other.standing(id).doubt.cause
        assert [each.name for each in other.status()[0].conditions] == ["in doubt"]
        assert other.verify().ok


def test_retracting_a_references_readings_names_what_was_fitted_on_them(top):
    against("b", "a")
    id = trueup_json("status")["channels"][1]["calibration_id"]
    later = {"instrument_id": "a", "timestamp": TIMES + pd.Timedelta(days=2), "reading": 5.0}
    trueup("correct", save("later.csv", pd.DataFrame(later)))
    assert "reference_of" not in trueup_json("retract", "later.csv", "--reason", "On the bench")
    assert trueup_json("retract", "a.csv", "--reason", "Leak", "--dry-run")["reference_of"] == [id]
    assert id in trueup("retract", "a.csv", "--reason", "Leak").stderr


def test_a_file_of_means_as_the_reference_draws_the_warning_that_names_the_option(top):
    trueup("aggregate", "--every", "1h", "--out", "means.csv")
    pairing = "--reference-file", "means.csv", "--reference", "mean", "--every", "1h"
    assert "--reference-channel" in trueup("calibrate", record("b", 3.0), *pairing).stderr


def test_a_common_error_beside_a_chain_is_pointed_out(top):
    assert "on top of the reference channel" in against("b", "a", "--u-common", "0.05").stderr


@pytest.mark.parametrize("source", ["channel", "file", "campaign"])
def test_a_campaign_drawn_from_stored_readings_leaves_flagged_ones_out(top, source):
    period = "--start", TIMES[0].isoformat(), "--end", TIMES[36].isoformat()
    trueup("flag", "a", *period, "--as", "suspect", "--reason", "In the sun")
    trueup("export", "--out", "export.csv")
    sensor, hourly = record("b", 3.0), ("--every", "1h")
    arguments = {
        "channel": (sensor, "--reference-channel", "a", *hourly),
        "file": (sensor, "--reference-file", "export.csv", "--reference", "corrected", *hourly),
        "campaign": ("export.csv", "--reference", "corrected"),
    }[source]
    found = trueup_json("calibrate", *arguments, "--dry-run")
    assert found["calibrations"][0]["n_points"] == (108 if source == "campaign" else 18)
    assert any("36" in each and "left out" in each for each in found["notices"])


def test_a_reference_whose_readings_await_the_quality_tests_is_refused(top):
    Path("trueup-store/trueup.toml").write_text("[[channel]]\n[channel.qc]\ngross_range = [0, 9]\n")
    assert "trueup qc" in against("b", "a", status=2).output
    with Store() as store, pytest.warns(UserWarning, match="await the quality tests"):
        store.read()
