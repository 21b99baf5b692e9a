"""The quality tests, against worked cases, pandas and ioos_qc."""

import numpy as np
import pandas as pd
import pytest

from trueup.errors import InputError
from trueup.quality.run import run
from trueup.quality.settings import TESTS, QualityTests
from trueup.quality.windows import medians, spreads

MINUTE, NAN = 60_000_000, np.nan


def flags(values, minutes=None, twin=None, **table):
    """The flags of the one test in `table`, as digits."""
    time = np.array(range(len(values)) if minutes is None else minutes) * MINUTE
    (found,) = run(QualityTests.model_validate(table), time, values, twin).values()
    assert found.dtype == np.int8
    return "".join(map(str, found))


def test_a_range_includes_its_ends_and_a_row_without_a_value_is_not_evaluated():
    ranges = {"suspect": [1, 9], "fail": [0, 10]}
    assert flags([-1, 0, 1, 9, 10, 11, NAN, np.inf], gross_range=ranges) == "43113422"


def test_a_spike_by_the_average_touches_its_neighbours_and_a_differential_one_does_not():
    values = [0, 0, 0, 10, 0, 0, 0]
    assert flags(values, spike=[4, 8]) == "2134312"
    assert flags(values, spike={"suspect": 4, "method": "differential"}) == "2113112"


def test_a_gap_is_no_evidence():
    values, minutes = [0, 0, 0, 90, 90, 90], [0, 1, 2, 12, 13, 14]
    assert flags(values, minutes, spike=5) == "212212"
    assert flags(values, minutes, rate_of_change="5/min") == "211211"
    assert flags(values, minutes, rate_of_change="5/min", max_gap="10min") == "211311"
    assert flags([7] * 8, [0, 1, 2, 3, 30, 31, 32, 33], flat_line="20min") == "2" * 8
    assert flags([0, 0, NAN, 90, 90], rate_of_change="5/min") == "21221"


def test_a_flat_line_counts_time_and_not_rows():
    assert flags([7] * 7, flat_line=["3min", "5min"]) == "2223344"
    assert flags([7] * 7, range(0, 14, 2), flat_line=["4min", "10min"]) == "2233344"
    assert flags([7] * 7, flat_line="1h") == "2" * 7


def test_a_flat_line_can_be_flagged_whole_and_can_rest_on_its_floor():
    values = [1, 2, 3, 4, 5, 5, 5, 5, 6, 0, 0, 0, 0]
    assert flags(values, flat_line="3min") == "2221111311113"
    assert flags(values, flat_line={"suspect": "3min", "whole": True, "floor": 0}) == (
        "2221333311111"
    )


def test_twins_disagree_only_beyond_both_limits_and_within_the_clocks_difference():
    twin = (np.arange(4) * 10 * MINUTE + 20_000_000, [3, 110, 10, NAN])
    agree = {"quantity": "b", "absolute": 5, "relative": "70%", "fail": 500}
    assert flags([1, 100, 30, 5, 5], [0, 10, 20, 30, 40], twin, agree=agree) == "11322"
    assert flags([900], [0], twin, agree=agree) == "4"
    assert flags([1, 2], agree=agree) == "22"


def test_an_excursion_is_measured_from_the_rolling_median_of_pandas():
    rng = np.random.default_rng(1)
    time, x = np.cumsum(rng.integers(1, 4, 20_000)) * MINUTE, rng.normal(size=20_000).round(1)
    series = pd.Series(x, pd.to_datetime(time, unit="us"))
    far = (series - series.rolling("2h", center=True, closed="both").median()).abs()
    tests = QualityTests(excursion={"suspect": 1, "fail": 2, "window": "2h"})
    assert (run(tests, time, x)["excursion"] == np.select([far > 2, far > 1], [4, 3], 1)).all()


def test_windows_of_any_size_have_their_exact_median_and_spread():
    rng = np.random.default_rng(2)
    x, start = rng.normal(size=400), np.sort(rng.integers(0, 200, 150))
    end = np.maximum.accumulate(start + rng.integers(1, 200, 150))
    windows = [x[a:b] for a, b in zip(start, end, strict=True)]
    assert medians(x, start, end).tolist() == [np.median(each) for each in windows]
    assert spreads(x, x, start, end).tolist() == [np.ptp(each) for each in windows]


def test_rows_out_of_time_order_are_refused():
    with pytest.raises(InputError, match="time order"):
        flags([1, 2], [1, 0], spike=1)


