"""The tests that look for a defect in a fit's residuals, run so that one defect draws one warning.

A bend also looks like autocorrelation, and growing scatter looks like outliers. So `examine`
reports the significant defect that explains most, allows for it, and runs the other tests again.
Each test returns a `Finding`, or the reason why it cannot be made.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from trueup.diagnostics.residuals import Residuals, labels, timed
from trueup.models.model import Array

#: The most rows that a report or a warning lists.
LISTED = 20
#: Each test's level. The six tests and a method's own then warn on under a tenth of sound fits.
ALPHA = 0.008
#: Allowing for a defect leaves traces of it, so a further one needs stronger evidence.
_FURTHER = 0.1

#: The highest power of x that the test of lack of fit tries.
_MAX_DEGREE = 19
#: The chance that a campaign with one outlier has a sound point named beside it.
_NAMING = 0.005
#: Candidate ratios of the scatter at one end of the range to that at the other.
_RATIOS = np.geomspace(1.1, 100, 24)[:, None]
#: The ratio is estimated from at most about this many points.
_SAMPLE = 20_000
_DAY = 86_400


class Check(TypedDict, total=False):
    """One test's report: `warned`, with its figures or with the reason why it was `skipped`."""

    warned: bool
    skipped: str
    p_value: float
    #: The defects that were found first.
    allowing_for: list[str]
    # lack_of_fit
    against: str
    misfit_in_sd: float
    pure_error_p_value: float
    # outliers
    largest_t: float
    count: int
    rows: list[int]
    # unequal_scatter
    high_over_low: float
    # autocorrelation
    lag_1: float
    durbin_watson: float
    effective_points: float
    order: str
    # series_effects, which also has a `count`
    by: str
    effect_in_sd: float
    # hysteresis
    rising_minus_falling: float
    # monotonic: the x at which the curve changes direction
    turns: list[float]


@dataclass(frozen=True)
class Finding:
    """The outcome of one test."""

    p_value: float
    figures: Check
    #: The defect is large enough to matter; in a big campaign any trifle is significant.
    material: bool
    #: Twice the log-likelihood gained by allowing for the defect, less the parameters that takes.
    gain: float
    #: The warning, and the residuals with the defect allowed for. They are worked out on demand.
    advice: Callable[[], str]
    without: Callable[[], Residuals]


@dataclass(frozen=True)
class Extension:
    """The F test of a model against itself with further terms."""

    p_value: float
    gain: float
    #: The root mean square of what the terms explain, in residual standard deviations.
    effect: float

    @classmethod
    def of(cls, residuals: Residuals, rss: float, dof: int) -> "Extension":
        """`rss` and `dof` are those of the extended model."""
        added, rss = residuals.dof - dof, max(rss, 1e-15 * residuals.rss)
        f = max(residuals.rss - rss, 0.0) / added / (rss / dof)
        gain = residuals.dof * np.log(residuals.rss / residuals.dof / (rss / dof)) - added
        effect = np.sqrt(max(f - 1, 0.0) * added / len(residuals))
        return cls(float(special.fdtrc(added, dof, f)), float(gain), float(effect))


def _strongest(tests: Sequence[Extension]) -> tuple[int, float]:
    """Which of several tests of one defect says most, and their joint p-value (Bonferroni)."""
    best = min(range(len(tests)), key=lambda i: (tests[i].p_value, -tests[i].gain))
    return best, min(tests[best].p_value * len(tests), 1.0)


def _ratio_tails(value: float, trace: float, trace_2: float, dof: int) -> tuple[float, float]:
    """The chances that w'Aw / w'w is below and above `value`, for A with eigenvalues in [0, 1].

    The law is the beta with the ratio's exact mean and variance, as Durbin and Watson proposed.
    `trace` and `trace_2` are those of MA and (MA)², where M projects on to the residuals.
    """
    mean = trace / dof
    variance = 2 * (dof * trace_2 - trace**2) / (dof**2 * (dof + 2))
    if not 1e-14 < variance < mean * (1 - mean):
        return 1.0, 1.0
    k, value = mean * (1 - mean) / variance - 1, min(max(value, 0.0), 1.0)
    a, b = mean * k, (1 - mean) * k
    return float(special.betainc(a, b, value)), float(special.betainc(b, a, 1 - value))


