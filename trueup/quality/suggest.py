"""Thresholds learnt from a channel's own record, which may itself hold faults."""

import numpy as np
from numpy.typing import ArrayLike

from trueup.errors import InputError
from trueup.quality.run import Record
from trueup.quality.settings import QualityTests


def suggest(time: ArrayLike, value: ArrayLike) -> QualityTests:
    """Tests for one channel. Raises `InputError`, with the reason, if its record cannot tell."""
    record = Record(time, value)
    x = record.x[record.known]
    if len(x) < 200 or np.ptp(np.quantile(x, [0.05, 0.95])) == 0:
        raise InputError("it has too few different values")
    low, high = np.quantile(x, [0.05, 0.95]).tolist()
    ends = [low - (high - low) / 2, high + (high - low) / 2]
    return QualityTests.model_validate({"gross_range": {"suspect": ends}})
