"""Several quantities from several readings, with errors in both.

S.-H. Lee, "A multivariate calibration procedure when the standard measurement is also subject to
error". References x = ξ + u and readings y = η + v have error covariances Σu and Σv, and
ξ = a + B η. The paper prints P12 for P21 in B, and Σv for Σu in B's covariance.
"""

import json
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import special

from trueup.errors import FitError, InputError
from trueup.methods.fit import Fit, root_of
from trueup.methods.joint import Joint
from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.models.model import Array, Model
from trueup.models.polynomial import Polynomial

#: Strict, because a direction of mere noise that passes for signal ruins every slope.
RANK_ALPHA = 0.001
MISFIT_ALPHA = 0.01
MAX_COLUMNS = 100


@dataclass(frozen=True)
class Side:
    """The references, or the readings, of a campaign."""

    #: "reference" or "reading".
    role: str
    columns: tuple[str, ...]
    #: Rows × columns, and their standard uncertainties if the table states them.
    values: Array
    u: Array | None
    #: The option cov_<role>, as the user gave it.
    given: Any

    @property
    def stated(self) -> bool:
        return self.given is not None or self.u is not None


def fit(points: Points, model: Model, *, cov_reference: Any = None, cov_reading: Any = None) -> Fit:
    """One reference from one reading, in either direction. The line is Deming's."""
    if not isinstance(model, Polynomial) or not model.straight:
        raise InputError(f"Method 'multivariate' fits a line, not {model.spec!r}. Use 'line'.")
    if points.weight is not None:
        raise InputError("Method 'multivariate' cannot use column 'weight'. Remove it.")
    axes = points.oriented((points.x, points.u_x), (points.y, points.u_y))
    covariances = {"reference": cov_reference, "reading": cov_reading}
    references, readings = (
        Side(role, (role,), values[:, None], None if u is None else u[:, None], given)
        for (values, u), (role, given) in zip(axes, covariances.items(), strict=True)
    )
    joint, details, warnings = estimate(references, readings, points.series)
    x, y, b, w = joint.x_mean[0], joint.y_mean[0], joint.B[0, 0], joint.W[0, 0]
    sd_mean, sd_slope = np.sqrt(w * np.diag(joint.design()))
    if not points.inverse:
        x, y, b, w, sd_mean, sd_slope = y, x, 1 / b, w / b**2, sd_mean / abs(b), sd_slope / b**2
    to_model = np.array([[1, model.centre - y], [0, model.scale]])
    sd, pooled = float(np.sqrt(joint.cov_reading[0, 0])), joint.reading_dof == joint.dof
    return Fit(
        model=model,
        beta=to_model @ [x, b],
        root=to_model * [sd_mean, sd_slope],
        root_dof=joint.dof,
        scatter=Scatter((0.0,), (sd,), joint.reading_dof, pooled),
        sigma=float(np.sqrt(w)),
        dof=details["dof"],
        details=details,
        warnings=warnings,
    )


class Details(TypedDict):
    #: The rank of the true readings, and the p-values of the ranks 0, 1, …
    rank: int
    rank_p_values: list[float]
    samples: int
    dof: int
    chi_squared: float
    chi_squared_dof: int
    chi_squared_p_value: float
    cov_reference: list[list[float]]
    cov_reading: list[list[float]]


