"""Many straight-line calibrations applied at once, with no loop over channels.

For a line, the value and every variance term are at most quadratic in the reading, so a few
numbers describe a calibration. This gives the same results as each calibration would, to
rounding, for the rows that need nothing special. The caller corrects the other rows.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction.budget import coverage_factor
from trueup.correction.curve import MAX_G
from trueup.correction.flags import Reason, mark
from trueup.correction.readings import Readings, Results, microseconds
from trueup.correction.transform import Dated, Transform
from trueup.correction.trust import VALUE, with_rounding
from trueup.models.model import Array

# With u = reading − y0: the value is x0 + gain·u, the calibration's variance is least +
# bend·(u − at)², and the drift rate is r0 + r1·u + r2·u². `doubt` is the slope's relative
# variance, [low, high] the u not flagged, and `since` and `end` are microseconds.
# The ledger keeps these numbers, so their order and meaning are part of the store's format.
FIELDS = (
    *("y0", "x0", "gain", "least", "bend", "at", "random", "dof", "doubt", "low", "high", "end"),
    *("r0", "r1", "r2", "since", "drift_dof"),
)
_CHUNK = 16_384


def describe(
    history: Sequence[Dated],
    since: pd.Timestamp | None,
    stated: tuple[float, float, float] | None,
    valid_to: pd.Timestamp | None,
) -> list[float] | None:
    """The `FIELDS` of the last calibration in `history`; None if it is more than a plain line.

    Its drift counts from `since`, if it has any. The rate is `stated`, or else learnt from the
    calibrations before it.
    """
    transform, drift = history[-1].transform, since is not None
    fit, scatter, inverse = transform.fit, transform.fit.scatter, transform.inverse
    even = scatter.even and scatter.averaged == 1
    one_term = scatter.dof == fit.root_dof and (scatter.pooled or scatter.dof == np.inf)
    straight = all(each.transform.straight and not each.transform.traced for each in history)
    if not (even and one_term and straight) or fit.terms or fit.sensitivity:
        return None
    if drift and stated and stated[1]:
        return None
    low, high = transform.ranges["x"]
    rounding = 1e-9 * (high - low) + 1e-14 * abs(high)
    ends = np.array([low - rounding, (low + high) / 2, high + rounding])
    readings = ends if inverse else fit.model.value(ends, fit.beta, {})
    y0 = float(readings[1])
    forms = [_form(each.transform, y0) for each in history]
    x0, gain, l0, l1 = forms[-1]
    low, high = sorted((readings[0] - y0, readings[2] - y0))
    for name, declared in (transform.trust_range or {}).items():
        trusted = np.array(with_rounding(declared))
        start, end = sorted((trusted - x0) / gain if name == VALUE else trusted - y0)
        if start > high or end < low:
            return None  # the readings between the two ranges are in neither
        low, high = min(low, start), max(high, end)
    bend = float(l1 @ l1)
    at = -float(l0 @ l1) / bend if bend else 0.0
    carried = 1.0 if inverse and scatter.lumped else gain**2
    random = scatter.sds[0] ** 2 * carried + scatter.unexplained * (1.0 if inverse else gain**2)
    pull = (fit.pull or 0.0) * random
    least = float(np.sum((l0 + l1 * at) ** 2)) + pull

    rate = np.array([stated[0] ** 2 / stated[2] if drift and stated else 0.0, 0.0, 0.0])
    for (a, first), (b, second) in pairwise(zip(forms, history, strict=True)):
        change = _square(np.array([b[0] - a[0]]), np.array([b[1] - a[1]]))
        seconds = second.date.timestamp() - first.date.timestamp()
        rate += (change - _square(*a[2:]) - _square(*b[2:])) / seconds / (len(history) - 1)
    return [
        *(y0, x0, gain, least, bend, at, random - pull, fit.root_dof),
        0.0 if inverse else bend / gain**2,
        *(low, high),
        np.inf if valid_to is None else microseconds(valid_to),
        *rate,
        *((microseconds(since), len(history) - 1.0 or np.inf) if drift else (0.0, np.inf)),
    ]


class LineTable:
    """The `FIELDS` of a list of calibrations; `usable` says which of them have any."""

    def __init__(self, described: Sequence[Sequence[float] | None]):
        self.usable = np.array([each is not None for each in described], bool)
        unusable = [np.nan] * len(FIELDS)
        table = np.array([unusable if each is None else each for each in described], float).reshape(
            -1, len(FIELDS)
        )
        self._fields = dict(zip(FIELDS, table.T.copy(), strict=True))

    def correct(
        self, which: NDArray[np.intp], readings: Readings, level: float, out: Results
    ) -> NDArray[np.bool_]:
        """Fill `out`, where row i takes calibration `which[i]`. Returns the rows that are done."""
        assert readings.time is not None
        if not self.usable.any():
            return np.zeros(len(which), bool)
        fields, done = dict(self._fields), np.empty(len(which), bool)
        fields["t"] = coverage_factor(np.where(self.usable, fields["dof"], np.inf), level)
        drifts = any(np.nan_to_num(fields[name]).any() for name in ("r0", "r1", "r2"))
        expires = bool(np.isfinite(fields["end"]).any())
        with np.errstate(all="ignore"):
            for start in range(0, len(which), _CHUNK):
                rows = slice(start, start + _CHUNK)
                own, time = which[rows], readings.time[rows]

                def field(name: str, own: NDArray[np.intp] = own) -> Array:
                    return fields[name].take(own, mode="clip")

                value, variance, random, systematic, dof, lower, upper = out.numbers[:, rows]
                u = readings.reading[rows] - field("y0")
                np.add(field("x0"), field("gain") * u, out=value)
                np.add(field("least"), field("bend") * np.square(u - field("at")), out=systematic)
                random[:], dof[:], t = field("random"), field("dof"), field("t")
                np.add(random, systematic, out=variance)
                if drifts:
                    rate = np.maximum(field("r0") + u * (field("r1") + u * field("r2")), 0.0)
                    drift = rate * (np.abs(time - field("since")) / 1e6)
                    if len(some := np.flatnonzero(drift > 0)):
                        fitted, added = variance[some], drift[some]
                        spread = fitted**2 / dof[some] + added**2 / field("drift_dof", own[some])
                        dof[some] = joined = (fitted + added) ** 2 / spread
                        t[some] = coverage_factor(
                            np.nan_to_num(joined, nan=1, posinf=np.inf), level
                        )
                        systematic += drift
                        np.add(random, systematic, out=variance)
                half = t * np.sqrt(variance)
                np.subtract(value, half, out=lower)
                np.add(value, half, out=upper)
                reasons = mark((u < field("low")) | (u > field("high")), Reason.EXTRAPOLATED)
                if expires:
                    reasons |= mark(time >= field("end"), Reason.EXPIRED)
                out.reasons[rows] = reasons
                done[rows] = np.isfinite(half) & (own >= 0) & (t * t * field("doubt") <= MAX_G)
        for special in (readings.n_readings, readings.u_reading, readings.weight):
            if special is not None:
                done &= np.isnan(special)
        return done


def _form(transform: Transform, y0: float) -> tuple[float, float, Array, Array]:
    """(x0, gain, l0, l1): at reading y0 + u the value is x0 + gain·u, with loadings l0 + l1·u."""
    fit, middle = transform.fit, np.array([np.mean(transform.ranges["x"])])
    slope = float(fit.model.slope(middle, fit.beta, {})[0])
    tilt = fit.model.slope_gradient(middle, fit.beta, {})[0] @ fit.root
    if transform.inverse:
        x = np.array([y0])
        return float(fit.model.value(x, fit.beta, {})[0]), slope, fit.loadings(x, {})[0], tilt
    x = middle + (y0 - fit.model.value(middle, fit.beta, {})) / slope
    return float(x[0]), 1 / slope, fit.loadings(x, {})[0] / slope, tilt / slope**2


def _square(a: Array, b: Array) -> Array:
    """The coefficients of |a + b·u|²."""
    return np.array([a @ a, 2 * a @ b, b @ b])
