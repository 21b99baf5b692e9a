"""Receipt times: they follow the server's clock, and no two are equal.

Readings without times of their own are told apart by nothing else.
"""

from array import array
from collections import defaultdict

_MINUTE, _MINUTES_A_DAY = 60_000_000, 1440
#: Times keep their order while the clock is behind by less. Past that, it has been put right.
_SMALL_STEP = 2 * _MINUTE


class ReceiptTimes:
    """Gives out microseconds since 1970, each only once, whatever the clock does."""

    def __init__(self) -> None:
        self._next = 0
        #: By day and minute, the microseconds of that minute that are used up: 2 MB a year.
        self._used: dict[int, array[int]] = defaultdict(lambda: array("i", [0]) * _MINUTES_A_DAY)

    def take(self, arrived: float, count: int) -> range:
        """So many times in a row, from `arrived`, in seconds, or as soon after as they are free."""
        first = int(arrived * 1e6)
        if first < self._next < first + _SMALL_STEP:
            first = self._next
        minute, offset = divmod(first, _MINUTE)
        while True:
            used, place = self._used[minute // _MINUTES_A_DAY], minute % _MINUTES_A_DAY
            if (end := max(offset, used[place]) + count) <= _MINUTE:
                break
            minute, offset = minute + 1, 0
        used[place], self._next = end, minute * _MINUTE + end
        return range(self._next - count, self._next)
