"""Headers as people write them, wide files, and marks for missing values."""

import warnings

import pyarrow as pa
import pytest

from trueup import InputError, read_table
from trueup.readers import ReadOptions, describe, read_batches
from trueup.readers.names import split_unit
from trueup.readers.options import JobOptions
from trueup.schemas.sentinels import sentinel_notices

TOA5 = """"TOA5","roof","CR1000","1234","CR1000.Std.32","CPU:a.CR1","1","Hourly"
"TIMESTAMP","RECORD","AirT","RH"
"TS","RN","Deg C","%"
"","","Avg","Smp"
"2024-03-01 01:00:00",1,4.5,80
"2024-03-01 02:00:00",2,"NAN",81
"""


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        return tmp_path / "in.csv"

    return write


def raw(path, options=None):
    return pa.concat_tables(read_batches(path, options)).to_pydict()


def test_usual_names_in_any_case_are_found_and_covariates_keep_theirs(write):
    path = write("Time,Sensor ID,REF (ppm),Raw Value [mV],Air Temp\n2024-03-01T00:00Z,007,1,2,3\n")
    row = read_table(path).iloc[0].to_dict()
    assert str(row.pop("timestamp")) == "2024-03-01 00:00:00+00:00"
    expected = {"instrument_id": "007", "reference": 1, "reading": 2, "Air Temp": 3, "unit": "mV"}
    assert row == expected | {"reference_unit": "ppm"}
    assert describe(path, ReadOptions()).details["renamed"]["Sensor ID"] == "instrument_id"


def test_the_standard_name_wins_over_a_usual_one(write):
    assert read_table(write("value,Reading\n1,2\n")).iloc[0].to_dict() == {"value": 1, "reading": 2}


def test_two_candidates_are_refused_until_an_option_chooses(write):
    path = write("raw,value\n1,2\n")
    with pytest.raises(InputError, match=r"'raw' or 'value'.*--reading"):
        read_table(path)
    assert read_table(path, reading="VALUE")["reading"].tolist() == [2]


def test_a_column_of_measurements_called_sensor_is_no_instrument_id(write):
    assert "instrument_id" not in read_table(write("reading,sensor\n1,2.5\n"))


def test_a_feeds_covariate_called_ref_keeps_its_name(write):
    assert raw(write("reading,ref\n1,2\n"), JobOptions(purpose="feed"))["ref"] == ["2"]


@pytest.mark.parametrize(
    ("name", "unit"),
    [("T (°C)", "°C"), ("NO2(ug/m3)", "ug/m3"), ("p [Torr]", "Torr"), ("CO(GT)", None)],
)
def test_brackets_hold_a_unit_or_a_remark(name, unit):
    assert split_unit(name)[1] == unit


def test_an_uncertainty_in_percent_is_not_taken_as_absolute(write):
    with pytest.warns(UserWarning, match="not used as 'u_reading'"):
        assert "u_reading" not in read_table(write("reading (ppm),u_reading (%)\n100,2\n"))


def test_a_logger_gives_its_instrument_readings_and_units(write):
    table = raw(write(TOA5), ReadOptions(timezone="UTC"))
    assert table["quantity"] == ["AirT", "RH"] * 2
    assert table["unit"] == ["Deg C", "%"] * 2
    assert len(set(table["instrument_id"])) == 1


def test_options_override_a_loggers_header_and_drop_its_counters(write):
    options = {"reading": "airt", "instrument": "a", "unit": "K", "keep": "RH"}
    frame = read_table(write(TOA5), timezone="UTC", **options)
    assert set(frame) == {"timestamp", "reading", "RH", "unit", "instrument_id"}
    assert frame.loc[0, ["instrument_id", "unit", "reading"]].tolist() == ["a", "K", 4.5]
    assert frame["reading"].isna().tolist() == [False, True]


@pytest.mark.parametrize(("is_default", "hour"), [(True, 12), (False, 11)])
def test_a_stated_zone_beats_the_setting_but_not_the_option(write, is_default, hour):
    path = write("Time (UTC),reading\n2024-03-01 12:00,1\n")
    options = JobOptions(timezone="Europe/Rome", zone_is_default=is_default)
    assert raw(path, options)["timestamp"][0].startswith(f"2024-03-01 {hour}:00")


def test_the_repeated_hour_is_resolved_for_each_sensor_under_a_usual_name(write):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = "".join(f"2024-10-27 {time},{name},1\n" for name in "ab" for time in clock)
    frame = read_table(write(f"time,sensor_id,value\n{rows}"), timezone="Europe/Rome")
    steps = frame.groupby("instrument_id")["timestamp"].diff().dropna().dt.total_seconds()
    assert steps.tolist() == [1800] * 10


def test_a_column_for_each_instrument_shares_the_reference(write):
    table = raw(write("ref,a,b\n1,2,3\n4,5,6\n"), ReadOptions(instrument_column=["a", "x=b"]))
    assert table["instrument_id"] == ["a", "x", "a", "x"]
    assert (table["reference"], table["reading"]) == (list("1144"), list("2356"))
    assert "a" not in table


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reading": ["a", "b"]}, "column 'ref' cannot apply"),
        ({"reading": "q=a", "quantity": "r"}, "--quantity cannot apply"),
        ({"reading": ["q=a", "q=b"]}, "'q' is there 2 times"),
        ({"reading": "a", "instrument_column": "b"}, "both name the readings"),
    ],
)
def test_contradictory_wide_options_are_refused(write, options, cause):
    with pytest.raises(InputError, match=cause):
        read_table(write("ref,a,b\n1,2,3\n"), **options)


def test_an_undeclared_sentinel_warns_and_a_declared_one_is_missing(write):
    path = write("reading\n1.5\n-9999.0\nn/a\n2\nNAN\n")
    with pytest.warns(UserWarning, match="--missing -9999"):
        assert read_table(path)["reading"][1] == -9999
    with warnings.catch_warnings(action="error"):
        assert read_table(path, missing=-9999)["reading"].dropna().tolist() == [1.5, 2]


@pytest.mark.parametrize("values", [[-200, -100, 0, 100], [990, 995, 999], [0, 500, 999]])
def test_a_value_at_the_end_of_an_ordinary_range_is_no_sentinel(values):
    columns = {"reading": pa.array(values, pa.float64())}
    assert sentinel_notices("f", pa.table(columns), columns) == []
