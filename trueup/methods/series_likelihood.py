"""The variances of several series by maximum likelihood, restricted or not (Rudnyi 1996).

θ holds the scatters σ², then γa and γb, the variances of the shift and of the tilt relative to the
scatter's. Of each there is one, or one for each series. θ is found by Fisher scoring.

No N × N matrix is needed. Within a series, V = σ² I + σa² 11' + σb² XX' has the eigenvectors 1 and
X, so a campaign splits into independent strata: each series' level, each series' slope, and the
rest. Unequal weights couple a series' level to its slope, through `leans`, and nothing else.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trueup.errors import FitError
from trueup.methods.points import Points
from trueup.models.model import Array

# Scoring stops when θ is within about 1e-7 of its standard errors from the maximum.
_CONVERGED = 1e-14
_MAX_STEPS = 500


@dataclass(frozen=True)
class Rows:
    """Columns after the rotation, with the stratum of each row."""

    values: Array
    stratum: NDArray[np.intp]


class Strata:
    """The series rotated into independent rows.

    With k series, strata 0 to k − 1 are the levels, the next k the slopes, then the rests.

    sd: each point's standard deviation up to a factor. per_series: one rest for each series.
    own: whether each series has its own γa, and its own γb.
    """

    def __init__(
        self, points: Points, sd: Array, per_series: bool, own: tuple[bool, bool] = (False, False)
    ):
        assert points.series is not None
        self.names, first, self.index = np.unique(
            points.series, return_index=True, return_inverse=True
        )
        self.k = k = len(self.names)
        self.sd, self.sizes = sd, np.bincount(self.index)
        weight = sd**-2
        levels = self._sum(weight)
        offset = points.x - points.x[first][self.index]  # exactly zero in a series of one level
        mean = self._sum(weight * offset) / levels
        plain = self._sum(offset) / self.sizes
        #: The mean x of each series, about which it tilts, and how far the weighted mean is off it.
        self.pivots, self.leans = points.x[first] + plain, mean - plain
        self.centred = offset - mean[self.index]
        slopes = self._sum(weight * self.centred**2)
        self.tilted = slopes > 0
        self._directions = (
            1 / sd / np.sqrt(levels)[self.index],
            self.centred / sd / np.sqrt(np.where(self.tilted, slopes, 1.0))[self.index],
        )
        rest = self.sizes - 1 - self.tilted
        self._members: list[NDArray[np.intp] | slice] = [slice(None)]
        if per_series:
            order = np.argsort(self.index, kind="stable")
            self._members = list(np.split(order, np.cumsum(self.sizes)[:-1]))
        #: The number of independent errors in each stratum.
        self.counts = np.r_[np.ones(k), self.tilted, rest if per_series else rest.sum()]
        #: Which scatter each stratum has.
        self.owner = np.tile(np.arange(k), 3) if per_series else np.zeros(2 * k + 1, np.intp)
        #: The number of scatters, and for each γ whether it is a shift's (0) or a tilt's (1).
        self.m, self.kinds = k if per_series else 1, np.repeat([0, 1], np.where(own, k, 1))
        #: Which γ each series' shift has, and in the second row its tilt.
        self.gamma = np.outer(own, np.arange(k)) + np.array([[0], [self.kinds.argmax()]])
        #: Σ weight and Σ weight X² for each series, which a unit γ adds to its level and its slope.
        self.sums = np.array([levels, slopes])
        #: The same for every stratum and every γ.
        self.gains = np.zeros((len(self.counts), len(self.kinds)))
        self.gains[np.arange(2 * k), self.gamma.ravel()] = self.sums.ravel()

    def rotate(self, columns: Array) -> Rows:
        """A few rows that have, within each stratum, the cross-products of `columns` / sd."""
        rest = np.asfortranarray(columns / self.sd[:, None])
        blocks = []
        for direction in self._directions:
            block = np.empty((self.k, rest.shape[1]))
            for j, column in enumerate(rest.T):
                block[:, j] = self._sum(direction * column)
                column -= direction * block[self.index, j]
            blocks.append(block)
        rests = [np.asarray(np.linalg.qr(rest[members], mode="r")) for members in self._members]
        sizes = [1] * (2 * self.k) + [len(block) for block in rests]
        return Rows(np.vstack(blocks + rests), np.repeat(np.arange(len(sizes)), sizes))

    def _sum(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.index, values, self.k), float)


@dataclass(frozen=True)
class State:
    """The likelihood and the generalised least-squares step at one θ."""

    theta: Array
    #: Each stratum's variance; a level's is that left once `coupling` times the slope is taken off.
    variances: Array
    coupling: Array
    #: −2 log likelihood up to a constant; `score` and `information` are twice the usual ones too.
    deviance: float
    score: Array
    information: Array
    #: The change of the parameters, and R with R R' = (J' V⁻¹ J)⁻¹.
    step: Array
    root: Array
    #: M for each element of θ, with ∂Σβ/∂θ = R M R'.
    changes: Array
    #: r' V⁻¹ r after the step.
    chi_squared: float


def whiten(rows: Rows, variances: Array, coupling: Array) -> Array:
    """The rows made independent and of unit variance."""
    values, k = rows.values.copy(), len(coupling)
    values[:k] -= coupling[:, None] * values[k : 2 * k]
    return np.asarray(values / np.sqrt(variances)[rows.stratum, None])


@dataclass(frozen=True)
class Likelihood:
    strata: Strata
    #: The elements of θ that are estimated.
    free: NDArray[np.bool_]
    #: The variances of the shift and the tilt where they are fixed, else zero.
    fixed: Array
    restricted: bool

    def start(self, rows: Rows, stated: bool) -> Array:
        """θ from the mean squares of the residuals, which are the last column of `rows`."""
        s = self.strata
        squares = np.bincount(rows.stratum, rows.values[:, -1] ** 2)
        rest, counts = squares[2 * s.k :], s.counts[2 * s.k :]
        scatter = rest / counts if counts.all() else squares.sum() / s.counts.sum() + 0 * rest
        scatter = np.ones(1) if stated else scatter
        excess = (squares / scatter[s.owner] - s.counts) @ (s.gains > 0)
        gains = s.gains.sum(axis=0)
        gammas = np.maximum(excess, 0.0) / np.where(gains > 0, gains, 1.0)
        return np.r_[scatter, gammas * self.free[s.m :]]

    def at(self, theta: Array, rows: Rows) -> State:
        """`rows` holds the model's gradient and, in its last column, the residuals."""
        s, p = self.strata, rows.values.shape[1] - 1
        v, coupling, d, o = self._covariance(theta)
        white = whiten(rows, v, coupling)
        q, r = np.linalg.qr(white[:, :p])
        along = q.T @ white[:, p]
        e = white[:, p] - q @ along
        squares = np.bincount(rows.stratum, e**2)
        outer = np.zeros((len(v), p * p))
        np.add.at(outer, rows.stratum, (q[:, :, None] * q[:, None, :]).reshape(len(q), p * p))
        changes = d.T @ outer
        deviance = s.counts @ np.log(v) + squares.sum()
        leverage = outer[:, :: p + 1].sum(axis=1) * self.restricted
        information = (d.T * (s.counts - 2 * leverage)) @ d
        score = d.T @ (squares - s.counts + leverage)
        if s.leans.any():
            a, b = slice(s.k), slice(s.k, 2 * s.k)  # the levels and the slopes
            cross = q[a, :, None] * q[b, None, :]
            shared = np.einsum("ijj->i", cross) * self.restricted
            score += 2 * o.T @ (e[a] * e[b] + shared)
            changes += o.T @ (cross + cross.transpose(0, 2, 1)).reshape(s.k, p * p)
            mixed = (o.T * shared) @ (d[a] + d[b])
            information += 2 * ((o.T * (1 - leverage[a] - leverage[b])) @ o - mixed - mixed.T)
        if self.restricted:
            deviance += 2 * np.log(np.abs(np.diag(r))).sum()
            information += changes @ changes.T
        root = np.linalg.inv(r)
        return State(
            theta=theta,
            variances=v,
            coupling=coupling,
            deviance=float(deviance),
            score=score,
            information=information,
            step=root @ along,
            root=root,
            changes=changes.reshape(len(theta), p, p),
            chi_squared=float(squares.sum()),
        )

    def _covariance(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """The variances v, the couplings, and the diagonal and the rest of the whitened ∂V/∂θ."""
        s, k = self.strata, self.strata.k
        scatter, inflation = theta[s.owner], 1 + s.gains @ theta[s.m :]
        v = scatter * inflation + s.gains @ self.fixed[s.kinds]
        dv, dc = np.zeros((len(v), len(theta))), np.zeros((k, len(theta)))
        dv[np.arange(len(v)), s.owner] = inflation
        dv[:, s.m :] = s.gains * scatter[:, None]
        # Where a series leans, its tilt moves its level too.
        own, vb, gain = scatter[:k], v[k : 2 * k], s.sums[1]
        at_tilt = np.arange(k), s.m + s.gamma[1]
        gamma = theta[at_tilt[1]]
        tilt, arm = own * gamma + self.fixed[1], np.sqrt(s.sums[0]) * s.leans
        kept, taken, at_own = own / vb, tilt / vb, (np.arange(k), s.owner[:k])
        v[:k] += arm**2 * tilt * kept
        dv[at_own] += arm**2 * (gain * taken**2 + gamma * kept**2)
        dv[at_tilt] += arm**2 * own * kept**2
        dc[at_own], dc[at_tilt] = -self.fixed[1] / vb / vb, kept**2
        link = arm * np.sqrt(gain)
        return v, link * taken, dv / v[:, None], dc * (link * np.sqrt(vb / v[:k]))[:, None]

    def maximise(self, theta: Array, rows: Rows) -> State:
        state = self.at(theta, rows)
        self.error_root(state)
        for _ in range(_MAX_STEPS):
            step = self._direction(state)
            gain = step @ state.score
            if gain < _CONVERGED:
                return state
            trial = self._advance(state, step, rows)
            if gain < 1e-6 and trial.deviance >= state.deviance and trial.score @ step > 0.9 * gain:
                return state  # rounding errors hide any further gain
            state = trial
        raise FitError(
            "The variances of the series did not converge. Add series or points, or switch off "
            "or fix the shift or the tilt."
        )

    def error_root(self, state: State) -> Array:
        """K, with a row for each element of θ, for which K K' is the covariance of θ̂."""
        information = state.information[np.ix_(self.free, self.free)]
        scale = np.sqrt(np.maximum(np.diag(information), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        # A γ times its largest gain is a pure number, so its information can be judged as such.
        gains, m = self.strata.gains.max(axis=0), self.strata.m
        reach = (state.theta[m:] + 1 / np.where(gains > 0, gains, 1.0)) ** 2
        blind = (np.diag(state.information)[m:] * reach < 1e-9) & self.free[m:]
        if blind.any() or not (values > 1e-10).all():
            raise FitError(
                "The campaign cannot tell the shift, the tilt and the scatter apart from each "
                "other and from the model. Measure three or more levels in each series, add "
                "series, or switch off or fix the shift or the tilt."
            )
        root = np.zeros((len(state.theta), len(values)))
        root[self.free] = vectors * np.sqrt(2 / values) / scale[:, None]
        return root

    def _direction(self, state: State) -> Array:
        """The scoring step, for the elements that are not pressed against zero."""
        moving = self.free & ((state.theta > 0) | (state.score > 0))
        while True:
            information = state.information[np.ix_(moving, moving)]
            scale = np.sqrt(np.diag(information))
            scaled = information / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
            step = np.zeros(len(moving))
            step[moving] = np.linalg.solve(scaled, state.score[moving] / scale) / scale
            blocked = (state.theta == 0) & (step < 0)
            if not blocked.any():
                return step
            moving &= ~blocked

    def _advance(self, state: State, step: Array, rows: Rows) -> State:
        """A better θ along `step`. A γ may reach zero; a scatter may only approach it."""
        floor = np.r_[state.theta[: self.strata.m] / 10, np.zeros(len(self.strata.kinds))]
        limits = np.full(len(step), np.inf)
        np.divide(floor - state.theta, step, out=limits, where=step < 0)

        def move(length: float) -> State:
            return self.at(np.where(limits <= length, floor, state.theta + length * step), rows)

        length = min(1.0, limits.min())
        trial = move(length)
        # With few series the expected information is a poor guide to the step's length.
        left = float(trial.score @ step) / float(state.score @ step)
        if abs(left) > 0.3 and length < limits.min():
            secant = min(length / max(1 - left, 0.1), limits.min())
            other = move(secant)
            if other.deviance <= trial.deviance + 1e-9:
                trial, length = other, secant
        slack = 1e-11 * (abs(state.deviance) + self.strata.counts.sum())
        while trial.deviance > state.deviance + slack and length > 1e-12:
            length /= 2
            trial = move(length)
        return trial
