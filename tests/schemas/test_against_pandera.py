"""The fast row checks give pandera's verdict, which is asked for here one row at a time."""

import random
from datetime import UTC, datetime
from math import inf, nan

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandera.errors import SchemaError

from tests.campaigns import campaign_for, feed_for
from trueup import fit
from trueup.correction.timeline import Timeline
from trueup.jobs.intake import correct_batch
from trueup.schemas.campaign import CAMPAIGN, check_campaign
from trueup.schemas.cells import NAME
from trueup.schemas.corrected import CORRECTED, CORRECTED_ARROW, _plainly_sound, check_corrected
from trueup.schemas.feed import FEED, check_feed
from trueup.schemas.times import TIME
from trueup.store import Input

NOW = datetime(2024, 3, 1, tzinfo=UTC)
CHANNEL = {"instrument_id": "a", "quantity": "co", "timestamp": NOW}
UNCERTAINTIES = {"u_reference": 0.5, "u_reading": 0.5, "weight": 2.0}
#: Values at and around the edge of every rule.
NUMBERS = [None, nan, -inf, -1.0, 0.0, 5e-324, 1.0, 2.5, 2.0**31, inf]


def passes(schema, table):
    try:
        schema.validate(table)
    except SchemaError:
        return False
    return True


def variations(sound, choices, seed, pairs=20):
    """The sound row with each choice in turn for each column, and with random pairs of them."""
    rng = random.Random(seed)
    single = [(name, value) for name, values in choices.items() for value in values]
    changes = [[each] for each in single] + [rng.sample(single, 2) for _ in range(pairs)]
    return [sound | dict(change) for change in changes]


def input_choices(sound):
    return {n: NUMBERS if isinstance(value, float) else [None] for n, value in sound.items()}


def typed(schema, rows):
    """Rows of an input in the schema's own types. In an input, NaN is an empty cell."""
    types = {"Categorical": NAME, "String": pa.string(), "Float64": pa.float64()}
    columns = {}
    for name, column in schema.columns.items():
        kind = TIME if name == "timestamp" else types[str(column.dtype.type)]
        columns[name] = pa.array([row[name] for row in rows], kind, from_pandas=True)
    return pa.table(columns)


def as_they_arrive(rows):
    """The same rows as a Parquet file gives them, and as a CSV file does."""
    text = [{n: "" if value is None else f" {value}" for n, value in row.items()} for row in rows]
    return pa.Table.from_pylist(rows), pa.Table.from_pylist(text)


def assert_split(checked, verdicts):
    assert 10 < sum(verdicts) < len(verdicts) - 10  # or the rows would prove little
    numbers = np.arange(1, len(verdicts) + 1)
    assert np.asarray(checked.rows["input_row"]).tolist() == numbers[verdicts].tolist()
    assert checked.rejected["input_row"].to_pylist() == numbers[~np.array(verdicts)].tolist()


def test_a_feed_sets_aside_just_the_rows_that_pandera_refuses():
    sound = CHANNEL | {"reading_id": "r", "reading": 1.5, "n_readings": 3.0}
    sound |= {"u_reading": 0.5, "weight": 2.0, "unit": "mV"}
    rows = variations(sound, input_choices(sound), seed=1)
    verdicts = [passes(FEED, typed(FEED, [row])) for row in rows]
    for raw in as_they_arrive(rows):
        assert_split(check_feed(raw, source="f", received=NOW), verdicts)


def test_a_campaign_sets_aside_just_the_rows_that_pandera_refuses():
    sound = CHANNEL | {"reference": 1.0, "reading": 1.5, "series": "s", "unit": "mV"}
    sound |= {"n_readings": 3.0}
    rows = variations(sound | UNCERTAINTIES, input_choices(sound | UNCERTAINTIES), seed=2)
    # Small channels, in which few rows or none state each uncertainty.
    rng = random.Random(3)
    for _ in range(20):
        stated = {n: rng.choice([None] * 8 + [value, -value]) for n, value in UNCERTAINTIES.items()}
        rows.append(sound | stated | {n: rng.choice("xyz") for n in ("instrument_id", "quantity")})

    def verdict(row):
        """One rule compares a row with its channel, for which one sound row stands in."""
        channel = {name: row[name] for name in ("instrument_id", "quantity")}
        others = typed(CAMPAIGN, [other for other in rows if channel.items() <= other.items()])
        stated = {n: v if others[n].drop_null() else None for n, v in UNCERTAINTIES.items()}
        return passes(CAMPAIGN, typed(CAMPAIGN, [row, sound | channel | stated]))

    verdicts = [verdict(row) for row in rows]
    for raw in as_they_arrive(rows):
        assert_split(check_campaign(raw, source="c"), verdicts)


