"""What the methods for a straight line with errors on both axes have in common.

The line is y = a + b x. Its residuals have the variance s² = σy² + b² σx².
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, root_of
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Model

#: Resampling is seeded, so that the same campaign always gives the same calibration.
_SEED = 1949
#: Values resampled at a time, which bounds the bootstrap's memory.
_BLOCK = 2_000_000
#: With fewer triples no pattern of signs is rarer than 5%.
_FEWEST_TRIPLES = 6


class LineTest(TypedDict):
    """The test of a given line. Not every method has a p-value, or states a verdict."""

    intercept: float
    slope: float
    p_value: NotRequired[float]
    rejected: NotRequired[bool]


class JointRegion(TypedDict):
    """The pairs of an intercept and a slope that `LineTest` does not reject."""

    level: float
    #: How far it reaches. Not every pair within these ends belongs to it.
    slopes: list[float]
    intercepts: list[float]
    #: An ellipse has the axes `slopes` and `heights`, the line's values at x = `pivot`.
    pivot: NotRequired[float]
    heights: NotRequired[list[float]]
    #: Any other has for each of its parts rows of a slope, and its lowest and highest intercept.
    outlines: NotRequired[list[list[list[float]]]]


class LineDetails(TypedDict, total=False):
    """The entries of `Fit.details` that several of the line methods give."""

    level: float
    slope_interval: list[float]
    #: None where there are too few points for one.
    intercept_interval: list[float] | None
    #: The level at which both intervals hold at once.
    joint_level: float | None
    line_test: LineTest
    joint_region: JointRegion
    #: The sizes of the groups of points, from the lowest x to the highest.
    groups: list[int]
    error_variances: dict[str, float]


def require_line(
    points: Points, model: Model, method: str, *, least: int = 3, uses: Sequence[str] = ()
) -> tuple[str, ...]:
    """Refuse any model but a line, and fewer than `least` points.

    Returns a warning for the columns that are ignored; `uses` names those that are not.
    """
    if not (model.straight and len(model.names) == 2 and not model.covariates):
        raise InputError(
            f"Method {method!r} fits a straight line with an intercept and a slope, not "
            f"{model.spec!r}. Use the model 'line', or the method 'york' or 'least-squares'."
        )
    if len(points) < least:
        raise FitError(
            f"Too few points: method {method!r} needs at least {least} and the campaign has "
            f"{len(points)}. Add points."
        )
    for values, name in zip((points.x, points.y), axis_names(points), strict=True):
        if np.ptp(values) == 0:
            raise FitError(
                f"Every {name} is {values[0]:g}, so the line is flat or vertical and cannot "
                "correct anything. Check the columns, or calibrate over a range of levels."
            )
    u_reference, u_reading = points.oriented(points.u_x, points.u_y)
    given = {"u_reading": u_reading, "u_reference": u_reference, "weight": points.weight}
    unused = [name for name, values in given.items() if values is not None and name not in uses]
    if not unused:
        return ()
    return (
        f"Method {method!r} does not use {' or '.join(unused)}. To give each point its own "
        "uncertainty use the method 'york', or 'least-squares' for weights.",
    )


def axis_names(points: Points) -> tuple[str, str]:
    """The campaign's names for x and y."""
    return points.oriented("reference", "reading")


def check_options(
    ratio: float | None, level: float = 0.95, test_line: Sequence[float] | None = None
) -> tuple[float, float]:
    """Refuse values that these options cannot have; return the line to test, as (a, b)."""
    if ratio is not None and not (_is_number(ratio) and ratio > 0):
        raise InputError(
            "ratio is the error variance of the reading over the reference's: a positive "
            f"number, not {ratio!r}."
        )
    if not (_is_number(level) and 0 < level < 1):
        raise InputError(f"level is a probability such as 0.95, not {level!r}.")
    pair = (0.0, 1.0) if test_line is None else number_pair(test_line)
    if pair is None:
        raise InputError(
            f"test_line is an intercept and a slope, such as (0, 1), not {test_line!r}."
        )
    return pair


def number_pair(value: Any) -> tuple[float, float] | None:
    """`value` as two finite numbers, or None if it is anything else."""
    items = np.array(value, object)
    if items.shape != (2,) or not all(map(_is_number, items)):
        return None
    return float(items[0]), float(items[1])


def axis_ratio(points: Points, ratio: float) -> float:
    """σy² / σx², from the `ratio` of the reading's error variance to the reference's."""
    return 1 / ratio if points.inverse else ratio


