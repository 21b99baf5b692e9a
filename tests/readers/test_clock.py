import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from trueup.errors import InputError
from trueup.readers import clock
from trueup.schemas.times import parse_times


def convert(data, timezone="UTC", dayfirst=None, size=1000):
    table = pa.table(data if isinstance(data, dict) else {"time": data})
    columns = tuple(n for n in table.column_names if n not in ("instrument_id", "box"))

    def blocks():
        return (table.slice(i, size) for i in range(0, max(len(table), 1), size))

    plan = clock.Clock(
        blocks, columns, timezone=timezone, dayfirst=dayfirst, source="f.csv", channels=("box",)
    )
    return pa.concat_tables(plan.apply(blocks()))["timestamp"]


def read(data, **options):
    return parse_times(convert(data, **options), None).values.to_pylist()


def utc(*texts):
    return [text and pd.Timestamp(text, tz="UTC") for text in texts]


@pytest.mark.parametrize(
    "cell",
    [
        *[
            "2024-03-13 18:00",
            "2024-03-13T19:00:00+01:00",
            "2024/3/13 18:00",
            "2024.03.13 18.00.00",
        ],
        *["13.03.24 18:00", "3/13/2024 6:00:00 PM", "13-Mar-2024 18:00", "March 13, 2024 6 p.m."],
        *["20240313T1800", "20240313180000", 2024031318, "Wed, 13 Mar 2024 11:00:00 GMT-07:00"],
        *["13. März 2024 19:00 MEZ", "3/13/24 6:00\u202fPM", 45364.75, "45364.75", 1710352800],
        *["1710352800000", 1710352800e6, "1.7103528E9", "2024-03-13 11:00 PDT"],
        *["2024/03/13 11:00-07", "2024-03-13_18-00-00"],
    ],
)
def test_every_spelling_gives_the_same_instant(cell):
    assert read([cell]) == utc("2024-03-13 18:00")


@pytest.mark.parametrize(
    "data",
    [
        {"d": ["13/03/2024"], "t": ["18.00.00"], "ms": ["250"]},
        {"d": [45364], "t": [0.75], "fraction": [0.25]},
        {"d": pa.array([19795], pa.date32()), "t": pa.array([64800250], pa.time32("ms"))},
        {"d": ["2024-03-13 00:00:00"], "t": ["6:00:00,25 pm"]},
    ],
)
def test_separate_columns_are_joined(data):
    assert read(data) == utc("2024-03-13 18:00:00.25")


def test_a_date_whose_time_is_missing_is_not_midnight():
    data = {"d": ["2024-03-13"] * 3, "t": ["24:00", None, "24:01"]}
    assert read(data) == utc("2024-03-14", None, None)


def test_midnight_and_noon_on_a_twelve_hour_clock():
    cells = ["3/13/24 12:05 AM", "3/13/24 12:05 PM", "3/13/24 13:05 AM"]
    assert read(cells) == utc("2024-03-13 00:05", "2024-03-13 12:05", None)


@pytest.mark.parametrize("cell", [1710352800123456999, "1710352800123456999", "1710352800.1234569"])
def test_epochs_keep_their_digits_and_ignore_the_zone(cell):
    assert read([cell], timezone="Asia/Tokyo") == utc("2024-03-13 18:00:00.123456")


def test_the_zone_is_only_for_times_without_an_offset():
    cells = ["2024-03-01T12:00Z", "2024-03-01 12:00"]
    assert read(cells, timezone="GMT-07:00", size=1) == utc("2024-03-01 12:00", "2024-03-01 19:00")


def test_a_late_date_settles_the_order_for_the_whole_file():
    assert read(["01/03/2024", "13/03/2024"], size=1) == utc("2024-03-01", "2024-03-13")
    assert read(["01/03/2024"], dayfirst=False) == utc("2024-01-03")