def examine(
    residuals: Residuals, skip: Mapping[str, str], told: Collection[str] = (), alpha: float = ALPHA
) -> tuple[dict[str, Check], list[str]]:
    """Each test's report, and the warnings.

    skip: tests to leave out, each with the reason.
    told: defects of which the method has warned already.
    """
    report = {name: _skipped(skip.get(name) or _untestable(residuals)) for name in TESTS}
    waiting = [name for name in TESTS if name not in skip]
    found: list[str] = []
    ordered = [name for name in ("autocorrelation", "hysteresis") if name in waiting]
    by_row = residuals.by_row
    warnings = []
    while waiting and not _untestable(residuals):
        suspects = {}
        for name in waiting:
            finding = TESTS[name](residuals)
            if isinstance(finding, str):
                report[name] = _skipped(finding)
                continue
            report[name] = {"warned": False, "p_value": finding.p_value, **finding.figures}
            if found:
                report[name]["allowing_for"] = list(found)
            if finding.material and finding.p_value < alpha * (_FURTHER if found else 1):
                suspects[name] = finding
        if not suspects:
            break
        name = max(suspects, key=lambda name: suspects[name].gain)
        report[name]["warned"] = True
        if name not in told:
            warnings.append(suspects[name].advice())
        found.append(name)
        waiting.remove(name)
        residuals = suspects[name].without()
    # Rows may have been sorted or shuffled, so their order can show a defect but not rule it out.
    for name in ordered:
        if by_row and name not in found:
            report[name] = _skipped("no timestamps order the points, and row order shows nothing")
    return report, warnings


def _skipped(why: str) -> Check:
    return {"warned": False, "skipped": why}


def _untestable(residuals: Residuals) -> str:
    if residuals.dof < 3:
        return "too few points beyond the model's parameters"
    return "the points lie exactly on the curve" if residuals.exact else ""


def lack_of_fit(residuals: Residuals) -> Finding | str:
    """F tests against one and three further powers of x, and against the replicates' scatter."""
    columns, drops = _further_powers(residuals, min(4, residuals.dof - 2))
    counts = [k for k in (1, 3) if k <= len(columns) and (k == 1 or residuals.dof >= 8)]
    rss, dof = residuals.rss, residuals.dof
    tests = [Extension.of(residuals, rss - sum(drops[:k]), dof - k) for k in counts]
    pure = _pure_error(residuals)
    if pure is not None:
        tests.append(Extension.of(residuals, pure.rss, pure.dof))
    if not tests:
        return "too few distinct levels beyond the model's parameters"
    best, p = _strongest(tests)
    smooth, effect = best < len(counts), tests[best].effect
    figures: Check = {"against": "curve" if smooth else "replicates", "misfit_in_sd": effect}
    if pure is not None:
        figures["pure_error_p_value"] = tests[-1].p_value

    def without() -> Residuals:
        if smooth or pure is None:
            return residuals.with_columns(*columns)
        return replace(residuals, e=pure.w * pure.sd, spent=dof - pure.dof)

    return Finding(
        p,
        figures,
        material=effect > 0.15,
        gain=max(test.gain for test in tests),
        advice=lambda: (
            f"The model does not follow the points: it misses by {effect:.2g} times their scatter "
            f"(p = {p:.2g}). Choose another with --model, such as a higher poly:N or auto, or "
            "narrow the range." + ("" if smooth else " Check each level's reference value too.")
        ),
        without=without,
    )


def _further_powers(residuals: Residuals, count: int) -> tuple[list[Array], list[float]]:
    """The lowest polynomials that the model lacks, and what each takes off the sum of squares."""
    x = residuals.points.x
    t = 2 * (x - x.min()) / (np.ptp(x) or 1.0) - 1
    columns: list[Array] = []
    units: list[Array] = []
    degree = min(residuals.design.shape[1] + count + 1, _MAX_DEGREE)
    for column in chebyshev.chebvander(t, max(degree, 0)).T:
        if len(columns) >= count:
            break
        v = residuals.remainder(column)
        for unit in units:
            v -= unit * (unit @ v)
        whole = column / residuals.sd
        if v @ v > 1e-10 * (whole @ whole):
            columns.append(column)
            units.append(v / np.sqrt(v @ v))
    return columns, [float(unit @ residuals.w) ** 2 for unit in units]


def _pure_error(residuals: Residuals) -> Residuals | None:
    """The residuals about each level's own mean, where there are replicates to give them."""
    if residuals.groups is not None or residuals.rho or residuals.points.inverse:
        return None
    levels = labels(residuals.points.x)
    if len(residuals) - levels.max() - 1 < 3:
        return None
    pure = replace(residuals, groups=levels)
    # Repeats that agree to the last digit show the display's resolution, not the scatter.
    return pure if 3 <= pure.dof < residuals.dof and not pure.exact else None