def split(
    points: Points, slope: float, variance: float, ratio: float | None
) -> tuple[float, float]:
    """(σx², σy²) from the residual `variance`; with no `ratio`, all of it is the reading's."""
    if ratio is None:
        return (variance / slope**2, 0.0) if points.inverse else (0.0, variance)
    k = axis_ratio(points, ratio)
    return variance / (k + slope**2), variance * k / (k + slope**2)


def residual_variance(points: Points, intercept: float, slope: float) -> float:
    """The variance of the residuals about their mean, on n − 2 degrees of freedom."""
    return float(np.var(points.y - intercept - slope * points.x, ddof=2))


def bootstrap(
    points: Points,
    intercept: float,
    slope: float,
    estimate: Callable[[Array], Any],
    draws: int = 1000,
) -> Array:
    """Refit on resampled residuals, with x kept; the result has a row for each draw.

    estimate: from y with a row for each draw to a tuple of arrays with a value for each draw,
        such as (intercepts, slopes). `np.cov(result.T)` is then their covariance.
    """
    n, fitted = len(points), intercept + slope * points.x
    residuals = points.y - fitted
    # Fitting two parameters shrinks the residuals; the factor restores their variance.
    residuals = (residuals - residuals.mean()) * np.sqrt(n / (n - 2))
    rng, step = np.random.default_rng(_SEED), max(_BLOCK // n, 1)
    sizes = (min(step, draws - done) for done in range(0, draws, step))
    samples = (fitted + residuals[rng.integers(n, size=(size, n))] for size in sizes)
    return np.concatenate([np.column_stack(estimate(y)) for y in samples])


def order_warning(
    points: Points, slope: float, slope_sd: float, ratio: float | None, gap: float = 0.0
) -> tuple[str, ...]:
    """Warn where errors in x reorder the points enough to flatten the slope noticeably.

    gap: the least distance in x across which the method relies on the order, where it knows one.
    """
    variance = residual_variance(points, 0.0, slope)
    if slope == 0 or variance <= (1e-13 * np.abs(points.y).max()) ** 2:
        return ()
    # With no ratio the worst case is assumed, so the threshold for a warning is twice as high.
    error = variance / slope**2 if ratio is None else split(points, slope, variance, ratio)[0]
    flattening = min(error / float(np.var(points.x, ddof=1)), 1.0)
    if gap**2 > 16 * error or flattening * abs(slope) <= slope_sd * (1 if ratio is None else 0.5):
        return ()
    name = axis_names(points)[0]
    cause = f"If the scatter comes from the {name}, its" if ratio is None else f"The {name}'s"
    return (
        f"{cause} errors are large enough to change the order of the points, which this method "
        f"assumes they do not: the slope may be up to {100 * flattening:.2g}% too flat. Use the "
        "method 'deming' with a ratio, or calibrate over a wider range.",
    )


def student_interval(value: float, sd: float, dof: float, level: float) -> list[float]:
    """value ± t sd."""
    half = float(special.stdtrit(min(dof, 1e9), (1 + level) / 2)) * sd
    return [float(value - half), float(value + half)]


def line_fit(
    points: Points,
    model: Model,
    intercept: float,
    slope: float,
    covariance: Array,
    ratio: float | None,
    details: Mapping[str, Any],
    *,
    warnings: Sequence[str] = (),
    centre: float = 0.0,
    variance: float | None = None,
    dof: float | None = None,
) -> Fit:
    """The `Fit` of the line y = `intercept` + `slope` x.

    covariance: of the line's height at x = `centre` and its slope. Far from zero, a centre among
        the points keeps the digits that the intercept's covariance would lose.
    variance: s², the residuals' variance; by default `residual_variance`.
    dof: of both the covariance and s², which count as one estimate; by default n − 2.
    """
    if slope == 0 or not np.isfinite(slope):
        raise FitError(
            "The fitted line is flat or vertical, so it cannot correct anything. Check that the "
            "instrument responds, or calibrate over a wider range."
        )
    dof = len(points) - 2 if dof is None else dof
    variance = residual_variance(points, intercept, slope) if variance is None else variance
    _, of_reading = points.oriented(*split(points, slope, variance, ratio))
    scatter = Scatter.constant(np.sqrt(of_reading), dof, pooled=True)

    # A line is fixed by its two ends, whatever basis the model keeps its parameters in.
    ends, zero = np.array([points.x.min(), points.x.max()]), np.zeros(2)
    basis = model.gradient(ends, zero, {})
    heights = intercept + slope * ends - model.value(ends, zero, {})
    loadings = np.column_stack([np.ones(2), ends - centre]) @ root_of(np.asarray(covariance))
    try:
        beta, root = np.linalg.solve(basis, heights), np.linalg.solve(basis, loadings)
    except np.linalg.LinAlgError:
        raise InputError(f"{model.spec!r} lacks an intercept or a slope. Use 'line'.") from None

    notes = list(warnings)
    if ratio is None:
        notes.append(
            "No ratio is given, so all of the scatter is charged to the reading and intervals err "
            "wide. Give ratio, the error variance of the reading over the reference's."
        )
    if variance <= (1e-13 * np.abs(points.y).max()) ** 2:
        notes.append(
            "The points lie exactly on the line, so every variance will be zero. Use a method "
            "that takes stated uncertainties, such as 'york'."
        )
    bend = straightness(points.x, points.y)
    if bend["p_value"] is not None and bend["p_value"] < 0.01:
        notes.append(
            f"The points bend away from a straight line (p = {bend['p_value']:.2g}). Fit a curve, "
            "such as poly:2, with the method 'york' or 'least-squares', or narrow the range."
        )
    shared = {"ratio": ratio, "residual_sd": float(np.sqrt(variance)), "straightness": bend}
    return Fit(
        model=model,
        beta=beta,
        root=root.astype(np.float64),
        root_dof=dof,
        scatter=scatter,
        sigma=float(np.sqrt(variance)),
        dof=len(points) - 2,
        details={**shared, **details},
        warnings=tuple(notes),
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def straightness(x: Array, y: Array) -> dict[str, float | None]:
    """Test a straight line against a curve that bends one way.

    The i-th points of the lowest, middle and highest third form a triple, and the middle one lies
    some way above the chord of the other two. On a line these heights do not depend on the line,
    and no point is used twice, so they are independent: Wilcoxon's signed-rank test on them holds
    its size for any symmetric error law, however the scatter changes with the level. An S-shaped
    curve can escape it. `p_value` is None below six triples, which take 18 points.
    """
    m = len(x) // 3
    if m < _FEWEST_TRIPLES:
        return {"p_value": None}
    order = ascending(x, y)
    start = (len(x) - m) // 2
    low, middle, high = order[:m], order[start : start + m], order[len(x) - m :]
    spread = (x[low] < x[middle]) & (x[middle] < x[high])
    low, middle, high = low[spread], middle[spread], high[spread]
    if len(low) < _FEWEST_TRIPLES:
        return {"p_value": None}
    share = (x[middle] - x[low]) / (x[high] - x[low])
    height = y[middle] - y[low] - share * (y[high] - y[low])
    # Differences as small as rounding errors count as zero, so they fake no bend and break no tie.
    gain = np.abs((y[high] - y[low]) / (x[high] - x[low])).max()
    grain = 1e-13 * (np.abs(y).max() + gain * np.abs(x).max())
    return {"p_value": _signed_rank(height[np.abs(height) > grain], grain)}


def ascending(x: Array, y: Array) -> NDArray[np.intp]:
    """The order of x, with ties shuffled: left in the order of y, they would fake a bend.

    One fixed shuffle would favour one pattern of signs, so the seed comes from the values, in a
    form that neither their unit nor the order of the rows changes.
    """
    order = np.lexsort((y, x))
    return order[np.lexsort((seeded_by(y[order]).random(len(x)), x[order]))]


def seeded_by(values: Array) -> np.random.Generator:
    """Random numbers that follow from the values, whatever their unit."""
    shape = (values - values.min()) / (np.ptp(values) or 1.0) * np.pi * 1e4
    return np.random.default_rng(zlib.crc32(shape.round().astype("<i8").tobytes()))


def _signed_rank(values: Array, grain: float) -> float:
    """Wilcoxon's two-sided p-value; sizes within `grain` of each other share their rank."""
    values = values[np.argsort(np.abs(values))]
    group = np.cumsum(np.diff(np.abs(values), prepend=0.0) > grain)
    twice = np.searchsorted(group, group, "left") + np.searchsorted(group, group, "right") + 1
    least = int(min(twice[values > 0].sum(), twice[values < 0].sum()))
    if len(values) > 50:
        spread = np.sqrt(np.sum(twice.astype(float) ** 2)) / 2
        return min(1.0, 2 * float(special.ndtr((least + 1 - twice.sum() / 2) / spread)))
    chance = np.zeros(least + 1)
    chance[0] = 1.0
    for rank in twice:
        chance[rank:] = chance[rank:] + chance[:-rank]
    return min(1.0, 2 * float(chance.sum()) / 2 ** len(values))