def every_test(rng):
    return {
        "gross_range": {"suspect": [-2, 2], "fail": [-4, 4]},
        "spike": {
            "suspect": 0.6,
            "fail": 2,
            "method": str(rng.choice(["average", "differential"])),
        },
        "rate_of_change": ["1/h", "9/h"],
        "flat_line": {
            "suspect": "4h",
            "fail": "9h",
            "tolerance": float(rng.choice([0, 1.5])),
            "whole": bool(rng.integers(2)),
        },
        "excursion": {"suspect": 1, "fail": 3, "window": "9h"},
        "agree": {"quantity": "b", "absolute": 1, "within": "1h"},
    }


def ragged(rng, n=150):
    """A record with equal times, gaps of all sizes, flat lines and rows without a value."""
    steps = rng.choice([0, 30, 60, 100, 250, 1400, 1600], n, p=[0.1, 0.4, 0.38] + [0.03] * 4)
    x = np.cumsum(rng.normal(0, 2, n) * (rng.random(n) < 0.2)).round()
    return np.cumsum(steps) * MINUTE, np.where(rng.random(n) < 0.05, NAN, x)


@pytest.mark.parametrize("name", TESTS)
def test_flags_depend_on_nothing_beyond_reach_nor_on_the_order_of_equal_times(name):
    seen = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table = {name: every_test(rng)[name], "max_gap": [None, "90min"][seed % 2]}
        tests, (time, x), twin = QualityTests.model_validate(table), ragged(rng), ragged(rng)
        whole = run(tests, time, x, twin)[name]
        seen |= set(whole)
        order = np.lexsort((rng.random(len(x)), time))
        assert (run(tests, time, x[order], twin)[name] == whole[order]).all()
        before, after = tests.reach
        for row in rng.choice(len(x), 40, replace=False):
            near, also = (
                (t >= time[row] - before) & (t <= time[row] + after) for t in (time, twin[0])
            )
            part = run(tests, time[near], x[near], (twin[0][also], twin[1][also]))[name]
            assert part[row - near.argmax()] == whole[row], (seed, row)
    assert seen >= {1, 2, 3}


def test_live_tests_need_no_later_reading_and_flag_nothing_that_the_full_ones_pass():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        tests, (time, x) = QualityTests.model_validate(every_test(rng)), ragged(rng)
        assert tests.live().names == ["gross_range", "rate_of_change", "flat_line"]
        assert tests.live().reach[1] == 0
        final = run(tests, time, x)
        for name, live in run(tests.live(), time, x).items():
            assert (final[name] >= live)[live >= 3].all()


@pytest.mark.parametrize("values", [[], [1.0], [NAN], [NAN, NAN, NAN], [1e308, -1e308, 1e308]])
def test_every_row_of_a_tiny_record_gets_a_flag(values):
    tests = QualityTests.model_validate(every_test(np.random.default_rng(0)))
    found = run(tests, np.arange(len(values)), values)
    assert {name: len(each) for name, each in found.items()} == dict.fromkeys(TESTS, len(values))


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("gross_range", {"suspect_span": [-5, 5], "fail_span": [-9, 9]}),
        ("spike", {"suspect_threshold": 0.5, "fail_threshold": 1}),
        ("spike", {"suspect_threshold": 0.2, "fail_threshold": 0.5, "method": "differential"}),
        ("rate_of_change", {"threshold": 0.001, "fail_threshold": 0.002}),
        ("flat_line", {"suspect_threshold": 3000, "fail_threshold": 7200, "tolerance": 0.15}),
    ],
)
@pytest.mark.parametrize("missing", [0, 0.03])
def test_qartod_tests_agree_with_ioos_qc(name, keys, missing):
    qartod = pytest.importorskip("ioos_qc.qartod")
    rng, n = np.random.default_rng(3), 5000
    x = np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.3)).round(1)
    x[rng.random(n) < missing] = NAN
    time = np.arange(n) * 15 * MINUTE
    times = {"tinp": time.astype("M8[us]")} if name in ("rate_of_change", "flat_line") else {}
    theirs = np.asarray(getattr(qartod, f"{name}_test")(x, **times, **keys))
    ours = run(QualityTests.model_validate({f"{name}_test": keys}), time, x)[name]
    assert {1, 3, 4} <= set(ours)
    differ = ours != theirs
    if name == "flat_line" and missing:  # theirs takes the time without values as flat
        after_a_gap = np.convolve(np.isnan(x), np.ones(9))[:n] > 0
        assert not (differ & ~after_a_gap)[3:].any()
        assert ((ours == 2) | (ours < theirs))[differ].all()
    else:  # theirs passes a row that it cannot test, and gives 9 to one without a value
        assert (ours[differ] == 2).all()
        assert set(theirs[differ]) <= {1, 9}
        assert differ.mean() < 0.001 + 3 * missing