def estimate(
    references: Side, readings: Side, series: NDArray[np.str_] | None
) -> tuple[Joint, Details, tuple[str, ...]]:
    """The maximum-likelihood relation, the results of its tests, and warnings.

    Unless both sides state their errors, rows that share a `series` are repeats of one sample.
    """
    p, q = len(references.columns), len(readings.columns)
    if p + q > MAX_COLUMNS:
        raise InputError(f"The campaign has {p + q} references and readings; keep {MAX_COLUMNS}.")
    z = np.hstack([references.values, readings.values])
    group = _samples(None if references.stated and readings.stated else series, len(z))
    su, u_dof, warnings = _error_covariance(references, group)
    sv, v_dof, more = _error_covariance(readings, group)
    warnings += more
    counts, mean, dof = np.bincount(group), z.mean(axis=0), min(u_dof, v_dof)
    n = len(counts)
    if n < q + 2:
        raise FitError(f"Too few points: {q} readings need {q + 2} different samples, not {n}.")
    for name, spread in zip(references.columns, np.ptp(references.values, axis=0), strict=True):
        if spread == 0:
            raise FitError(f"Column {name!r} never changes. Calibrate over a range of values.")
    # Times √count, the mean of any number of repeats has the error covariance of one row.
    scaled = _group_means(z - mean, group) * np.sqrt(counts)[:, None]
    s = scaled.T @ scaled / (n - 1)
    if not np.isfinite(s).all():
        raise FitError("The fit gave no finite result. Look for extreme values in the campaign.")

    whiten = np.linalg.inv(np.linalg.cholesky(sv))
    spreads = np.linalg.eigvalsh(whiten @ s[p:, p:] @ whiten.T)[::-1]
    r, rank_p = _rank(spreads, n, v_dof)
    omega = np.block([[su, np.zeros((p, q))], [np.zeros((q, p)), sv]])
    signal, misfit = _signal(s, omega, r)

    # Whitened, the true readings lie in the span of `axes[:, :r]`. The fit is Lee's on their r
    # scores, whose errors are independent with variance 1; at r = q that is only a change of basis.
    axes, sizes, turn = np.linalg.svd(whiten @ signal[p:])
    # Under the model these two agree. Otherwise a reference's own variation has taken the place
    # of one of the readings' directions, and the slopes along it would be arbitrary.
    if sizes[-1] ** 2 < (spreads[r - 1] - 1) / 2:
        raise FitError(
            "The references vary in a way that the readings do not follow, so they cannot be "
            "computed from them. Check the columns and their stated errors, or leave out a "
            "reference that no reading responds to."
        )
    scores = axes[:, :r].T @ whiten
    b = signal[:p] @ turn.T / sizes
    k = q - r
    # Weights from an estimated Σv do worse than the best, yet by that Σv they seem to do better.
    inflation = 1.0 if v_dof == np.inf else v_dof * (v_dof - 1) / ((v_dof - k) * (v_dof - k - 1))
    w = su + inflation * b @ b.T
    # (B' Σu⁻¹ B + Σv⁻¹)⁻¹, in a form that allows an exact reference.
    unit = b / np.sqrt(np.diag(w))[:, None]
    scale = np.sqrt(np.outer(np.diag(w), np.diag(w)))
    residual = np.eye(r) - unit.T @ np.linalg.pinv((su + b @ b.T) / scale, rtol=1e-12) @ unit
    delta = sizes**2
    root = scores.T @ root_of((np.diag(delta) + residual) / np.outer(delta, delta) / n)

    misfit_p = _p_value((n - 1) * misfit, p + k, n - 1 - r, dof)
    if k:
        warnings.append(
            f"The {q} readings are redundant: their true values have rank {r}, so the fit uses "
            f"that many combinations of them. Readings that disagree with each other will be "
            "flagged extrapolated. If they should be independent, vary them more in the campaign."
        )
    if misfit_p < MISFIT_ALPHA:
        warnings.append(
            f"The campaign scatters more than its errors explain (chi-squared "
            f"{(n - 1) * misfit:.4g} on {(p + k) * (n - 1 - r)} degrees of freedom), so intervals "
            "will be too narrow. Check the error covariances, and look for a bend or an outlier."
        )
    joint = Joint(
        outputs=tuple(name.removeprefix("reference_") for name in references.columns),
        inputs=readings.columns,
        x_mean=mean[:p],
        y_mean=mean[p:],
        rows=len(z),
        B=b @ scores,
        W=w,
        K=root @ root.T,
        cov_reading=sv,
        inflation=float(inflation),
        redundant=axes[:, r:].T @ whiten,
        reading_dof=float(v_dof - k),
        dof=float(min(u_dof, v_dof - k)),
    )
    details: Details = {
        "rank": r,
        "rank_p_values": rank_p,
        "samples": n,
        "dof": n - 1 - r,
        "chi_squared": float((n - 1) * misfit),
        "chi_squared_dof": (p + k) * (n - 1 - r),
        "chi_squared_p_value": misfit_p,
        "cov_reference": su.tolist(),
        "cov_reading": sv.tolist(),
    }
    return joint, details, tuple(warnings)


def _samples(series: NDArray[np.str_] | None, rows: int) -> NDArray[np.intp]:
    """Each row's sample, numbered from 0. A row with no series is a sample of its own."""
    if series is None:
        return np.arange(rows)
    named = np.unique(series, return_inverse=True)[1]
    return np.unique(np.where(series == "", -1 - np.arange(rows), named), return_inverse=True)[1]


def _rank(values: NDArray[Any], n: int, dof: float) -> tuple[int, list[float]]:
    """The least rank of the true readings that is not rejected, and the p-values for 0, 1, …

    `values` are the descending eigenvalues of the readings' covariance, in units of Σv.
    """
    q = len(values)
    tests = [_p_value((n - 1) * values[r:].sum(), q - r, n - 1 - r, dof) for r in range(q)]
    rank = next((r for r, p_value in enumerate(tests) if p_value > RANK_ALPHA), q)
    if not rank:
        raise FitError(
            "The fitted line is flat: the readings vary no more than their errors, so they cannot "
            "correct anything. Check the stated errors, or calibrate over a wider range."
        )
    return rank, tests


def _signal(s: Array, omega: Array, r: int) -> tuple[Array, float]:
    """P (Λ − I)^½ for the r largest roots λ of |S − λΩ| = 0, and the sum of the other roots.

    Solved for μ = 1 / (1 + λ) against S + Ω, so that Ω may be singular.
    """
    total = s + omega
    scale = np.sqrt(np.diag(total))
    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    if values[0] < 1e-15 * values[-1]:
        raise FitError(
            "A column follows exactly from the others, and has next to no error. Leave it out, "
            "or state its uncertainty."
        )
    whiten = vectors / np.sqrt(values) / scale[:, None]
    mu, turn = np.linalg.eigh(whiten.T @ omega @ whiten)
    directions = scale[:, None] * (vectors * np.sqrt(values)) @ turn[:, :r]
    others = (1 - mu[r:]) / np.maximum(mu[r:], 1e-16)
    return directions * np.sqrt(np.maximum(1 - 2 * mu[:r], 0)), max(float(others.sum()), 0.0)


