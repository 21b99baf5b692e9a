"""Six standards in mg/L, read as absorbances: units, the table of points, and plain numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup as api
from tests.campaigns import campaign_for
from tests.commands import trueup, trueup_json
from tests.reports.test_html import read
from trueup.readers.formats import dsi
from trueup.reports import curves, dcc
from trueup.reports.calibration import MOST_LISTED, listing, performance, r_squared, render

SHEET = pd.DataFrame(
    {"conc": [0.0, 2, 4, 6, 8, 10], "abs": [0.002, 0.151, 0.297, 0.452, 0.596, 0.751]}
)
PLAIN = SHEET.set_axis(["reference", "reading"], axis="columns")
LINE = stats.linregress(SHEET["conc"], SHEET["abs"])


def fit(**options):
    return api.fit(SHEET, reference="conc", reading="abs", **options)


def test_columns_of_other_names_give_the_same_calibration_and_its_plots():
    cal = fit(unit="AU", reference_unit="mg/L")
    assert cal == api.fit(PLAIN.assign(unit="AU"), reference_unit="mg/L")
    assert fit() == api.fit(SHEET.assign(reading=7), reference="conc", reading="abs")
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in cal.plot(SHEET).axes] == [
        ("Reference (mg/L)", "Reading (AU)"),
        ("Reference (mg/L)", "Reading − fit (AU)"),
        ("Reading (AU)", "Corrected (mg/L)"),
        ("Reading (AU)", "Standard uncertainty (mg/L)"),
    ]
    assert rb"\milli\gram\litre\tothe{-1}" in dcc.write(cal, SHEET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reading": "A"}, "Its columns: reference, reading, unit"),
        ({"reading": "reference"}, "same column"),
        ({"unit": "V"}, "says 'mV'"),
    ],
)
def test_wrong_names_are_refused(options, message):
    with pytest.raises(api.InputError, match=message):
        api.fit(PLAIN.assign(unit="mV"), **options)


def test_a_mean_of_plain_numbers_has_the_textbook_variance():
    cal, y = fit(), np.array([0.31, 0.52])
    sxx = ((SHEET["conc"] - 5) ** 2).sum()
    x = (y - LINE.intercept) / LINE.slope
    expected = LINE.stderr**2 * sxx / LINE.slope**2 * (1 / 3 + 1 / 6 + (x - 5) ** 2 / sxx)
    assert list(cal.correct(y, n_readings=3)["variance"]) == pytest.approx(expected)
    u = [0.01, 0.02]
    assert cal.correct(y, u_reading=u).equals(cal.correct({"reading": y, "u_reading": u}))
    for wrong in (0, "three", [1, 2, 3], pd.Series([1, 2], index=[1, 0])):
        with pytest.raises(api.InputError, match="n_readings"):
            cal.correct(y, n_readings=wrong)
    with pytest.raises(api.InputError, match="both"):
        cal.correct({"reading": y, "n_readings": 2}, n_readings=3)


def test_a_group_takes_the_number_of_readings_too():
    table, options = campaign_for("multivariate")
    cal = api.fit(table, method="multivariate", **options)
    one, four = (cal.correct(table[:2], n_readings=n)["variance_random"] for n in (None, 4))
    assert list(four) == pytest.approx(list(one / 4))


@pytest.mark.parametrize(
    ("gain", "unit", "reference_unit", "shown"),
    [
        (1, None, None, False),
        (13, None, "mg/L", True),
        (13, "mV", "mg/L", False),
        (1, "°C", "degC", True),
    ],
)
def test_the_error_before_correction_needs_like_units(gain, unit, reference_unit, shown):
    table = PLAIN.assign(reading=gain * PLAIN["reading"])
    cal = api.fit(table, unit=unit, reference_unit=reference_unit)
    figures = performance(cal.diagnostics, unit, reference_unit)
    assert ("RMS error before correction" in figures) == shown
    assert cal.diagnostics["agreement"]["rmse"] > 0


def test_a_correction_that_does_harm_warns():
    rng = np.random.default_rng(1)
    x = rng.normal(20, 4, 200)
    # Raw, the error is √(2² + 3²) = 3.6. Dividing by the gain makes it 3 / 0.5 = 6.
    table = pd.DataFrame({"reference": x, "reading": 10 + 0.5 * x + rng.normal(0, 3, 200)})

    def warns(**options):
        return any("error worse" in text for text in api.fit(table, **options).warnings)

    assert warns()
    assert not warns(direction="inverse")
    assert not warns(unit="mV", reference_unit="ppb")


def test_the_commands_label_list_and_certify_the_standards(workdir):
    SHEET.set_axis(["conc (mg/L)", "abs (AU)"], axis="columns").to_csv("s.csv", index=False)
    printed = trueup("calibrate", "s.csv", "--reference", "conc", "--reading", "abs").output
    assert "readings in AU, corrected values in mg/L" in printed
    assert "before" not in printed

    trueup("report", "--out", "r.html")
    text, _ = read(Path("r.html").read_text())
    assert "Corrected value (mg/L)" in text
    assert "Residual (AU) Back-calculated (mg/L)" in text
    assert "3 4 0.297 -0.0030 3.959 99.0%" in text
    assert f"R² = {LINE.rvalue**2:.6f} " in text
    assert "before correction" not in text

    for _ in range(2):  # it replaces its own file, and no other
        trueup("report", "--out", "points.csv")
    assert "would be lost" in trueup("report", "--out", "s.csv", status=2).output
    points, back = pd.read_csv("points.csv"), (SHEET["abs"] - LINE.intercept) / LINE.slope
    assert list(points["back_calculated"]) == pytest.approx(list(back))
    assert list(points["residual"]) == pytest.approx(list((back - SHEET["conc"]) * LINE.slope))

    trueup("report", "--out", "c.xml")
    (again,) = trueup_json("calibrate", "c.xml", "--dry-run")["calibrations"]
    assert (again["unit"], again["reference_unit"]) == ("AU", "mg*L**-1")


def test_a_long_table_keeps_the_points_furthest_out():
    x = np.arange(100.0)
    table = pd.DataFrame({"reference": x, "reading": x + np.sin(x) + 9 * (x == 98)})
    cal = api.fit(table, exclude=[99])
    points = curves.table(cal, table)
    cells = listing(cal, points)[1]
    assert len(cells) == MOST_LISTED
    assert "99 (excluded)" in [row[0] for row in cells]
    r = stats.pearsonr(*table.drop(98).to_numpy().T).statistic
    assert float(r_squared(points)) == pytest.approx(r**2, abs=1e-5)
    assert "Of 100 points" in render(cal, table)


@pytest.mark.parametrize(
    ("unit", "written"),
    [("µg/m³", r"\micro\gram\metre\tothe{-3}"), ("m/s*kg", "|m/s*kg"), ("mg/", "|mg/")],
)
def test_only_a_plain_quotient_is_translated_for_a_certificate(unit, written):
    assert dsi.notation(unit) == written


def test_an_import_takes_the_unit_and_has_no_points(workdir):
    given = "--direction inverse --params b0=0,b1=13 --std-errors b0=0.1,b1=0 --u-reading 0.01"
    found = trueup_json("import", *given.split(), "--range", "0:1", "--reference-unit", "mg/L")
    assert found["calibrations"][0]["reference_unit"] == "mg/L"
    assert "no points" in trueup("report", "--out", "p.csv", status=2).output
    assert not Path("p.csv").exists()


def test_a_comparison_keeps_units_and_subtracts_no_unlike_ones(workdir):
    x = SHEET["conc"]
    table = {"ref (ppb)": x, "a (ppb)": 13 * SHEET["abs"], "b (mV)": 100 * x + np.cos(x)}
    pd.DataFrame(table).to_csv("w.csv", index=False)
    command = "compare", "w.csv", "--reference", "ref (ppb)"
    found = trueup_json(*command, "--publish", "--report", "c.html")
    units = [(each["unit"], each["reference_unit"]) for each in found["calibrations"]]
    assert units == [("ppb", "ppb"), ("mV", "ppb")]
    text, plots = read(Path("c.html").read_text())
    assert plots == 1
    assert "Mean difference (ppb)" in text
    assert "reads in mV" in text
    assert trueup_json(*command, "--reference-unit", "ppbv")["reference_unit"] == "ppbv"
