import numpy as np
import pandas as pd
import pytest

import trueup
from benchmarks.scenarios.scatter import hourly
from tests.commands import save, trueup_json
from tests.commands import trueup as command

X = np.linspace(1, 100, 40)


def campaign(curve=lambda x: 2 + x, sd=0.5, x=X, **columns):
    y = np.random.default_rng(0).normal(curve(x), sd)
    return pd.DataFrame({"reference": x, "reading": y, **columns})


@pytest.mark.parametrize(
    ("model", "curve"),
    [
        ("line", lambda x: 2 + x),
        ("poly:2", lambda x: 2 + x + 0.02 * x**2),
        ("logistic4", lambda x: 100 / (1 + (40 / x) ** 4)),
    ],
)
def test_the_simplest_adequate_model_is_chosen(model, curve):
    cal = trueup.fit(campaign(curve), model="auto")
    assert cal.model == model
    assert cal.details["auto"]["reasons"][0].startswith(model)


def test_three_points_get_a_line():
    assert trueup.fit(campaign(x=X[::19], sd=0.01), "auto", "auto").model == "line"


SERIES = np.arange(40) % 5
CLUMPS = np.append(np.linspace(1, 5, 20), np.linspace(95, 100, 20))


@pytest.mark.parametrize(
    ("method", "rows", "options"),
    [
        ("least-squares", campaign(), {}),
        ("york", campaign(u_reference=0.3, u_reading=0.4), {}),
        ("deming", campaign(), {"ratio": 2}),
        ("series", campaign(lambda x: x + SERIES, series=SERIES), {}),
        ("wald", campaign(x=CLUMPS, u_reference=0.4), {}),
        ("bartlett", campaign(u_reference=0.4), {}),
        ("theil", campaign(lambda x: x + 30 * (np.arange(40) == 7)), {}),
    ],
)
def test_the_method_follows_the_data(method, rows, options):
    cal = trueup.fit(rows, "auto", **options)
    assert cal.id == trueup.fit(rows, method, **options).id
    assert cal.details["auto"]["reasons"][0].startswith(method)


def test_growing_and_autocorrelated_residuals_switch_their_options_on():
    assert trueup.fit(campaign(sd=0.03 * X), "auto").details["auto"]["options"] == {
        "scatter": "both"
    }
    rows = hourly(np.random.default_rng(0), 500)[0]
    assert trueup.fit(rows, "auto").details["auto"]["options"]["autocorrelated"]


def test_the_reasons_are_printed(workdir):
    result = command("calibrate", save("c.csv", campaign()), "--method", "auto", "--model", "auto")
    assert "the simplest model" in result.stdout


def test_an_exclusion_is_recorded_and_a_mistyped_one_refused(workdir):
    rows = campaign()
    (found,) = trueup_json("calibrate", save("c.csv", rows), "--exclude", "2,5")["calibrations"]
    assert found["params"] == pytest.approx(trueup.fit(rows.drop([1, 4])).params.to_dict())
    assert [each["row"] for each in found["details"]["excluded"]] == [2, 5]
    assert "row 41" in command("calibrate", "c.csv", "--exclude", "41", status=2).stderr


def test_series_by_day_follow_the_local_clock():
    times = pd.date_range("2026-03-01T23:00Z", periods=40, freq="3h")
    day = np.arange(40) // 8  # the days of Rome, which start at 23:00 UTC
    rows = campaign(lambda x: x + day % 3, x=np.tile(X[::5], 5), timestamp=times)
    made = trueup.fit(rows, "series", series="day", timezone="Europe/Rome")
    np.testing.assert_allclose(
        made.covariance, trueup.fit(rows.assign(series=day), "series").covariance
    )
    with pytest.raises(trueup.InputError, match="timestamp"):
        trueup.fit(campaign(), "series", series="day")