RESULTS = {"corrected": 2.0, "lower": 1.0, "upper": 2.5, "dof": 6.0}
RESULTS |= {"variance": 2.0, "variance_random": 1.0, "variance_systematic": 1.0}
MISSING = CHANNEL | {"flag": 9, "reasons": "missing"}
GOOD = CHANNEL | RESULTS | {"reading": 1.0, "flag": 1, "reasons": "", "calibration_id": "c"}


def corrected_table(*rows):
    return pa.Table.from_pylist(rows, CORRECTED_ARROW)


def assert_screened_as_by_pandera(table, case):
    verdict = passes(CORRECTED, table)
    assert _plainly_sound(table) == verdict, case
    return verdict


@pytest.mark.parametrize(("sound", "numbers"), [(GOOD, NUMBERS), (MISSING, [nan, 1.0])])
def test_the_screen_of_results_passes_just_the_rows_that_pandera_does(sound, numbers):
    choices = dict.fromkeys([*RESULTS, "reading"], numbers) | {"flag": [None, *range(-1, 11)]}
    choices |= {name: [None] for name in (*CHANNEL, "reasons", "calibration_id")}
    verdicts = {
        assert_screened_as_by_pandera(corrected_table(GOOD, row, MISSING), row)
        for row in variations(sound, choices, seed=4)
    }
    assert verdicts == {True, False}


def test_faults_in_two_results_do_not_cancel():
    """The screen counts each column's empty cells, and these rows leave the count right."""
    for name, value in RESULTS.items():
        table = corrected_table(GOOD | {name: None}, MISSING | {name: value})
        assert not assert_screened_as_by_pandera(table, name)


@pytest.mark.parametrize("name", CORRECTED.columns)
def test_a_column_of_results_that_is_absent_or_of_another_type_is_stopped(name):
    table = corrected_table(GOOD, MISSING)
    without = table.drop_columns(name)
    other = pa.string() if pa.types.is_dictionary(table[name].type) else pa.float32()
    other = pa.timestamp("us") if name == "timestamp" else other
    for unsound in without, without.append_column(name, table[name].cast(other)):
        assert not assert_screened_as_by_pandera(unsound, unsound.schema)
        with pytest.raises(RuntimeError, match=f"Bug in trueup.*{name}"):
            check_corrected(unsound)


def corrected_by(calibrations, feed):
    feed = feed.assign(timestamp=pd.date_range(NOW, periods=len(feed), freq="s"))
    batch, source = check_feed(feed, source="f", received=NOW), Input("f", "0" * 64)
    return correct_batch(batch, source, Timeline(calibrations), None, 0.95).batch


@pytest.mark.parametrize(
    ("method", "more", "flags"),
    [
        ("least-squares", {}, {1, 3, 9}),
        ("least-squares", {"model": "poly:2"}, {1, 3, 4, 9}),
        ("york", {}, {1, 3, 9}),
        ("multivariate", {}, {1, 3, 9}),
    ],
)
def test_real_results_of_every_flag_keep_the_corrected_schema(method, more, flags):
    campaign, options = campaign_for(method)
    made = fit(campaign, method, **options, **more)
    feed = feed_for(method, [50, 130, 1e9, -1e9, nan, inf])
    for calibrations, expected in (getattr(made, "members", None) or [made], flags), ([], {2, 9}):
        table = corrected_by(calibrations, feed)
        assert set(table["flag"].to_pylist()) == expected
        CORRECTED.validate(table)
        assert _plainly_sound(table)
