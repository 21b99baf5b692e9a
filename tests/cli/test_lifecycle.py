"""Gates, approval, revocation, recalibration and import, through the commands."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store, fit
from trueup.settings.gates import judge

INBOX = Path("trueup-store/inbox/campaigns")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TRUEUP_STORE", raising=False)
    INBOX.mkdir(parents=True)


def configure(text):
    Path("trueup-store/trueup.toml").write_text(text)


def later(days, gain, instrument="a"):
    rows = campaign(instrument, gain)
    return rows.assign(timestamp=rows["timestamp"] + pd.Timedelta(days=days))


def in_force(as_of=None):
    with Store() as store:
        return (
            store.registry.timeline(as_of).in_force("a", "value", pd.Timestamp("2026-06-01T00Z")).id
        )


def test_a_jump_is_held_until_approved_and_revoking_restores_the_predecessor():
    configure("[[channel]]\n[channel.gates]\nmax_jump = 1")
    old = trueup_json("calibrate", save("1.csv", campaign()))["calibrations"][0]["id"]
    second = save("2.csv", later(9, 3.0), campaign("b"))
    trueup("calibrate", second, "--dry-run", status=1)
    new, other = trueup_json("calibrate", second, status=1)["calibrations"]
    assert (new["status"], other["status"], in_force()) == ("held", "published", old)
    assert new["as_found"]["error"] == pytest.approx(3.5)  # 1 + 3·7, read as 1 + 2x
    assert "trueup approve" in trueup("calibrate", second, status=1).stderr
    trueup("approve", new["id"], "--reason", " ", status=2)
    trueup("approve", new["id"][:8], "--reason", "new sensor")
    assert in_force() == new["id"]
    trueup("revoke", new["id"], "--reason", "bad gas")
    assert [in_force(n) for n in (2, 3, None)] == [old, new["id"], old]
    assert not trueup_json("revoke", new["id"], "--reason", "again")["changed"]
    assert "final" in trueup("approve", new["id"], "--reason", "x", status=2).stderr
    assert "stays so" in trueup("calibrate", second, status=1).stderr
    trueup("revoke", "%", "--reason", "x", status=2)
    with Store() as store:
        assert store.standing(new["id"]).gates == new["gates"]
    trueup("verify")


@pytest.mark.parametrize(
    ("gain", "gates", "failed"),
    [
        (1.3, {"preset": "epa-pm25"}, []),
        (1.3, {"preset": "epa-ozone"}, ["slope"]),
        (1.3, {"preset": "epa-ozone", "slope": [1, 2]}, []),
        (3.0, {"preset": "epa-pm25"}, ["slope", "max_rmse"]),
        (2.0, {"min_points": 8, "covers": [0.1, 6.9], "max_error": 0.006}, []),
        (2.0, {"min_points": 9, "max_error": 0.004}, ["min_points", "max_error"]),
        (2.0, {"covers": [1, 8], "intercept": [-0.5, 0.5]}, ["covers", "intercept"]),
    ],
)
@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_gates_judge_the_raw_reading_in_either_direction(gain, gates, failed, direction):
    results = judge(fit(campaign(gain=gain), direction=direction), {}, gates)
    assert [each["gate"] for each in results if not each["passed"]] == failed


@pytest.mark.parametrize(
    ("unit", "gain", "failure"),
    [
        ("ppbv", 2, None),
        (None, 2, None),
        ("ppb", 9, "max_rmse: found 34.3074 ppb, limit 7 ppb"),
        ("mV", 2, "max_rmse: readings in mV cannot be compared with a reference in ppb"),
        ("ppm", 2, "max_rmse: readings in ppm cannot be compared with a reference in ppb"),
    ],
)
def test_raw_readings_are_compared_with_the_reference_in_one_unit_only(unit, gain, failure):
    configure("[[channel]]\ngates.max_rmse = 7")
    path = save("c.csv", campaign(gain=gain).assign(unit=unit, reference_unit="ppb"))
    (made,) = trueup_json("calibrate", path, status=1 if failure else 0)["calibrations"]
    assert [cause.split(" (")[0] for cause in made["failed_gates"]] == [failure] * bool(failure)


def test_the_lines_of_a_comparison_are_gated_too():
    configure("[[channel]]\ninstrument = 'b'\ngates.min_points = 50")
    x, e, f = np.random.default_rng(2).normal(size=(3, 30))
    rows = pd.DataFrame({"reference": x, "a": x + e / 9, "b": 2 * x + f / 9})
    found = trueup_json("compare", save("c.csv", rows), "--publish", status=1)["calibrations"]
    assert [each["status"] for each in found] == ["published", "held"]


def test_each_quantity_of_a_multivariate_fit_has_its_own_gates():
    rng = np.random.default_rng(1)
    p, q, e, f = rng.normal(size=(4, 40))
    rows = {
        "reference_p": p,
        "reference_q": q,
        "reading_p": p + e / 99,
        "reading_q": 2 * q + f / 99,
    }
    rows |= {
        "u_reference_p": 0.001,
        "u_reference_q": 0.001,
        "u_reading_p": 0.01,
        "u_reading_q": 0.01,
    }
    configure("[[channel]]\nmethod = 'multivariate'\ngates.preset = 'epa-pm25'")
    found = trueup_json("calibrate", save("m.csv", pd.DataFrame(rows)), status=1)["calibrations"]
    assert {c["quantity"]: c["status"] for c in found} == {"p": "published", "q": "held"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gates.slop = [0, 1]", "did you mean 'slope'"),
        ("gates.slope = [2, 1]", "[low, high]"),
        ("max_jump = 1", "under [channel.gates]"),
        ("colocation = 'c.csv'", "needs a window"),
    ],
)
def test_a_mistake_in_the_settings_is_named(line, message):
    configure(f"[[channel]]\n{line}")
    assert message in trueup("recalibrate", status=2).stderr


def test_the_inbox_is_dealt_with_once_and_drift_gives_an_interval():
    configure("[[channel]]\ntolerance = 0.5")
    for n in range(3):
        save(INBOX / f"{n}.csv", later(10 * n, 2 + n / 10))
    (INBOX / "bad.csv").write_text("a,b\n1,2\n")
    (INBOX / "more.csv.part").write_text("refer")
    assert len(trueup_json("recalibrate")["waiting"]) == 4
    first = trueup_json("recalibrate", "--settle", 0, status=2)
    assert [bool(c["drift"]) for c in first["calibrations"]] == [False, False, True]
    assert "no column 'reading'" in Path(first["set_aside"][0] + ".cause.txt").read_text()
    # Changes of about 0.37 in 10 days, with t = 4.3, reach 0.5 in about a day.
    assert 0.8 < first["overdue"][0]["recommended_days"] < 1.2
    again = trueup("recalibrate", "--settle", 0).stdout
    assert "No new calibration" in again
    assert "overdue" in again
    (channel,) = trueup_json("status")["channels"]
    assert (channel["due"], channel["overdue"]) == (first["overdue"][0]["due"], True)
    save(INBOX / "resent.csv", later(20, 2.2))
    assert trueup_json("recalibrate", "--settle", 0)["calibrations"][0]["status"] == "unchanged"


def test_a_rolling_window_fits_only_the_latest_rows_when_it_is_time():
    configure("[[channel]]\ncolocation = 'c.csv'\nwindow = '2d'\nevery = '5d'")
    rows, slopes = [campaign()], []
    for days, gain in ((3, 2.5), (6, 2.7), (9, 3.0)):
        rows.append(later(days, gain))
        save("trueup-store/c.csv", *rows)
        found = trueup_json("recalibrate", "--settle", 0)["calibrations"]
        slopes.append([round(c["params"]["b1"], 6) for c in found])
    assert slopes == [[2.5], [], [3.0]]


def test_recalibration_reprocesses_where_that_is_configured():
    configure("reprocess = true")
    trueup("calibrate", save("1.csv", campaign()))
    trueup("correct", save("f.csv", feed()))
    save(INBOX / "2.csv", later(9, 4.0))
    trueup("recalibrate", "--settle", 0)
    np.testing.assert_allclose(stored()["corrected"], np.linspace(1, 5, 5) / 2)


CERTIFICATE = {
    "--instrument": "a",
    "--params": "b1=2,b0=1",
    "--covariance": "[[0.0004, -0.001], [-0.001, 0.01]]",
    "--u-reading": "0.3",
    "--range": "0:20",
    "--direction": "inverse",
}


def importing(changes):
    return ["import", *(f"{k}={v}" for k, v in (CERTIFICATE | changes).items() if v)]


@pytest.mark.parametrize("model", ["line", "b0 + b1*x"])
@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_a_certificate_corrects_by_the_law_of_propagation(direction, model):
    command = importing({"--direction": direction, "--model": model})
    trueup(*command)
    assert "unchanged" in trueup(*command).stdout
    trueup("correct", save("f.csv", feed()))
    rows = stored()
    x = rows["reading"] if direction == "inverse" else (rows["reading"] - 1) / 2
    curve = 0.01 - 0.002 * x + 0.0004 * x**2
    value, variance = (
        (1 + 2 * x, curve + 0.36) if direction == "inverse" else (x, (curve + 0.09) / 4)
    )
    np.testing.assert_allclose(rows[["corrected", "variance"]].T, [value, variance])
    trueup("verify", "--replay")
    trueup("explain", "a", "2026-02-01T00:00Z")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"--covariance": None}, "does not invent"),
        ({"--u-reading": None}, "does not invent"),
        ({"--covariance": None, "--std-errors": "b0=1"}, "each of b1, b0"),
        ({"--covariance": "[[0,0],[0,0]]"}, "perfect"),
        ({"--covariance": "[[1,2],[2,1]]"}, "negative variance"),
        ({"--range": None}, "--range"),
        ({"--direction": None}, "which way"),
        ({"--params": "b0=1,b1=0"}, "flat"),
    ],
)
def test_an_incomplete_certificate_is_refused(changes, message):
    assert message in trueup(*importing(changes), status=2).stderr


def test_a_calibration_is_imported_from_its_json():
    calibration = fit(campaign())
    Path("c.json").write_text(calibration.to_json())
    trueup("import", "c.json")
    assert in_force() == calibration.id
