"""Thresholds learnt from a channel's own record, which may itself hold faults.

The plain faults are set aside first (`screening.py`). Each threshold is then a rule on the bulk of
the rest, moved outwards where a long tail, such as that of storms, would give many false alarms.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trueup.correction.flags import SUSPECT
from trueup.errors import InputError
from trueup.quality import screening
from trueup.quality.run import Floats, Mask, Record, Times, excursions, rates, run, spikes
from trueup.quality.screening import FLAT, Runs
from trueup.quality.settings import QualityTests, microseconds

FEWEST_READINGS, FEWEST_CHANGES, FEWEST_VALUES = 200, 50, 5
#: The share of seemingly sound readings that a threshold may flag. Together: under 1%.
_SHARE = {
    "gross_range": 0.003,
    "spike": 0.0005,
    "rate_of_change": 0.0005,
    "flat_line": 0.001,
    "excursion": 0.003,
}
#: What a channel has done on so many separate occasions is taken to be its nature.
_OCCASIONS = 3
_UNITS = {"d": 86_400_000_000, "h": 3_600_000_000, "min": 60_000_000, "s": 1_000_000}


def suggest(time: ArrayLike, value: ArrayLike) -> QualityTests:
    """Tests for one channel, from its times (microseconds, in order) and values.

    Raises `InputError`, whose text is the reason, if the record is too short or too still.
    """
    given = Record(time, value)
    t, x = given.t[given.known], given.x[given.known]
    _require_enough(x)
    steps = np.diff(t)
    step, max_gap = float(np.median(steps)), _duration(3 * np.quantile(steps, 0.9))
    gap = microseconds(max_gap)
    for fault in (screening.codes, screening.displaced):
        keep = ~fault(x)
        t, x = t[keep], x[keep]
        _require_enough(x)
    flat_line, stuck = _flat_line(t, x, step, gap)
    sound = Record(t[~stuck], x[~stuck])
    _require_enough(sound.x)

    runs = Runs.of(sound.x)
    width = float(np.ptp(np.quantile(runs.value, [0.05, 0.95])))
    # A change that is small beside the channel's range, or is a few counts, is no gross fault.
    least = max(width / 2, 4 * runs.resolution)
    window = _duration(max(min((t[-1] - t[0]) / 5, 14 * _UNITS["d"], 5000 * step), 24 * step))
    per = _duration(step)
    tests: dict[str, Any] = {"max_gap": max_gap, "flat_line": flat_line}
    if min(np.mean(np.diff(runs.value) > 0), np.mean(np.diff(runs.value) < 0)) > 0.01:
        tests["gross_range"] = _gross_range(sound.x, runs, flat_line)  # a counter has no range
    # Distances are from the medians of the record as it is, which its faults pull.
    is_sound = sound.t.take(sound.t.searchsorted(given.time), mode="clip") == given.time
    for name, size, rest in (
        ("spike", spikes(sound, "differential", gap), {"method": "differential"}),
        ("rate_of_change", rates(sound, microseconds(per), gap), {"per": per}),
        ("excursion", excursions(given, microseconds(window))[is_sound], {"window": window}),
    ):
        size, share = size[~np.isnan(size)], _SHARE[name]
        if len(size) >= FEWEST_READINGS / 2:
            rule = max(2.5 * np.quantile(size, 0.95), least)
            limit = max(_past_the_tail(size, rule, share), np.quantile(size, 1 - 2 * share))
            tests[name] = {"suspect": _rounded_up(limit, limit)} | rest
    # These two flag a fault's sound neighbours too, so they do not suit a record full of faults.
    near = {name: tests[name] for name in ("spike", "rate_of_change") if name in tests}
    trial = QualityTests.model_validate(near | {"max_gap": max_gap})
    for name, flags in run(trial, time, value).items():
        if np.mean(flags[is_sound] >= SUSPECT) > 4 * _SHARE[name]:
            del tests[name]
    return QualityTests.model_validate(tests)


def _require_enough(x: Floats) -> None:
    if len(x) < FEWEST_READINGS:
        raise InputError(f"it has {len(x)} usable readings, and {FEWEST_READINGS} are needed")
    runs = Runs.of(x)
    if len(runs.value) == 1:
        raise InputError(f"its value is always {x[0]:g}")
    if len(runs.steps) < FEWEST_CHANGES:
        raise InputError(f"its value has {len(runs.steps)} changes; {FEWEST_CHANGES} are needed")
    if (values := len(np.unique(runs.value))) < FEWEST_VALUES:
        raise InputError(f"it takes only {values} different values, as a switch or a code does")


def _past_the_tail(size: Floats, rule: float, share: float) -> float:
    """`rule`, raised until only `share` is beyond it, but no higher than the record often goes."""
    beyond = np.flatnonzero(size > rule)
    occasions = np.flatnonzero(np.diff(beyond, prepend=-np.inf) > min(len(size) / 200, 100))
    if len(occasions) < _OCCASIONS:
        return float(rule)
    peaks = np.sort(np.maximum.reduceat(size[beyond], occasions))
    often = 2 * peaks[-_OCCASIONS] - rule
    return float(max(rule, min(np.quantile(size, 1 - share, method="higher"), often)))


def _gross_range(x: Floats, runs: Runs, flat_line: dict[str, Any]) -> dict[str, list[float]]:
    suspect, fail = [], []
    for sign, rest in ((-1, "floor"), (1, "ceiling")):
        # Counted by runs as well as by readings, so that long rests do not hide the range.
        far, centre, edge = np.quantile(sign * runs.value, [0.05, 0.5, 0.95])
        margin = max(edge - centre, (edge - far) / 3, 3 * runs.resolution)
        rule = max(edge, np.quantile(sign * x, 0.95)) + margin
        if rest in flat_line:
            rule = max(rule, sign * flat_line[rest] + margin)
        limit = _past_the_tail(sign * x, rule, _SHARE["gross_range"])
        impossible = max(limit, np.max(sign * x)) + 2 * max(limit - far, margin)
        suspect.append(sign * _rounded_up(limit, margin) + 0.0)
        fail.append(sign * _rounded_up(impossible, limit - far) + 0.0)
    return {"suspect": suspect, "fail": fail}


def _flat_line(t: Times, x: Floats, step: float, gap: int) -> tuple[dict[str, Any], Mask]:
    """The test's settings, and the readings that seem stuck."""
    runs = Runs.of(x)
    steps = np.diff(t, append=t[-1])
    starts = np.cumsum(runs.length) - runs.length
    lasts = np.add.reduceat(np.where(steps > gap, step, steps), starts)
    rests = {}
    for sign, name in ((1, "floor"), (-1, "ceiling")):
        level = screening.resting_level(Runs(sign * runs.value, runs.length))
        if level is not None:
            level = _rounded_up(level + runs.resolution / 4, runs.resolution)
            rests[name] = sign * level, sign * runs.value <= level
    resting = np.any([np.zeros(len(lasts), bool), *(at for _, at in rests.values())], axis=0)
    if resting.all():
        raise InputError("it only goes to and fro between two levels")
    calm = np.sort(np.r_[np.zeros(_OCCASIONS), lasts[~resting & ~screening.stuck(runs)]])[::-1]
    rare = np.searchsorted(np.cumsum(calm), _SHARE["flat_line"] * lasts.sum())
    longest = min(1.5 * calm[min(rare, len(calm) - 1)], 3 * calm[_OCCASIONS - 1])
    longest = max(longest, 2 * FLAT * step)
    test = {"suspect": _duration(longest), "whole": True}
    test |= {name: level for name, (level, at) in rests.items() if any(lasts[at] > longest / 2)}
    return test, np.repeat(~resting & (lasts > longest), runs.length)


def _rounded_up(number: float, scale: float) -> float:
    """`number` rounded up, to the second significant digit of `scale`."""
    digits = 1 - math.floor(math.log10(scale))
    return round(math.ceil(number * 10.0**digits) / 10.0**digits, digits)


def _duration(length: float) -> str:
    """At least so many microseconds, in a unit of which it is a whole number or several."""
    for unit, size in _UNITS.items():
        if length >= 3 * size or length % size == 0:
            return f"{math.ceil(length / size)}{unit}"
    return f"{math.ceil(length / 1000) / 1000:g}s"
