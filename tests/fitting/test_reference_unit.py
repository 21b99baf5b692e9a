from dataclasses import replace

import pandas as pd
import pytest

import trueup
from tests.campaigns import campaign_for
from tests.comparisons import wide
from trueup import Calibration
from trueup.correction.drift import with_drift
from trueup.correction.timeline import Timeline, interpolations
from trueup.fitting.certificate import from_certificate

ROWS = campaign_for("least-squares")[0]


def test_the_unit_comes_from_the_option_or_else_the_column_and_is_kept():
    plain, rows = trueup.fit(ROWS), ROWS.assign(reference_unit="K")
    cal = trueup.Calibration.from_json(trueup.fit(rows).to_json())
    assert (plain.reference_unit, cal.reference_unit) == (None, "K")
    assert cal.summary()["reference_unit"] == "K"
    assert plain.id != cal.id == trueup.fit(ROWS, reference_unit=" K ").id
    assert trueup.fit(rows, reference_unit="kelvin").reference_unit == "kelvin"


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (["K"] + ["degC"] * (len(ROWS) - 1), {"reference_unit": "K"}, "Convert to one unit"),
        (1, {"model": "a + b*x + c*reference_unit"}, "not a covariate"),
        ("K", {"reference_unit": 5}, "as text"),
    ],
)
def test_a_unit_that_makes_no_sense_is_refused(column, options, message):
    with pytest.raises(trueup.InputError, match=message):
        trueup.fit(ROWS.assign(reference_unit=column), **options)


def test_groups_certificates_and_comparisons_keep_the_unit():
    several, options = campaign_for("multivariate")
    long = wide().rename_axis("item").reset_index().melt("item", None, "instrument_id", "reading")
    long["unit"] = ["g" if name == "reference" else "mV" for name in long["instrument_id"]]
    stated = {"direction": "inverse", "range": (0, 9), "std_errors": {"b0": 1}, "u_reading": 1}
    made = [
        *trueup.fit(several, "multivariate", reference_unit="g", **options).members,
        *trueup.fit(several.assign(reference_unit="g"), "multivariate", **options).members,
        from_certificate({"b0": 1}, model="offset", reference_unit="g", **stated),
        trueup.compare(wide(), ratio=1, reference_unit="g").calibration("B"),
        trueup.compare(wide().assign(reference_unit="g"), ratio=1).calibration("B"),
        trueup.compare(long, ratio=1).calibration("B"),
    ]
    assert {calibration.reference_unit for calibration in made} == {"g"}


def test_neither_interpolation_nor_drift_reaches_across_a_change_of_unit():
    days = pd.date_range("2026-01-01", periods=3, freq="30D", tz="UTC")
    a, b, c = (
        trueup.fit(ROWS.assign(timestamp=day), reference_unit=unit)
        for day, unit in zip(days, ("degC", "°C", "K"), strict=True)
    )
    (between,) = interpolations(Timeline([a, b, c]), ("default", "value"))
    assert (between.parents, between.reference_unit) == ((a, b), "degC")
    with pytest.raises(trueup.InputError, match="different units"):
        Calibration.between(b, c)
    assert with_drift(c, [a, b]).drift is None
    assert with_drift(replace(c, reference_unit="C"), [a, b]).drift is not None
