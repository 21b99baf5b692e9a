"""Drift: variance that grows with a calibration's age, as a random walk's does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from trueup.correction.readings import Readings
from trueup.correction.student import coverage_factor
from trueup.correction.units import agree, between
from trueup.errors import InputError
from trueup.models.model import Array
from trueup.models.plane import Plane

if TYPE_CHECKING:
    from trueup.correction.calibration import Calibration

#: The most changes that a rate is estimated from. Each costs one more inversion of every reading.
MAX_PAIRS = 8
_HOUR = 3600.0


@dataclass(frozen=True, eq=False)
class Drift:
    """Fixed when its calibration is published, from the past alone."""

    #: The time from which age counts: the middle of the campaign.
    since: pd.Timestamp
    #: The channel's earlier functions, oldest first; none where the rate was stated.
    earlier: tuple["Calibration", ...] = ()

    @property
    def dof(self) -> float:
        return float(len(self.earlier)) or np.inf

    def age(self, readings: Readings) -> Array:
        """Seconds since the campaign; negative before it. A reading with no time is taken now."""
        if readings.time is None:
            return np.full(len(readings), (pd.Timestamp.now("UTC") - self.since).total_seconds())
        return readings.time / 1e6 - self.since.timestamp()

    def rate(self, own: "Calibration", readings: Readings) -> Array:
        """The variance gained each second, at each reading's own inputs."""
        if own.stated_drift is not None:
            constant, relative, seconds = own.stated_drift
            return (
                constant + relative * np.abs(own.corrector.estimate(readings)[0])
            ) ** 2 / seconds
        # Stored variances rest on the pairs that have strict roots.
        history = [*self.earlier, own]
        rate = observed_rate(history, readings, strict=True)
        if (unknown := np.isnan(rate)).any():  # no two neighbours reach these readings
            rate[unknown] = np.fmax.reduce(
                observed_rate(history, across(own), strict=True), initial=0
            )
        return rate


def observed_rate(
    calibrations: Sequence["Calibration"], readings: Readings, strict: bool = False
) -> Array:
    """max(0, mean((Δ² − v1 − v2) / Δt)) over successive pairs; NaN where no pair has values."""
    total, count = np.zeros(len(readings)), np.zeros(len(readings))
    states = ((c.corrector.estimate(readings, strict), _seconds(c)) for c in calibrations)
    with np.errstate(all="ignore"):
        for ((a, va), ta), ((b, vb), tb) in pairwise(states):
            change = ((b - a) ** 2 - va - vb) / (tb - ta)
            known = np.isfinite(change)
            np.add(total, change, out=total, where=known)
            count += known
        return np.maximum(total / count, 0.0)


def with_drift(calibration: "Calibration", earlier: Sequence["Calibration"]) -> "Calibration":
    """`calibration` with its drift term, given its channel's calibrations in force.

    The rate is the stated one; else, from the third calibration on, what the earlier ones show.
    """
    since, stated = calibration.date, calibration.stated_drift
    if stated is not None and since is None and any(stated[:2]):
        raise InputError(
            "A drift rate needs the calibration's date, and the campaign has no timestamps. "
            "Give --valid-from."
        )
    if since is None or calibration.parents:
        return calibration
    if stated is not None:
        return replace(calibration, drift=Drift(since))
    if len(chain := _predecessors(calibration, earlier)) >= 2:
        return replace(calibration, drift=Drift(since, chain))
    brought = calibration.drift  # from the store in which it was first published
    return calibration if brought and brought.since == since else replace(calibration, drift=None)


