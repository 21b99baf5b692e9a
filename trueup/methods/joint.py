"""p reference values as a linear function of q readings, ξ = a + B η, with its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from trueup.methods.fit import Fit, root_of, squares
from trueup.methods.scatter import Scatter
from trueup.models.model import Array
from trueup.models.plane import Plane

#: The chance that a sound reading is taken to disagree with its redundant neighbours.
_FALSE_ALARM = 1e-4


@dataclass(frozen=True, eq=False)
class Joint:
    """The fitted relation. The covariance of B's rows i and j is W[i, j] K (Lee, eq. 11)."""

    #: The p quantities, and the q columns that they are computed from.
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    #: The campaign's means, x̄ and ȳ, over this many rows.
    x_mean: Array
    y_mean: Array
    rows: int
    B: Array
    W: Array
    K: Array
    #: Σv, the error covariance of one row of readings.
    cov_reading: Array
    #: Widens B Σv B' where redundant readings are weighted by an estimated Σv; else 1.
    inflation: float
    #: Combinations of the readings that hold only noise, each of variance 1; one for each row.
    redundant: Array
    #: Degrees of freedom of Σv, and of W; infinite where they were stated.
    reading_dof: float
    dof: float

    def fit(self, output: str, details: Mapping[str, Any], warnings: tuple[str, ...]) -> Fit:
        """The function that gives one of the quantities."""
        i = self.outputs.index(output)
        random = self.random(i, self.y_mean[None], None)[0, i]
        pooled = self.reading_dof == self.dof
        return Fit(
            model=Plane(self.inputs, tuple(self.y_mean.tolist())),
            beta=np.concatenate([[self.x_mean[i]], self.B[i]]),
            root=np.sqrt(self.W[i, i]) * root_of(self.design()),
            root_dof=self.dof,
            scatter=Scatter((0.0,), (0.0,), self.reading_dof, pooled, unexplained=float(random)),
            sigma=float(np.sqrt(self.W[i, i])),
            dof=details["dof"],
            details=details,
            warnings=warnings,
        )

    def design(self) -> Array:
        """The covariance of one output's mean and slopes, for each unit of W."""
        matrix = np.pad(self.K, (1, 0))
        matrix[0, 0] = 1 / self.rows
        return matrix

    def values(self, y: Array) -> Array:
        """All the quantities at the readings `y` (rows × q)."""
        return self.x_mean + (y - self.y_mean) @ self.B.T

    def noise(self, i: int, rows: int, u: Array | None) -> Array:
        """Quantity i's loadings on the errors of a row's readings. Their products are `random`."""
        scale, trace = self._scale(u)
        own = np.sqrt(self.inflation) * (scale * self.B[i]) @ _symmetric_root(self.cov_reading)
        both = np.hstack([own, np.sqrt(trace)[:, None] * _symmetric_root(self.W)[i]])
        return np.broadcast_to(both, (rows, both.shape[1]))

    def random(self, i: int, y: Array, u: Array | None) -> Array:
        """Row i of the covariance that the errors of readings `y` (rows × q) cause.

        `u` holds the readings' own standard uncertainties, NaN where they have none; the
        correlations stay those of Σv.
        """
        scale, trace = self._scale(u)
        carried = ((scale * self.B[i]) @ self.cov_reading * scale) @ self.B.T
        row = self.inflation * carried + trace[:, None] * self.W[i]
        return np.broadcast_to(row, (len(y), len(self.outputs)))

    def systematic(self, i: int, y: Array) -> Array:
        """Row i of the covariance that the fit's own errors cause at readings `y`."""
        return self._leverage(y)[:, None] * self.W[i]

    def backwards(self) -> Array | None:
        """A in η = ȳ + A (ξ − x̄): the readings at given references, if those determine them."""
        from scipy.linalg import null_space

        sd = np.sqrt(np.diag(self.cov_reading))
        free = sd[:, None] * null_space(self.redundant.reshape(-1, len(sd)) * sd)
        if free.shape[1] > len(self.outputs):
            return None
        whiten = np.linalg.inv(np.linalg.cholesky(self.W))
        return np.asarray(free @ np.linalg.pinv(whiten @ self.B @ free) @ whiten)

    def backwards_variance(self, back: Array, y: Array) -> Array:
        """The variance that the fit's errors give the readings `y` that `backwards` led to."""
        aside = np.eye(len(self.inputs)) - back @ self.B  # where redundant readings disagree
        covariance = back @ self.W @ back.T + aside @ self.cov_reading @ aside.T
        return np.outer(self._leverage(y), np.diag(covariance))

    def disagree(self, y: Array, u: Array | None) -> Any:
        """Where redundant readings differ by more than their errors: no campaign row was so."""
        k = len(self.redundant)
        if not k:
            return np.zeros(len(y), bool)
        spread = 1 + self._leverage(y)
        if u is not None:
            spread *= np.fmax(np.fmax.reduce(u**2 / np.diag(self.cov_reading), axis=1), 1.0)
        dof = min(self.reading_dof, 1e6)  # Hotelling's T²
        limit = k * dof / (dof - k + 1) * special.fdtri(k, dof - k + 1, 1 - _FALSE_ALARM)
        return squares((y - self.y_mean) @ self.redundant.T) > limit * spread

    def _scale(self, u: Array | None) -> tuple[Array, Array]:
        """Each reading's uncertainty over the campaign's, and the trace of K Σv at that scale."""
        scale = np.ones((1, len(self.inputs)))
        if u is not None:
            scale = np.where(np.isnan(u), 1.0, u / np.sqrt(np.diag(self.cov_reading)))
        return scale, np.einsum("ij,ij->i", scale @ (self.K * self.cov_reading), scale)

    def _leverage(self, y: Array) -> Array:
        return 1 / self.rows + squares((y - self.y_mean) @ root_of(self.K))


def _symmetric_root(covariance: Array) -> Array:
    """A root that changes little with the covariance, so that two calibrations' can be compared."""
    left, _, right = np.linalg.svd(root := root_of(covariance))
    return root @ (left @ right).T
