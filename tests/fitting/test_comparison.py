import pandas as pd
import pytest

import trueup
from tests.comparisons import pellets, wide
from trueup import InputError, compare


def long(**options):
    table = wide().rename_axis("item").reset_index()
    keys = ["item", *options.get("beside", [])]
    return table.melt(keys, var_name="instrument_id", value_name="reading")


@pytest.mark.parametrize(
    "table",
    [long(), long(beside=["reference"]), long(beside=["reference"]).drop(columns="item"), wide()],
)
def test_every_shape_and_order_of_a_table_gives_the_same_result(table):
    result, plain = compare(table.sample(frac=1, random_state=0), ratio=1), compare(wide(), ratio=1)
    assert result.calibration("B").id == plain.calibration("B").id
    found = result.data.sort_values("reference", ignore_index=True)
    pd.testing.assert_frame_equal(found, wide().sort_values("reference", ignore_index=True))


def test_an_incomplete_item_is_set_aside_with_its_cause():
    result = compare(long().drop(index=45))
    assert (len(result.data), result.campaign.rejected.num_rows) == (39, 3)
    assert "3 row(s) were left out" in result.notices[0]


def test_one_instrument_publishes_the_line_that_deming_fits():
    table = pellets().rename(columns={"A": "reference", "C": "reading"}).drop(columns="B")
    found = compare(table, ratio=2).calibration("reading")
    deming = trueup.fit(table, method="deming", ratio=2)
    assert list(found.params) == pytest.approx(list(deming.params), rel=1e-9)


def test_the_references_scatter_is_charged_to_readings_only_without_a_ratio():
    def random(**options):
        return compare(wide(), **options).calibration("C").correct([50.0])["variance_random"][0]

    assert random(ratio=1) == pytest.approx(0.2**2 * 40 / 38)
    assert random() == pytest.approx(2 * 0.2**2 * 40 / 38)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (wide(), {"reference": "ref"}, "no column 'ref'"),
        (wide(), {"reading": ["B", "B"]}, "once only"),
        (wide(), {"ratio": {"B": 1}}, "one for each"),
        (wide(), {"ratio": -1}, "A ratio is a number"),
        (wide(), {"ratio": "free", "reading": "B"}, "two or more"),
        (wide(), {"ratio": "free", "estimator": "corrected-score"}, "needs known ratios"),
        (long().drop(columns="item"), {}, "--item"),
        (long().assign(item=1), {}, "second reading"),
        (long().assign(quantity=["a", "b"] * 80), {}, "--quantity"),
        (long(beside=["reference"]).assign(reference=range(120)), {}, "two reference values"),
    ],
)
def test_bad_input_is_refused_with_its_fix(table, options, message):
    with pytest.raises(InputError, match=message):
        compare(table, **options)
