"""What corrected readings have in common: their covariance, and the variance of their means.

Readings share a calibration's error in full and its drift in part. Their random errors are
independent, or fade as exp(−Δt/τ) where the campaign showed a correlation time τ.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from trueup.correction.budget import Part, Values, effective_dof
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.methods.fit import squares
from trueup.models.model import Array

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Errors:
    """The errors of the rows that one calibration corrected. `Calibration.errors` gives them."""

    #: The rows' positions among all the rows, and their times in microseconds.
    rows: Rows
    time: NDArray[np.int64] | None
    parts: list[Part]
    channel: tuple[str, str]
    #: The unit of the corrected values.
    unit: str | None
    #: τ in seconds, or 0 if the random errors are independent.
    correlation_time: float


@dataclass(frozen=True)
class MeanVariance:
    random: Array
    systematic: Array
    dof: Array


def covariance_matrix(errors: Sequence[Errors], n: int) -> Array:
    """The n × n covariance of the corrected values; NaN for a row that has none."""
    matrix = np.zeros((n, n))
    sd, seconds, tau = np.full(n, np.nan), np.full(n, np.nan), np.zeros(n)
    channel, white = np.zeros(n, np.intp), np.zeros(n)
    channels: dict[tuple[str, str], int] = {}
    sources: dict[str, Array] = {}
    for own in errors:
        rows, parts = own.rows, own.parts
        sd[rows], white[rows] = _random(parts)
        tau[rows] = own.correlation_time
        channel[rows] = channels.setdefault(own.channel, len(channels))
        if own.time is not None:
            seconds[rows] = own.time / 1e6
        for part in parts:
            if part.loadings is None:
                continue
            if part.age is None:
                shape = (n, part.loadings.shape[1])
                sources.setdefault(part.source, np.zeros(shape))[rows] += part.loadings
                continue
            a, b = part.age[:, None], part.age[None, :]
            shared = np.where(a * b > 0, np.minimum(abs(a), abs(b)), 0.0) - a * b / part.span
            matrix[np.ix_(rows, rows)] += part.loadings @ part.loadings.T * shared
    for loadings in sources.values():
        matrix += loadings @ loadings.T
    with np.errstate(all="ignore"):
        fading = np.exp(-np.abs(seconds[:, None] - seconds) / np.sqrt(tau[:, None] * tau))
    fading = np.nan_to_num(fading) * (channel[:, None] == channel)
    np.fill_diagonal(fading, 1.0)
    return matrix + fading * np.outer(sd, sd) + np.diag(white)


def mean_variance(errors: Sequence[Errors], group: Rows, seconds: Array) -> MeanVariance:
    """The variance of each group's mean, for one channel's rows in order of time.

    `group` numbers the groups from 0, none empty. The cost is about linear in the rows.
    """
    _refuse_two_units(errors, group)
    count = np.bincount(group)

    def add_up(values: Array | float, rows: Rows) -> Array:
        each = np.broadcast_to(values, rows.shape)
        return np.asarray(np.bincount(group[rows], each, len(count)), float)

    sd, white, tau = np.zeros((3, len(group)))
    noises: list[Part] = []
    shared: list[Part] = []
    sources: dict[str, list[tuple[Part, Array]]] = defaultdict(list)
    for own in errors:
        rows, parts = own.rows, own.parts
        sd[rows], white[rows] = _random(parts)
        tau[rows] = own.correlation_time
        for part in parts:
            with np.errstate(all="ignore"):  # a group without these rows gets infinity
                dof = 1 / np.nan_to_num(add_up(1 / part.dof, rows) / add_up(1.0, rows))
            summed = Part(part.name, add_up(part.variance, rows), dof, part.random, part.estimate)
            if part.loadings is None:
                noises.append(summed)
            elif part.age is None:
                sums = np.column_stack([add_up(column, rows) for column in part.loadings.T])
                sources[part.source].append((summed, sums))
            else:
                walked = _walk(part.loadings[:, 0], part.age, part.span, group[rows], len(count))
                shared.append(Part(part.name, walked, dof, False, part.estimate))
    for members in sources.values():
        first = members[0][0]
        dof = np.min(np.array([part.dof for part, _ in members]), axis=0)
        variance = squares(sum((sums for _, sums in members[1:]), members[0][1]))
        shared.append(Part(first.name, variance, dof, False, first.estimate))

    random = _fading_sum(sd, seconds, tau, group) + np.bincount(group, white)
    systematic = sum((part.variance for part in shared), np.zeros(len(count)))
    with np.errstate(all="ignore"):
        gain = np.nan_to_num(random / np.bincount(group, sd**2 + white))
        joined = effective_dof([part.weighted(np.sqrt(gain)) for part in noises] + shared)
    return MeanVariance(random / count**2, np.divide(systematic, count**2), joined + 0 * random)


def _refuse_two_units(errors: Sequence[Errors], group: Rows) -> None:
    groups: dict[str, list[Rows]] = defaultdict(list)
    for own in errors:
        if own.unit is not None:
            groups[own.unit].append(group[own.rows])
    for (a, first), (b, second) in combinations(groups.items(), 2):
        if not agree(a, b) and np.isin(np.concatenate(first), np.concatenate(second)).any():
            raise InputError(
                f"One period of {'/'.join(errors[0].channel)} holds corrected values in {a} "
                f"and {b}, which have no mean. Aggregate the times before and after the change "
                "of unit separately."
            )


def _random(parts: list[Part]) -> tuple[Values, Values]:
    """The standard deviation of what is correlated over τ, and the variance of the rest."""
    fading = sum(p.variance * (1 - p.white) for p in parts if p.random)
    return np.sqrt(fading), sum(p.variance * p.white for p in parts if p.random)


def _walk(size: Array, age: Array, span: float, group: Rows, groups: int) -> Array:
    """For each group, Σ size_i size_j (min(age_i, age_j) − age_i age_j / span) over its pairs.

    Each step of the walk is shared by all the readings beyond it, on either side of age zero.
    """
    total = -(np.bincount(group, size * age, groups) ** 2) / span
    for side in (age > 0, age < 0):
        order = np.flatnonzero(side)[np.lexsort((-np.abs(age[side]), group[side]))]
        if not len(order):
            continue
        g, s, t = group[order], size[order], np.abs(age[order])
        first = np.append(True, g[1:] != g[:-1])
        running = np.cumsum(s)
        beyond = running - (running - s)[first][np.cumsum(first) - 1]
        step = t - np.where(np.roll(first, -1), 0.0, np.roll(t, -1))
        total += np.bincount(g, step * beyond**2, groups)
    return np.maximum(total, 0.0)


def _fading_sum(sd: Array, seconds: Array, tau: Array, group: Rows) -> Array:
    """For each group, Σ sd_i sd_j exp(−|t_i − t_j| / τ) over its pairs."""
    with np.errstate(all="ignore"):
        carry = np.nan_to_num(np.exp(-np.diff(seconds, prepend=seconds[:1]) / tau))
    carry[np.diff(group, prepend=-1) != 0] = 0.0
    # past_i = sd_i + carry_i · past_(i−1), unrolled by doubling the reach of each pass.
    past, reach = sd.copy(), 1
    while reach < len(sd) and carry.max() > 1e-17:
        past[reach:] += carry[reach:] * past[:-reach]
        carry[reach:] = carry[reach:] * carry[:-reach]
        reach *= 2
    return np.asarray(np.bincount(group, sd * (2 * past - sd)), float)
