import math

import pandas as pd
import pytest

from trueup.errors import InputError
from trueup.schemas.campaign import check_campaign


def check(**columns):
    frame = pd.DataFrame({"reference": [0, 1, 2], "reading": [1, 3, 5]} | columns)
    return check_campaign(frame, source="lab.csv")


def test_rows_have_a_channel_floats_and_only_the_optional_columns_that_are_filled():
    rows = check(weight=[None] * 3, temp=[20, "ERR", 22], input_row=[7, 8, 9]).rows
    assert "weight" not in rows
    assert set(rows["instrument_id"] + "/" + rows["quantity"]) == {"default/value"}
    assert set(rows[["reference", "reading", "temp"]].dtypes.astype(str)) == {"float64"}
    assert rows["temp"].isna().tolist() == [False, True, False]
    assert rows["temp_text"][1] == "ERR"
    assert rows["input_row"].tolist() == [1, 2, 3]
    assert rows["campaign_input_row"].tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("reading", math.nan, "is empty"),
        ("reading", math.inf, "must be finite"),
        ("reference", "high", "is not a number"),
        ("u_reference", -1, "must be zero or more"),
        ("u_reading", 0, "must be above zero"),
        ("weight", None, "is not given"),
    ],
)
def test_a_point_that_cannot_be_fitted_is_set_aside(column, cell, cause):
    checked = check(**{column: [1, cell, 1]})
    assert checked.rows["input_row"].tolist() == [1, 3]
    assert checked.rejected["input_row"].to_pylist() == [2]
    assert checked.rejected["cause"][0].as_py().startswith(f"{column} {cause}")


def test_exact_references_undated_rows_and_channels_without_uncertainties_are_good():
    checked = check(
        u_reference=[0, 0.1, 0.1],
        timestamp=["2024-03-01T12:00Z", "2024-03-01T12:00Z", None],
        instrument_id=["a", "a", "b"],
        u_reading=[0.1, 0.1, None],
    )
    assert len(checked.rows) == 3


def test_times_under_another_name_give_a_notice():
    assert "--time 'Date'" in check(Date=["2024-03-01"] * 3).notices[0]


def test_mixed_units_in_a_channel_are_refused():
    with pytest.raises(InputError, match=r"lab.csv: column 'unit'.*ppm, ppb"):
        check(unit=["ppm", "ppb", None])


def test_a_missing_reference_is_refused_with_a_near_match():
    with pytest.raises(InputError, match=r"Did you mean 'ref'\?.*--reference"):
        check_campaign(pd.DataFrame({"ref": [1], "reading": [1]}), source="lab.csv")
