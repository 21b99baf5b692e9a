from pathlib import Path

import pandas as pd
import pytest

from tests.commands import campaign, save, trueup, trueup_json
from trueup import Store

pytestmark = pytest.mark.usefixtures("workdir")


def published():
    with Store(create=False) as store:
        return store.calibrations()


def test_every_channel_is_fitted_and_published():
    result = trueup_json("calibrate", save("c.csv", campaign("007"), campaign("b", gain=3)))
    first, second = result["calibrations"]
    assert (first["instrument_id"], first["quantity"]) == ("007", "value")
    assert first["params"] == pytest.approx({"b0": 1, "b1": 2})
    assert second["params"] == pytest.approx({"b0": 1, "b1": 3})
    # s² = 8 · 0.01² / 6, and the x values have a sum of squares of 42 about their mean.
    assert first["std_errors"]["b1"] == pytest.approx((8e-4 / 6 / 42) ** 0.5)
    assert [each.id for each in published()] == [first["id"], second["id"]]


def test_a_campaign_sent_twice_is_published_once():
    trueup("calibrate", save("c.csv", campaign()))
    assert "(unchanged)" in trueup("calibrate", "c.csv").stdout
    assert len(published()) == 1


def test_a_flat_channel_does_not_stop_the_others():
    save("c.csv", campaign("a", gain=0), campaign("b"))
    result = trueup_json("calibrate", "c.csv", status=2)
    assert [each["instrument_id"] for each in result["failed"]] == ["a"]
    assert "a/value" in result["error"]
    assert [each.instrument_id for each in published()] == ["b"]


def test_a_bad_table_stops_the_job_before_anything_is_published():
    save("bad.csv", campaign().drop(columns="reference"))
    result = trueup("calibrate", save("good.csv", campaign()), "bad.csv", status=2)
    assert "bad.csv" in result.stderr
    assert "reference" in result.stderr
    assert not Path("trueup-store").exists()


def test_a_bad_row_is_named_and_the_rest_is_fitted():
    rows = campaign().astype({"reading": object})
    rows.loc[2, "reading"] = "oops"
    result = trueup("calibrate", save("c.csv", rows))
    assert "row 3" in result.stderr
    assert published()[0].n_points == 7


def test_a_dry_run_creates_no_store():
    assert "b1 = 2" in trueup("calibrate", save("c.csv", campaign()), "--dry-run").stdout
    assert not Path("trueup-store").exists()


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ([], "2026-01-01T07:00Z"),
        (["--valid-from", "2025-06-01"], "2025-06-01T00:00Z"),
        (["--valid-from", "2025-06-01T12:00", "--timezone", "Europe/Rome"], "2025-06-01T10:00Z"),
    ],
)
def test_validity_runs_from_the_campaigns_end_or_the_stated_time(options, start):
    trueup("calibrate", save("c.csv", campaign()), "--valid-for", "2w", *options)
    (calibration,) = published()
    assert calibration.valid_from == pd.Timestamp(start)
    assert calibration.valid_to == pd.Timestamp(start) + pd.Timedelta(days=14)


def test_zero_and_span_need_a_stated_uncertainty():
    save("c.csv", campaign().iloc[[0, 7]])
    assert "--u-reading" in trueup("calibrate", "c.csv", status=2).stderr
    (fitted,) = trueup_json("calibrate", "c.csv", "--u-reading", 0.1)["calibrations"]
    assert fitted["std_errors"]["b0"] == pytest.approx(0.1)
    trueup("calibrate", "c.csv", "--u-reading", 0.1)


def test_fit_options_reach_the_fit():
    save("c.csv", campaign())

    def params(*options):
        return trueup_json("calibrate", "c.csv", "--dry-run", *options)["calibrations"][0]["params"]

    assert params("--deviations")["b1"] == pytest.approx(1)
    assert params("--direction", "inverse")["b1"] == pytest.approx(0.5, rel=1e-4)
    assert params("--model", "poly:2", "--eliminate", 0.05).get("b2", 0) == 0
    assert "Warning: a/value" in trueup("calibrate", "c.csv", "--spec-sigma", 0.001).stderr


def test_settings_apply_by_pattern_and_options_override_them():
    Path("trueup-store").mkdir()
    Path("trueup-store/trueup.toml").write_text('[[channel]]\ninstrument="b*"\nmodel="poly:2"')
    save("c.csv", campaign("a"), campaign("b1"))

    def models(*options):
        result = trueup_json("calibrate", "c.csv", *options)
        return [each["model"] for each in result["calibrations"]]

    assert models() == ["line", "poly:2"]
    assert models("--model", "line") == ["line", "line"]


def test_a_calibration_says_when_to_recalibrate():
    start = "valid from 2026-01-01T07:00:00Z"
    assert f"{start}, no date set\n" in trueup("calibrate", save("a.csv", campaign())).stdout
    said = trueup("calibrate", save("b.csv", campaign("b")), "--valid-for", "9d").stdout
    assert f"{start}, recalibrate by 2026-01-10T07:00:00Z\n" in said
