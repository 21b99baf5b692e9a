"""The error covariance of one side of a campaign: given, stated by row, or from replicates."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError, InputError
from trueup.models.model import Array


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


def group_means(values: Array, group: NDArray[np.intp]) -> Array:
    sums = np.stack([np.bincount(group, column) for column in values.T], axis=1)
    return sums / np.bincount(group)[:, None]


def error_covariance(side: Side, group: NDArray[np.intp]) -> tuple[Array, float, list[str]]:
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
    within = centred - group_means(centred, group)[group]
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