def _p_value(squares: float, k: int, h: int, dof: float) -> float:
    """The tail of a sum of k × h squares, each scaled by an error covariance that has `dof`."""
    a, squares = k * h, max(squares, 0.0)
    if dof == np.inf:
        return float(special.chdtrc(a, squares))
    if dof <= k + 3:  # too few for the sum to have a variance
        b = max(dof - k + 1, 1)
        return float(special.fdtrc(a, b, squares * b / (a * dof)))
    # The F law with the mean and variance of the Lawley–Hotelling trace.
    b = 4 + (a + 2) / ((dof + h - k - 1) * (dof - 1) / ((dof - k - 3) * (dof - k)) - 1)
    return float(special.fdtrc(a, b, squares / dof * b * (dof - k - 1) / (a * (b - 2))))


def _group_means(values: Array, group: NDArray[np.intp]) -> Array:
    sums = np.stack([np.bincount(group, column) for column in values.T], axis=1)
    return sums / np.bincount(group)[:, None]


def _error_covariance(side: Side, group: NDArray[np.intp]) -> tuple[Array, float, list[str]]:
    """The matrix, its degrees of freedom and any warnings. Replicates share a `group`."""
    option, u_columns = f"cov_{side.role}", ", ".join(f"u_{name}" for name in side.columns)
    if side.given is not None and side.u is not None:
        raise InputError(f"Both {option} and the columns {u_columns} are given. Keep one of them.")
    if side.given is not None:
        return _given(side), np.inf, []
    if side.u is not None:
        uneven = (side.u.max(axis=0) > 1.2 * side.u.min(axis=0)).any()
        warning = (
            f"The uncertainties in {u_columns} differ from row to row, but this method has one "
            "for all rows: their root mean square was used. Intervals are too narrow where the "
            f"{side.role}s are worse than that; calibrate over a narrower range."
        )
        return np.diag(np.mean(side.u**2, axis=0)), np.inf, [warning] if uneven else []

    dof, needed = len(group) - int(group.max()) - 1, len(side.columns) + 2
    fix = f"Give {option}, or the columns {u_columns}"
    if not dof:
        raise InputError(
            f"The multivariate method needs the errors of the {side.role}s. {fix}, or repeat "
            "samples and give the repeats of each the same value in a column 'series'."
        )
    if dof < needed:
        raise FitError(
            f"Too few replicates: the errors of the {side.role}s need {needed} repeated rows, "
            f"and the campaign has {dof}. {fix}, or repeat more samples."
        )
    centred = side.values - side.values[np.unique(group, return_index=True)[1]][group]
    within = centred - _group_means(centred, group)[group]
    matrix = within.T @ within / dof
    if side.role == "reading" and _least_eigenvalue(matrix) < 1e-10:
        raise FitError(
            "The replicates do not show the readings' errors: a reading, or a combination of "
            f"readings, is the same in every repeat. Drop any column computed from others. {fix}."
        )
    if constant := [n for n, v in zip(side.columns, np.diag(matrix), strict=True) if v == 0]:
        warning = f"{', '.join(constant)}: the same in every repeat, so taken as exact."
        return matrix, float(dof), [f"{warning} {fix} if that is not so."]
    return matrix, float(dof), []


def _given(side: Side) -> Array:
    option, size, given = f"cov_{side.role}", len(side.columns), side.given
    shape = f"{option} must be a {size} × {size} matrix of numbers, for {', '.join(side.columns)}"
    try:
        if hasattr(given, "loc"):  # a labelled matrix is read by its labels
            names = [n if n in given else n.removeprefix(f"{side.role}_") for n in side.columns]
            given = given.loc[names, names]
        matrix = np.atleast_2d(np.array(json.loads(given) if isinstance(given, str) else given))
        matrix = matrix.astype(float)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{shape}, such as {np.eye(min(size, 2)).tolist()}.") from None
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"{shape}, in that order, with the variances on its diagonal.")
    if not np.allclose(matrix, matrix.T, rtol=1e-8, atol=0):
        raise InputError(f"{option} is not symmetric. Check the entries off its diagonal.")
    # A reference may be exact, but a reading's error is what its variance is made from.
    if _least_eigenvalue(matrix) < (1e-10 if side.role == "reading" else -1e-10):
        raise InputError(
            f"{option} is not a covariance matrix: its variances must be positive, and its "
            "correlations between -1 and 1 and consistent with each other. Check its entries."
        )
    return (matrix + matrix.T) / 2


def _least_eigenvalue(matrix: Array) -> float:
    """Of the matrix scaled to a unit diagonal, so that units do not matter."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    return float(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0])
