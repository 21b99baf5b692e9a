"""Whether the reading depends on the direction from which the reference came."""

import numpy as np

from trueup.diagnostics.finding import Extension, Finding, strongest
from trueup.diagnostics.residuals import Residuals
from trueup.models.model import Array


def hysteresis(residuals: Residuals) -> Finding | str:
    """F tests against a constant gap between the ways up and down, and a closed loop."""
    residuals = residuals.in_sequence()
    points = residuals.points
    reference = points.y if points.inverse else points.x
    way = _directions(residuals, reference)
    if way is None:
        return "the reference does not sweep both up and down"
    t = 2 * (reference - reference.min()) / np.ptp(reference) - 1
    tests, gaps, columns = [], [], [way / 2, way * (1 - t**2) / 2]
    for column in columns:
        v, whole = residuals.remainder(column), column / residuals.sd
        if v @ v > 1e-6 * (whole @ whole):
            gaps.append(float(v @ residuals.w / (v @ v)))
            rss = residuals.rss - gaps[-1] ** 2 * float(v @ v)
            tests.append(Extension.of(residuals, rss, residuals.dof - 1))
    if not tests:
        return "the direction cannot be told apart from the model's own terms"
    best, p = strongest(tests)
    # In the inverse direction a reading that is too high leaves a negative residual.
    gap = gaps[best] * (-1 / float(np.median(residuals.slope)) if points.inverse else 1)
    return Finding(
        p,
        {"rising_minus_falling": gap},
        material=tests[best].effect > 0.15,
        gain=tests[best].gain,
        advice=lambda: (
            f"Readings are {abs(gap):.3g} {'higher' if gap > 0 else 'lower'} when the reference "
            f"rises than when it falls (p = {p:.2g}): hysteresis, lag or drift. Let each level "
            "settle for longer, or calibrate in the direction in which the instrument is used."
        ),
        without=lambda: residuals.with_columns(*columns),
    )


def _directions(residuals: Residuals, reference: Array) -> Array | None:
    """+1 where the reference last rose and −1 where it last fell; None unless it sweeps."""
    steps = np.diff(reference)
    moves = steps[steps != 0]
    ways = np.sign(moves)
    turns = np.count_nonzero(np.diff(ways))
    if not 0 < turns <= len(moves) / 2:
        return None
    if turns > max(len(moves) / 20, 1):
        # Where the reference's own noise can set the direction, it would pass for hysteresis.
        gain = 1.0 if residuals.points.inverse else np.abs(residuals.slope).mean()
        if np.sort(np.abs(moves))[len(moves) // 10] * gain < 1.5 * residuals.noise:
            return None
    way = ways[np.maximum(np.cumsum(np.concatenate([[0], steps != 0])) - 1, 0)]
    # Jumping back to the start for another sweep up is no sweep down.
    spans = [np.ptp(reference[way == side]) for side in (1, -1)]
    return way if min(spans) > np.ptp(reference) / 5 else None
