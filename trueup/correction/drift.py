"""What a channel's calibrations show together: its drift, how far it was off, and when it is due.

Drift is variance that grows with a calibration's age, as that of a random walk does.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pandas as pd

from trueup.correction.averages import near
from trueup.correction.budget import coverage_factor
from trueup.correction.calibration import Calibration, Drift
from trueup.correction.readings import Readings
from trueup.correction.transform import reference_variance
from trueup.correction.units import agree, between
from trueup.errors import InputError

#: The most changes that a rate is estimated from. Each costs one more inversion of every reading.
MAX_PAIRS = 8
_HOUR = 3600.0


class AsFound(TypedDict, total=False):
    """How far a calibration had come to be off when the next one was made."""

    #: Its id. If the two cannot be compared, there is nothing else.
    previous: str
    #: Its value less the next one's where they differ most, and the size of that difference.
    error: float
    max_difference: float
    at_reading: float
    at_value: float
    #: The largest difference anywhere in range, in standard uncertainties of the two fits.
    in_uncertainties: float


def with_drift(calibration: Calibration, earlier: Sequence[Calibration]) -> Calibration:
    """`calibration` with its drift term, given its channel's calibrations in force.

    The rate is the one that was stated. If none was, it is learnt from the earlier calibrations,
    once there are two.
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


def _predecessors(own: Calibration, earlier: Sequence[Calibration]) -> tuple[Calibration, ...]:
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
        and bool(c.transform.inputs) == bool(own.transform.inputs)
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


def as_found(old: Calibration, new: Calibration) -> AsFound:
    """Compare `old` with `new`, over the range and in the units of `new`. Empty if that fails."""
    inward, outward = between(new.unit, old.unit), between(old.reference_unit, new.reference_unit)
    if inward is None or outward is None:
        return {}
    had, has = set(old.transform.inputs), set(new.transform.inputs)
    if (had or has) and not (had and had <= has and inward == (1.0, 0.0)):
        return {}  # several readings are neither converted nor made up
    readings = new.transform.across()
    z = {
        name: np.full(len(readings), np.mean(old.transform.ranges[name])) for name in old.covariates
    }
    theirs = Readings(inward[0] * readings.reading + inward[1], z | readings.z)
    before, v_before = old.transform.estimate(theirs)
    before, v_before = outward[0] * before + outward[1], outward[0] ** 2 * v_before
    after, v_after = new.transform.estimate(readings)
    with np.errstate(all="ignore"):
        difference = near(before - after, 0.0, old.fit.turn or new.fit.turn)
        apart = reference_variance(old.transform, theirs, new.transform, readings, outward[0])
        sizes = np.abs(difference) / np.sqrt(v_before + v_after + apart)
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


def recommended_interval(calibration: Calibration, tolerance: float) -> pd.Timedelta | None:
    """The age at which the systematic error may exceed `tolerance` (95%) somewhere in range.

    None where the drift is unknown or nil; zero where even a new calibration is not good enough.
    """
    if (drift := calibration.drift) is None:
        return None
    readings = calibration.transform.across()
    rate = drift.rate(calibration, readings)
    parts = [p for p in calibration.parts(readings, drift=False) if not p.random]
    fresh = sum(coverage_factor(p.dof, 0.95) ** 2 * p.variance for p in parts)
    with np.errstate(all="ignore"):
        ages = (tolerance**2 - fresh) / (coverage_factor(drift.dof, 0.95) ** 2 * rate)
    seconds = float(np.fmin.reduce(ages, initial=np.inf))
    return None if seconds > 100 * 365 * 24 * _HOUR else pd.Timedelta(seconds=int(max(seconds, 0)))


def _seconds(calibration: Calibration) -> float:
    assert calibration.date is not None
    return float(calibration.date.timestamp())