@pytest.mark.parametrize(
    ("cells", "dayfirst", "message"),
    [
        (["01/03/2024"], None, "--dayfirst or --monthfirst"),
        (["13/03/2024", "03/14/2024"], None, "all one way"),
        (["13/03/2024"], False, "Use --dayfirst"),
        (["24/03/01", "24/03/02"], None, "start with the year"),
        ([0.0, 0.5, 1.0], None, "Elapsed"),
        ([45000, 45001, 45002], None, "counters"),
    ],
)
def test_what_is_unclear_is_refused(cells, dayfirst, message):
    with pytest.raises(InputError, match=message):
        read(cells, dayfirst=dayfirst)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("zone", "start", "step"),
    [
        ("Europe/Rome", "2024-10-26 22:00", "20min"),
        ("Europe/Dublin", "2024-10-26 22:00", "1h"),
        ("Australia/Lord_Howe", "2024-04-06 13:00", "10min"),
    ],
)
def test_row_order_resolves_the_repeated_hour_for_each_instrument(zone, start, step, newest_first):
    truth = pd.date_range(start, periods=18, freq=step, tz="UTC").repeat(2)
    truth = truth[::-1] if newest_first else truth
    cells = list(truth.tz_convert(zone).strftime("%Y-%m-%d %H:%M"))
    assert len(set(cells)) < 18
    data = {"time": cells, "box" if newest_first else "instrument_id": ["a", "b"] * 18}
    assert read(data, timezone=zone, size=7) == list(truth)


@pytest.mark.parametrize(
    "clocks",
    [
        "01:30 02:00 02:30 03:00",
        "01:30 02:00 02:00 02:30 02:30 03:00",
        "01:40 01:50 02:00 02:20 02:10 02:30 02:40 02:50 03:00",
    ],
)
def test_a_repeated_hour_that_order_cannot_settle_is_quarantined_as_written(clocks):
    cells = [f"27.10.2024 {c}" for c in clocks.split()]
    column = convert(cells, timezone="Europe/Rome")
    [(cause, rows)] = parse_times(column, None).faults
    assert "occurs twice" in cause
    assert list(rows) == [" 02:" in cell for cell in cells]
    assert column[2].as_py().startswith(cells[2])


def test_a_skipped_time_is_quarantined():
    column = convert(["31.03.2024 01:30", "31.03.2024 02:30"], timezone="Europe/Rome")
    [(cause, rows)] = parse_times(column, None).faults
    assert "does not exist" in cause
    assert list(rows) == [False, True]


@pytest.mark.parametrize("timezone", [None, "Europe/Rome"])
def test_clean_times_are_not_copied(timezone):
    for cells in (pa.array(["2024-03-01T12:00:00Z"]), pa.array([1], pa.timestamp("s", "UTC"))):
        same = convert(cells, timezone=timezone).chunk(0)
        assert same.buffers()[-1].address == cells.buffers()[-1].address


def test_damaged_cells_never_crash_or_lose_a_row():
    random = np.random.default_rng(1)
    for good in ("13/03/2024 6:00 PM", "13 Mar 2024 18:00+01", "1710352800.5", "2024-03-13 18:00"):
        cells = [good] * 1000
        for _ in range(300):
            place = random.integers(len(good))
            cells.append(good[:place] + random.choice(list("9:/ .-eT²é")) + good[place + 1 :])
        times = read([*cells, None], timezone="Europe/Rome")
        assert len(times) == 1301
        assert times[0].date().isoformat() == "2024-03-13"


def test_an_empty_table_has_no_times():
    assert read(pa.array([], pa.string())) == []


@pytest.mark.parametrize(
    ("data", "found"),
    [
        ({"Date": ["2017/05/03"], "Time": ["13:00:00"], "ms": ["0"]}, ("Date", "Time", "ms")),
        ({"Date (MM/DD/YYYY)": [42787], "Time (HH:MM:SS)": [0.6]}, None),
        ({"Date Time, GMT-07:00": ["06/16/21 02:35:28 PM"]}, None),
        ({"Datum": ["27.03.2014"], "Uhrzeit": ["10:04:00"]}, None),
        ({"time": [1710352800]}, None),
        ({"Time": [0.0, 1.5], "row": [45000, 45001], "calibration date": ["2024-01-01"] * 2}, ()),
    ],
)
def test_time_columns_are_found_by_name_and_content(data, found):
    assert clock.find_columns(list(data), pa.table(data)) == (
        tuple(data) if found is None else found
    )
