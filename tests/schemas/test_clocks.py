"""Which times draw the notice of a wrong clock."""

from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from trueup.schemas.feed import check_feed

NOW = datetime.now(UTC)


def notices(times):
    raw = pd.DataFrame({"timestamp": pd.to_datetime(list(times), utc=True), "reading": 1.0})
    checked = check_feed(raw, source="f.csv", received=NOW)
    assert len(checked.rows) == len(raw)
    return checked.notices


@pytest.mark.parametrize(
    ("times", "count", "cause"),
    [
        (["2099-01-01"], 1, "after their receipt"),
        ([NOW, NOW + timedelta(days=2)], 1, "after their receipt"),
        (["1970-01-01"], 1, "1970-01-01, the date"),
        (["1970-06-01"], 1, "1970-01-01, the date"),
        (["1969-12-31 23:00"], 1, "1970-01-01, the date"),
        (["1980-01-06"], 1, "1980-01-01, the date"),
        (["2025-03-01", "2000-01-01", "2000-01-20"], 2, "2000-01-01, the date"),
    ],
)
def test_a_wrong_clock_draws_one_notice(times, count, cause):
    (notice,) = notices(times)
    assert f" {count} cell(s)" in notice
    assert cause in notice


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("1880-01-01", "2020-01-01"),
        ("1970-01-01", "1975-01-01"),
        ("1965-01-01", "1970-03-01"),
        ("2000-01-01", "2000-02-01"),
        ("2000-03-01", "2000-03-01"),
        ("2004-03-10", "2005-04-04"),
    ],
)
def test_an_honest_record_of_the_past_draws_none(start, end):
    assert notices(pd.date_range(start, end, freq="D")) == []


def test_a_clock_some_hours_ahead_draws_none():
    assert notices([NOW + timedelta(hours=14)]) == []