def _predecessors(
    own: "Calibration", earlier: Sequence["Calibration"]
) -> tuple["Calibration", ...]:
    """Going back from `own`, the calibrations whose changes say something about drift."""
    usable = {  # of two on one date the later publication counts
        c.date: c
        for c in earlier
        if c.date is not None
        and not c.parents
        and _seconds(c) < _seconds(own)
        and agree(c.unit, own.unit)
        and agree(c.reference_unit, own.reference_unit)
        and set(c.covariates) <= set(own.covariates)
        and type(c) is type(own)
    }
    candidates = sorted(usable.values(), key=_seconds)
    gaps = np.diff([_seconds(c) for c in (*candidates, own)])
    # A calibration soon done again is a repair, and dividing by its Δt would swamp the rest.
    least = max(_HOUR, float(np.median(gaps)) / 10) if len(gaps) else _HOUR
    chain = [own]
    for c in reversed(candidates):
        later = chain[-1]
        # Campaigns that share rows agree for that reason alone.
        overlap = c.period and later.period and c.period[1] > later.period[0]
        if not overlap and _seconds(later) - _seconds(c) >= least and len(chain) <= MAX_PAIRS:
            chain.append(c)
    return tuple(c.bare() for c in reversed(chain[1:]))


def across(calibration: "Calibration", points: int = 21) -> Readings:
    """Readings that span a calibration's range, with any other inputs at mid-range."""
    fit, ranges = calibration.fit, calibration.ranges
    several = _several(calibration)  # its readings rise and fall together
    z = {
        name: np.linspace(*ranges[name], points)
        if several
        else np.full(points, np.mean(ranges[name]))
        for name in calibration.covariates
    }
    x = np.linspace(*ranges["x"], points)
    return Readings(x if calibration.direction == "inverse" else fit.model.value(x, fit.beta, z), z)


def as_found(old: "Calibration", new: "Calibration") -> dict[str, Any]:
    """How far `old` had come to be off, in `new`'s range and units; empty if that is unknown."""
    inward, outward = between(new.unit, old.unit), between(old.reference_unit, new.reference_unit)
    if inward is None or outward is None:
        return {}
    if _several(old) or _several(new):
        same_inputs = _several(old) == _several(new) and {*old.covariates} <= {*new.covariates}
        if not same_inputs or inward != (1.0, 0.0):
            return {}
    readings = across(new)
    z = {name: np.full(len(readings), np.mean(old.ranges[name])) for name in old.covariates}
    theirs = Readings(inward[0] * readings.reading + inward[1], z | readings.z)
    before, v_before = old.corrector.estimate(theirs)
    before, v_before = outward[0] * before + outward[1], outward[0] ** 2 * v_before
    after, v_after = new.corrector.estimate(readings)
    with np.errstate(all="ignore"):
        difference = before - after
        sizes = np.abs(difference) / np.sqrt(v_before + v_after)
    if not np.isfinite(difference).any():
        return {}
    worst = int(np.nanargmax(np.abs(difference)))
    return {
        "previous": old.id,
        "max_difference": float(abs(difference[worst])),
        "error": float(difference[worst]),
        "at_reading": float(readings.reading[worst]),
        "at_value": float(after[worst]),
        "in_uncertainties": float(min(np.fmax.reduce(sizes, initial=0.0), 1e300)),
    }


def recommended_interval(calibration: "Calibration", tolerance: float) -> pd.Timedelta | None:
    """The age at which the systematic error may exceed `tolerance` (95%) somewhere in range.

    None where the drift is unknown or nil; zero where even a new calibration is not good enough.
    """
    if (drift := calibration.drift) is None:
        return None
    readings = across(calibration)
    rate = drift.rate(calibration, readings)
    parts = [p for p in calibration.corrector.terms(readings) if not p.random]
    fresh = sum(coverage_factor(p.dof, 0.95) ** 2 * p.variance for p in parts)
    with np.errstate(all="ignore"):
        ages = (tolerance**2 - fresh) / (coverage_factor(drift.dof, 0.95) ** 2 * rate)
    seconds = float(np.fmin.reduce(ages, initial=np.inf))
    return None if seconds > 100 * 365 * 24 * _HOUR else pd.Timedelta(seconds=int(max(seconds, 0)))


def _several(calibration: "Calibration") -> bool:
    """Whether its covariates are its readings."""
    return isinstance(calibration.fit.model, Plane)


def _seconds(calibration: "Calibration") -> float:
    assert calibration.date is not None
    return float(calibration.date.timestamp())
