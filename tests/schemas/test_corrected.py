import math
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from trueup.schemas.corrected import CORRECTED_ARROW, check_corrected, flatten
from trueup.schemas.extras import ExtraColumns

NOW = datetime(2024, 3, 1, tzinfo=UTC)
MISSING = {
    "instrument_id": "a",
    "quantity": "co",
    "timestamp": NOW,
    "flag": 9,
    "reasons": "missing",
}
GOOD = MISSING | {"flag": 1, "reasons": "", "reading": 1, "corrected": 2, "lower": 1, "upper": 3}
GOOD |= {"variance": 2, "variance_random": 1, "variance_systematic": 1, "dof": math.inf}


def table(*rows):
    return pa.Table.from_pylist(list(rows), CORRECTED_ARROW)


def test_sound_results_pass():
    for sound in table(GOOD, MISSING), table(MISSING), table():
        assert check_corrected(sound) is sound


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"variance": -1}, "variance must be zero or more"),
        ({"variance": math.nan}, "variance must be zero or more"),
        ({"variance": None}, "results must be given"),
        ({"flag": 4}, "results must be given"),
        ({"upper": 1.5}, "interval must contain"),
        ({"lower": math.nan}, "interval must contain"),
    ],
)
def test_an_unsound_result_is_stopped(change, cause):
    with pytest.raises(RuntimeError, match=cause):
        check_corrected(table(GOOD, GOOD | change))


def test_feed_columns_named_like_results_are_neither_lost_nor_confused():
    row = GOOD | {"covariates": {"variance": 7, "feed_flag": 8}, "labels": {"flag": "ok"}}
    [flat] = flatten(table(row)).to_pylist()
    assert (flat["variance"], flat["feed_variance"]) == (2, 7)
    assert (flat["flag"], flat["feed_flag"], flat["feed_flag_2"]) == (1, 8, "ok")


def test_batches_flatten_to_one_schema_of_plain_columns():
    one, two = table(GOOD | {"covariates": {"pm2.5": 1}}), table(GOOD | {"labels": {"site": "x"}})
    columns = ExtraColumns.of(one).union(ExtraColumns.of(two))
    flat = pa.concat_tables(flatten(part, columns) for part in (table(), one, two))
    assert flat["pm2.5"].to_pylist() == [1, None]
    assert flat["site"].to_pylist() == [None, "x"]
    assert not any(pa.types.is_nested(t) or pa.types.is_dictionary(t) for t in flat.schema.types)