def outliers(residuals: Residuals) -> Finding | str:
    """Externally studentised residuals, with Bonferroni's allowance for the number of points.

    Outliers hide each other, so the worst few are set aside in turn (Rosner's generalised test).
    """
    n, dof, w = len(residuals), residuals.dof, residuals.w
    free = 1 - residuals.leverage
    scores = np.where(free > 1e-8, w**2 / free, 0.0)
    steps = min(max(dof // 4, 1), 10)
    worst = np.argpartition(-scores, steps - 1)[:steps]
    # Deleting a point is one step of elimination on these rows' block of I − H.
    block = -residuals.basis[worst] @ residuals.basis[worst].T
    np.fill_diagonal(block, free[worst])
    left, rss = w[worst], residuals.rss
    order, sums, ts = [], [], []
    for step in range(steps):
        drops = np.where(block.diagonal() > 1e-8, left**2 / block.diagonal(), 0.0)
        i = int(drops.argmax())
        if drops[i] == 0 or (step and not 1e-12 * residuals.rss < rss - drops[i]):
            break
        rss = max(rss - drops[i], 1e-15 * residuals.rss)
        order.append(worst[i])
        sums.append(rss)
        ts.append(np.sqrt(drops[i] / rss * (dof - step - 1)))
        share = block[i] / block[i, i]
        left, block = left - share * left[i], block - np.outer(share, block[i])
    if not ts:
        return "no point can be checked against the others"
    removed = np.arange(1, len(ts) + 1)
    each = 2 * n * special.stdtr(dof - removed, -np.array(ts))
    if steps > 1:  # most of the level goes to the first step
        each /= np.where(removed == 1, 0.8, 0.2 / (steps - 1))
    p = min(float(each.min()), 1.0)
    count = int(removed[each <= max(p, _NAMING)].max(initial=1))
    variance = sums[count - 1] / (dof - count)
    far = scores > variance * special.stdtrit(dof - count, _NAMING / (2 * n)) ** 2
    if count < steps or steps < 10:  # the steps found them all, and they allow for each other
        far[:] = False
    far[order[:count]] = True
    found = np.flatnonzero(far)
    rows = np.sort(residuals.points.row[found[np.argsort(-scores[found])[:LISTED]]]).tolist()
    if len(found) > count:
        variance = max(residuals.rss - scores[found].sum(), 1e-15 * residuals.rss) / dof
    largest = float(max(ts[:count]))

    def advice() -> str:
        named = ",".join(map(str, rows))
        which = f"Row {named} lies" if len(found) == 1 else f"Rows {named} lie up to"
        if len(found) > LISTED:
            which = f"{len(found)} rows (the worst: {named}) lie up to"
        return (
            f"{which} {largest:.3g} standard deviations from the curve (p = {p:.2g}). Nothing was "
            f"dropped. Check the record; if it is a mistake, refit with --exclude {named}."
        )

    significant = rows if p < 2 * _NAMING else []
    return Finding(
        p,
        {"largest_t": largest, "count": len(found) if significant else 0, "rows": significant},
        material=True,
        gain=dof * np.log(residuals.rss / dof / variance) - 2 * len(found) * np.log(n / len(found)),
        advice=advice,
        without=lambda: residuals.take(~far),
    )


def unequal_scatter(residuals: Residuals) -> Finding | str:
    """The score test for a variance that follows the rank of the expected reading, either way."""
    size, w, q, n = residuals.size, residuals.w, residuals.basis, len(residuals)
    if residuals.dof < 6 or np.ptp(size) == 0:
        return "too few points or levels"
    _, level, counts = np.unique(size, return_inverse=True, return_counts=True)
    g = ((np.cumsum(counts) - counts / 2) / n)[level]
    h, inner = residuals.leverage, (q.T * g) @ q
    trace_2 = g**2 @ (1 - 2 * h + sum(b**2 for b in residuals.group_basis)) + np.sum(inner**2)
    share, trace = float(g @ w**2) / residuals.rss, float(g @ (1 - h))
    below, above = _ratio_tails(share, trace, float(trace_2), round(n - h.sum()))
    p, grows = min(2 * min(below, above), 1.0), above <= below

    u = (size - size.min() if grows else size.max() - size) / np.ptp(size)
    some = slice(None, None, 1 + n // _SAMPLE)
    shapes = (1 + (_RATIOS - 1) * u[some]) ** 2
    squared = w[some] ** 2
    loss = np.log(np.mean(squared / shapes, axis=1) / squared.mean()) + np.log(shapes).mean(axis=1)
    ratio = float(_RATIOS[loss.argmin(), 0])

    def advice() -> str:
        points = residuals.points
        if points.weight is not None or points.u_y is not None or points.u_x is not None:
            fix = "Correct the stated uncertainties or weights, or drop them and use --scatter both"
        elif grows and np.ptp(residuals.sd) == 0:
            fix = "Refit with --scatter both (method least-squares), or state u_reading"
        else:
            fix = "Try --scatter both, or state each point's own u_reading"
        return (
            f"The scatter is about {ratio:.3g} times as large at {'high' if grows else 'low'} "
            f"readings as at the other end, beyond what the fit allows for (p = {p:.2g}), so "
            f"intervals there are too narrow. {fix}."
        )

    return Finding(
        p,
        {"high_over_low": ratio if grows else 1 / ratio},
        material=ratio > 1.3,
        gain=-residuals.dof * float(loss.min()) - 1,
        advice=advice,
        without=lambda: replace(residuals, sd=residuals.sd * (1 + (ratio - 1) * u)),
    )


def autocorrelation(residuals: Residuals) -> Finding | str:
    """The one-sided test of the lag-1 correlation r = w'Aw / w'w, allowing for the design."""
    residuals = residuals.in_sequence()
    n, dof, w, q = len(residuals), residuals.dof, residuals.w, residuals.basis
    if dof < 8:
        return "too few points"
    r = float(w[1:] @ w[:-1]) / residuals.rss
    aq = np.zeros_like(q)
    aq[1:] += q[:-1] / 2
    aq[:-1] += q[1:] / 2
    inner = q.T @ aq
    trace, trace_2 = -np.trace(inner), (n - 1) / 2 - 2 * np.sum(aq**2) + np.sum(inner**2)
    if residuals.groups is not None:  # the mean stays exact, and the variance errs large
        same = residuals.groups[1:] == residuals.groups[:-1]
        trace -= sum((b[1:] * b[:-1]) @ same for b in residuals.group_basis)
    # (I + A) / 2 has its eigenvalues in [0, 1].
    p = _ratio_tails((1 + r) / 2, (dof + trace) / 2, (dof + 2 * trace + trace_2) / 4, dof)[1]
    rho = float(np.clip(r - trace / dof * (1 + max(r, 0)) + 2 * r / n, -0.99, 0.99))
    effective = max(n * (1 - max(rho, 0)) / (1 + max(rho, 0)), 1.0)
    by_time = timed(residuals.points)
    fix = "Refit with" if by_time else "If that is the order of measurement, add timestamps and use"
    return Finding(
        p,
        {
            "lag_1": r,
            "durbin_watson": float(np.sum(np.diff(w) ** 2)) / residuals.rss,
            "effective_points": effective,
            "order": "row" if residuals.by_row else "time",
        },
        material=rho > 0.1,
        gain=-dof * np.log(1 - min(r**2, 0.9999)) - 1,
        advice=lambda: (
            f"Successive {'residuals' if by_time else 'rows'} are correlated ({r:.2f}, p = "
            f"{p:.2g}): the {n} points are worth about {effective:.0f} independent ones, so the "
            f"standard errors are too small. {fix} --autocorrelated; look for drift too."
        ),
        without=lambda: replace(residuals, rho=max(rho, 0.0)),
    )


def series_effects(residuals: Residuals) -> Finding | str:
    """F tests against a shift for each series, and against a shift and a tilt."""
    points = residuals.points
    if points.series is not None:
        by, groups = "series", labels(points.series)
    elif points.time is not None and timed(points) and np.ptp(points.time) > _DAY / 2:
        by, groups = "day", labels(points.time // _DAY)
    else:
        return "no series column, and no timestamps over several days"
    wider = [replace(residuals, groups=groups, tilts=tilts) for tilts in (False, True)]
    if residuals.of_samples:  # a slope within a sample would only follow the errors of its x
        wider = [replace(residuals, groups=groups, design=residuals.design[:, :0])]
    wider = [each for each in wider if 2 <= each.dof < residuals.dof]
    if not wider:
        return f"there is only one {by}, or too few points in each"
    tests = [Extension.of(residuals, each.rss, each.dof) for each in wider]
    best, p = _strongest(tests)
    effect = tests[best].effect
    option = "--method series" if by == "series" else "--method series --series day"
    return Finding(
        p,
        {"by": by, "count": int(groups.max()) + 1, "effect_in_sd": effect},
        material=effect > 0.1,
        gain=max(test.gain for test in tests),
        advice=lambda: (
            f"Each {by} has an error of its own, about {effect:.2g} times the scatter within one "
            f"(p = {p:.2g}), so the intervals are too narrow for a new {by}. Refit with {option}."
        ),
        without=lambda: wider[best],
    )


def hysteresis(residuals: Residuals) -> Finding | str:
    """F tests against a constant gap between the ways up and down, and a closed loop."""
    residuals = residuals.in_sequence()
    points = residuals.points
    reference, _ = points.oriented(points.x, points.y)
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
    best, p = _strongest(tests)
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


TESTS: dict[str, Callable[[Residuals], Finding | str]] = {
    "lack_of_fit": lack_of_fit,
    "outliers": outliers,
    "unequal_scatter": unequal_scatter,
    "autocorrelation": autocorrelation,
    "series_effects": series_effects,
    "hysteresis": hysteresis,
}
