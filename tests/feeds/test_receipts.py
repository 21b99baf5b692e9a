"""Receipt times under a server's clock that jumps."""

import numpy as np
import pytest

from trueup.feeds.receipts import ReceiptTimes

NOW = 1.8e9


@pytest.mark.parametrize("jump", [600, 86_400, 2.3e9, -NOW])
def test_times_follow_the_clock_again_once_it_is_put_right(jump):
    times = ReceiptTimes()
    for arrived in (NOW, NOW + jump, NOW + 5):
        assert times.take(arrived, 3)[0] == arrived * 1e6


def test_no_time_is_given_twice_nor_minutes_late_however_the_clock_jumps():
    random, times, given = np.random.default_rng(0), ReceiptTimes(), []
    for arrived in NOW + random.choice([0, 1, 59.999999, 300, 301, 3600, 2.3e9], 2000):
        given += (own := times.take(arrived, int(random.integers(1, 50))))
        assert 0 <= own[0] - int(arrived * 1e6) < 180e6
    assert len(set(given)) == len(given)
