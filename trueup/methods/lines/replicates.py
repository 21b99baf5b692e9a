"""Repeated measurements of the same samples, which show each axis's own scatter."""

from dataclasses import dataclass, replace

import numpy as np

from trueup.errors import FitError, InputError
from trueup.methods.lines.line import axis_names
from trueup.methods.points import Points
from trueup.models.model import Array


@dataclass(frozen=True)
class Replicates:
    """Rows that share a `series` label, reduced to one point for each sample."""

    #: The samples' means. Their weight is the sum of their rows', each 1 unless given.
    means: Points
    #: Each sample's weighted sum of squares about its mean.
    squares_x: Array
    squares_y: Array
    dof: int
    mean_weight: float

    @classmethod
    def of(cls, points: Points) -> "Replicates":
        if points.series is None or (points.series == "").any():
            where = "" if points.series is None else f"Row {points.row[points.series == ''][0]}: "
            raise InputError(
                f"{where}replicates needs a label in column 'series' on every row. Give the "
                "repeats of one sample the same label, or give ratio instead."
            )
        _, first, group = np.unique(points.series, return_index=True, return_inverse=True)
        if not 3 <= len(first) < len(points):
            raise FitError(
                "Too few points: replicates needs at least 3 samples, some of them repeated, and "
                f"column 'series' has {len(first)} labels on {len(points)} rows. Give the repeats "
                "of one sample the same label, or give ratio instead."
            )
        weight = np.ones(len(points)) if points.weight is None else points.weight
        total = np.bincount(group, weight).astype(float)
        means: list[Array] = []
        squares: list[Array] = []
        for values, name in zip((points.x, points.y), axis_names(points), strict=True):
            if (values == values[first][group]).all():
                raise FitError(
                    f"The {name} is the same in all repeats of each sample, so they do not show "
                    "its scatter. Give ratio instead, or use 'least-squares' if the reference "
                    "is exact."
                )
            means.append(np.bincount(group, weight * values) / total)
            deviations = values - means[-1][group]
            squares.append(np.bincount(group, weight * deviations**2).astype(float))
        samples = replace(points.take(first), x=means[0], y=means[1], weight=total)
        return cls(samples, squares[0], squares[1], len(points) - len(first), float(total.mean()))

    def variances(self, size: Array) -> tuple[float, float]:
        """(σx², σy²) of one row of weight 1, where each sample's errors grow with its `size`."""
        x, y = (float(s @ size**-2) / self.dof for s in (self.squares_x, self.squares_y))
        return x, y
