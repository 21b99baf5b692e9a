"""A fit's residuals, scaled so that they are alike and independent if nothing is wrong."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trueup.methods import Method
from trueup.methods.fit import Fit, squares
from trueup.methods.points import Points
from trueup.models.model import Array

Labels = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals e of a model linearised at its fit, in order of time where there is one.

    Whatever the method, they are projected as least squares would, so one theory tests them all.
    """

    points: Points
    e: Array
    #: Each residual's standard deviation, up to a common factor.
    sd: Array
    #: Columns that span the changes which the free parameters can make to the curve.
    design: Array
    slope: Array
    #: The size of the reading that the fit expects.
    size: Array
    #: The correlation of neighbours that is allowed for.
    rho: float = 0.0
    #: Groups whose own shift, and perhaps tilt, is allowed for.
    groups: Labels | None = None
    tilts: bool = False
    #: Degrees of freedom that went into adjusting `e`.
    spent: int = 0

    @classmethod
    def of(cls, points: Points, fit: Fit, method: Method) -> "Residuals":
        """The residuals of `fit`, standardised by the scatter that it assumed."""
        points = in_order(points)
        f = fit.model.value(points.x, fit.beta, points.z)
        slope = fit.model.slope(points.x, fit.beta, points.z)
        size = np.abs(points.x if points.inverse else f)
        sd = np.sqrt(_variance(points, fit, method, f, slope))
        if method.series_are == "effects" and points.series is not None and points.u_y is None:
            own = {each["name"]: each["sigma"] for each in fit.details.get("series", ())}
            if len(set(own.values())) > 1:  # each series has a scatter of its own
                sd *= [own.get(name, fit.sigma) / fit.sigma for name in points.series.tolist()]
        if not (np.isfinite(sd) & (sd > 0)).all():
            sd = np.ones(len(points))
        design = fit.loadings(points.x, points.z)
        return cls(points, points.y - f, sd, np.where(np.isfinite(design), design, 0), slope, size)

    def __len__(self) -> int:
        return len(self.e)

    def take(self, rows: Any) -> "Residuals":
        """The rows at these positions, or where this mask is true."""
        every = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {name: v[rows] for name, v in every.items() if isinstance(v, np.ndarray)}
        return replace(self, points=self.points.take(rows), **arrays)

    @cached_property
    def by_row(self) -> bool:
        """Timestamps do not settle the order of measurement, so row numbers have to."""
        return self.points.time is None or not (np.diff(self.points.time) > 0).all()

    @cached_property
    def of_samples(self) -> bool:
        """Each series repeats one sample: its x differ by no more than errors could make them."""
        points = self.points
        if points.series is None or points.z or (points.series == "").any():
            return False
        series = labels(points.series)
        dx = points.x - (np.bincount(series, points.x) / np.bincount(series))[series]
        within = np.sum((self.slope * dx) ** 2) / max(len(self) - series.max() - 1, 1)
        return bool(within <= min(3 * np.mean(self.e**2), np.var(self.slope * points.x) / 10))

    def in_sequence(self) -> "Residuals":
        """The same residuals in the order of measurement."""
        return self._by_rows if self.by_row else self

    @cached_property
    def _by_rows(self) -> "Residuals":
        points = self.points
        times = [points.time] if points.time is not None and timed(points) else []
        return self.take(np.lexsort([points.row, *times]))

    def with_columns(self, *columns: Array) -> "Residuals":
        """The residuals if the model also had these terms."""
        return replace(self, design=np.column_stack([self.design, *columns]))

    def whiten(self, column: Array) -> Array:
        """`column` on the scale of independent errors."""
        v = column / self.sd
        if self.rho:
            v[1:] = (v[1:] - self.rho * v[:-1]) / np.sqrt(1 - self.rho**2)
        return v

    def remainder(self, column: Array) -> Array:
        """What the model cannot explain of `column`, whitened."""
        v = self._within(self.whiten(column), self.group_basis)
        return v - self.basis @ (self.basis.T @ v)

    @cached_property
    def group_basis(self) -> list[Array]:
        """The shift and the tilt, orthonormal within each group.

        One column serves all the groups, so the memory does not grow with their number.
        """
        found: list[Array] = []
        if self.groups is None:
            return found
        for column in (np.ones(len(self)), self.points.x - self.points.x.mean())[: 1 + self.tilts]:
            whole = self.whiten(column)
            v = self._within(whole, found)
            norm, before = np.bincount(self.groups, v**2), np.bincount(self.groups, whole**2)
            found.append(v / np.sqrt(np.where(norm > 1e-16 * before, norm, np.inf))[self.groups])
        return found

    @cached_property
    def basis(self) -> Array:
        """Q, orthonormal, for which the hat matrix is Q Q' beside the groups' part."""
        rows = np.zeros(self.design.shape[::-1])
        for row, column in zip(rows, self.design.T, strict=True):
            v = self.whiten(column)
            row[:] = self._within(v, self.group_basis) / (np.sqrt(v @ v) or 1.0)
        u, s, _ = np.linalg.svd(rows.T, full_matrices=False)
        return u[:, s > 1e-9]

    @cached_property
    def w(self) -> Array:
        """The whitened residuals."""
        return self.remainder(self.e)

    @cached_property
    def leverage(self) -> Array:
        return sum((b**2 for b in self.group_basis), squares(self.basis))

    @cached_property
    def dof(self) -> int:
        return len(self) - round(float(self.leverage.sum())) - self.spent

    @cached_property
    def rss(self) -> float:
        return float(self.w @ self.w)

    @cached_property
    def exact(self) -> bool:
        """Only rounding is left, in which any pattern would be an artefact."""
        return self.rss <= 1e-24 * float(np.sum((self.points.y / self.sd) ** 2))

    @property
    def noise(self) -> float:
        """A typical residual's standard deviation, in the unit of the response."""
        return float(np.sqrt(self.rss / self.dof * np.mean(self.sd**2)))

    def _within(self, v: Array, bases: list[Array]) -> Array:
        for b in bases:
            assert self.groups is not None
            v = v - b * np.bincount(self.groups, b * v)[self.groups]
        return v


def timed(points: Points) -> bool:
    """Every point has a time, and not all the same one."""
    return points.time is not None and bool(np.ptp(points.time) > 0)


def in_order(points: Points) -> Points:
    """The points by time. Ties stay sorted by content, so the order of rows changes no result."""
    if points.time is not None and timed(points):
        return points.take(np.argsort(points.time, kind="stable"))
    return points


def labels(values: NDArray[np.generic]) -> Labels:
    """Number the distinct values from 0. Runs are sorted as one, which is quick for text."""
    starts = np.concatenate([[True], values[1:] != values[:-1]])
    return np.unique(values[starts], return_inverse=True)[1][np.cumsum(starts) - 1]


def _variance(points: Points, fit: Fit, method: Method, f: Array, slope: Array) -> Array:
    scatter, zero = fit.scatter, np.zeros(len(points))
    of_x = zero if points.u_x is None else np.where(points.u_x > 0, slope * points.u_x, 0.0) ** 2
    if method.weights:
        if points.u_y is not None:
            lumped = scatter.sds[0] ** 2 / scatter.repeats if scatter.repeats else 0.0
            return points.u_y**2 + of_x + scatter.unexplained + lumped
        if points.inverse and points.u_x is not None:
            return of_x + scatter.unexplained
        if points.weight is not None:
            return (scatter.unit_variance or 1.0) / points.weight / points.repeats
    own = zero + scatter.variance(points.x, points.x if points.inverse else f) / points.repeats
    return (own * slope**2 if points.inverse and not scatter.lumped else own) + scatter.unexplained
