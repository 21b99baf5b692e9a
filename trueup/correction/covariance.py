"""What values have in common: their covariance, and the error sources of their weighted sums.

Values share a systematic source in full, and drift in part. Their random errors are independent,
or fade as exp(−Δt/τ) within a channel whose campaign showed a correlation time τ.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trueup.correction.budget import Part, Values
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
    #: τ in seconds, or 0 if the random errors are independent.
    correlation_time: float
    #: Rows of one time that have the same number here come from one and the same reading.
    reading: NDArray[np.intp]


class _Noise(NamedTuple):
    """Random errors that may be correlated with each other, and with no others."""

    rows: Rows
    seconds: Array
    reading: NDArray[np.intp]
    tau: Array
    #: The loadings of what is correlated over τ, and the standard deviation of the rest.
    fading: Array
    white: Array


#: One source's parts, each with the positions of its rows.
_Members = list[tuple[Rows, Part]]


def covariance_matrix(errors: Sequence[Errors], n: int) -> Array:
    """The n × n covariance of the corrected values; NaN for a row that has none."""
    matrix, known = np.zeros((n, n)), np.zeros(n, bool)
    for members in _shared(errors):
        rows, loadings, age = _stacked(members)
        if age is None:
            whole = np.zeros((n, loadings.shape[1]))
            np.add.at(whole, rows, loadings)
            rows = np.unique(rows)
            matrix[np.ix_(rows, rows)] += whole[rows] @ whole[rows].T
        else:
            walked = _walked(age[:, None], age, members[0][1].span)
            np.add.at(matrix, np.ix_(rows, rows), loadings @ loadings.T * walked)
    for (rows, seconds, reading, tau, fading, white), _ in _noises(errors):
        apart = np.abs(seconds[:, None] - seconds)
        same = (reading[:, None] == reading) & ~(apart > 0)
        with np.errstate(all="ignore"):
            carried = np.nan_to_num(np.exp(-apart / np.sqrt(tau[:, None] * tau)))
        block = np.maximum(carried, same) * (fading @ fading.T) + same * np.outer(white, white)
        matrix[np.ix_(rows, rows)] += block
        known[rows] = True
    matrix[~known], matrix[:, ~known] = np.nan, np.nan
    return matrix


def combine(errors: Sequence[Errors], group: Rows, weight: Array) -> list[Part]:
    """The parts of each group's Σ weight · value. `group` numbers the sums from 0.

    A mean has the weights 1/count, and a formula its derivatives. The cost is about linear in the
    rows. The systematic parts keep their loadings, so that a fit can inherit them.
    """
    size, weight = int(group.max(initial=-1)) + 1, _each_reading_once(errors, group, weight)

    def dof_of(members: _Members) -> Array:
        """The harmonic mean over each group's rows; infinite for a group that has none."""
        rows = np.concatenate([rows for rows, _ in members])
        each = np.concatenate([np.broadcast_to(1 / p.dof, at.shape) for at, p in members])
        count = np.bincount(group[rows], minlength=size)
        return np.divide(np.maximum(count, 1), np.bincount(group[rows], each, size))

    parts = []
    with np.errstate(all="ignore"):
        for noise, sources in _noises(errors):
            at, w = group[noise.rows], weight[noise.rows]
            alone = np.bincount(at, w**2 * (squares(noise.fading) + noise.white**2), size)
            gain = np.nan_to_num(_noise_sum(noise, at, w, size) / alone)
            for members in sources:  # each takes its share of what correlation adds or removes
                own = sum(
                    np.bincount(group[r], weight[r] ** 2 * p.variance, size) for r, p in members
                )
                first = members[0][1]
                parts.append(
                    replace(first, variance=gain * own, dof=dof_of(members), loadings=None)
                )
        for members in _shared(errors):
            parts.append(replace(_shared_sum(members, group, weight, size), dof=dof_of(members)))
    return parts


def covariance_of_sums(errors: Sequence[Errors], group: Rows, weight: Array) -> Array:
    """The covariance matrix of the sums that `combine` describes one by one."""
    weight, n = _each_reading_once(errors, group, weight), len(group)

    def by_sign(part: Part, rows: Rows) -> Part:
        """A steady error as two: one for the terms that add it, and one for those that take it."""
        if not part.steady or part.loadings is None:
            return part
        adds = part.loadings * weight[rows, None] > 0
        both = np.stack([part.loadings * adds, part.loadings * ~adds], axis=2)
        return replace(part, loadings=both.reshape(len(rows), -1))

    apart = [replace(own, parts=[by_sign(p, own.rows) for p in own.parts]) for own in errors]
    jacobian = np.zeros((int(group.max(initial=-1)) + 1, n))
    jacobian[group, np.arange(n)] = weight
    return jacobian @ covariance_matrix(apart, n) @ jacobian.T


def _each_reading_once(errors: Sequence[Errors], group: Rows, weight: Array) -> Array:
    """The weights, with those of a reading that a sum both adds and takes put on one of its rows.

    So its steady errors cancel with themselves.
    """
    if not (weight < 0).any():
        return weight
    weight = weight.copy()
    for own in errors:
        if own.time is not None and any(part.steady for part in own.parts):
            keys = np.stack([group[own.rows], own.time, own.reading])
            order = np.lexsort(keys)
            first = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
            rows = own.rows[order]
            sums, weight[rows] = np.add.reduceat(weight[rows], first), 0.0
            weight[rows[first]] = sums
    return weight


def joined(parts: Sequence[Part], n: int) -> list[Part]:
    """Systematic parts of the same n values, with those of one source added into one."""
    rows = np.arange(n)
    return [
        _shared_sum(members, rows, np.ones(n), n) if len(members) > 1 else members[0][1]
        for members in _shared([Errors(rows, None, list(parts), ("", ""), 0.0, rows)])
    ]


def _shared(errors: Sequence[Errors]) -> list[_Members]:
    sources: dict[tuple[str, float], _Members] = defaultdict(list)
    for own in errors:
        for part in own.parts:
            if not part.random:
                sources[part.source, part.span].append((own.rows, part))
    return list(sources.values())


def _stacked(members: _Members) -> tuple[Rows, Array, Array | None]:
    """One source's rows, loadings and any ages."""
    rows = np.concatenate([rows for rows, _ in members])
    ages = [part.age for _, part in members if part.age is not None]
    loadings = _one_width([part.loadings for _, part in members if part.loadings is not None])
    return rows, loadings, np.concatenate(ages) if ages else None


def _one_width(blocks: Sequence[Array]) -> Array:
    """The blocks, one below the other, with zeros to the right of the narrower ones."""
    width = max(block.shape[1] for block in blocks)
    return np.vstack([np.pad(block, [(0, 0), (0, width - block.shape[1])]) for block in blocks])


def _shared_sum(members: _Members, group: Rows, weight: Array, size: int) -> Part:
    first, (rows, loadings, age) = members[0][1], _stacked(members)
    at, loadings = group[rows], loadings * weight[rows, None]

    def add_up(columns: Array) -> Array:
        return np.column_stack([np.bincount(at, column, size) for column in columns.T])

    sums = add_up(loadings)
    variance = squares(sums)
    if first.steady:
        variance = squares(add_up(loadings.clip(min=0))) + squares(add_up(loadings.clip(max=0)))
    if age is not None:
        variance = np.sum([_walk(each, age, first.span, at, size) for each in loadings.T], axis=0)
        # The loadings hold for one age. At the mean age the walk is no smaller than in the sum.
        length = np.sqrt(squares(loadings))
        mass, moment, reach = add_up(np.c_[length, length * age, length * np.abs(age)]).T
        age = np.copysign(reach / np.where(mass > 0, mass, 1.0), moment)
    return replace(first, variance=variance, loadings=sums, age=age)


def _walked(a: Array, b: Array, span: float) -> Array:
    """The covariance of a walk of unit rate at two ages, if it returns to zero at `span`."""
    return np.where(a * b > 0, np.minimum(abs(a), abs(b)), 0.0) - a * b / span


def _walk(size: Array, age: Array, span: float, group: Rows, groups: int) -> Array:
    """For each group, Σ size_i size_j `_walked`(age_i, age_j) over its pairs.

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


def _noises(errors: Sequence[Errors]) -> Iterator[tuple[_Noise, list[_Members]]]:
    """The noise of each channel, and of readings that several share, with the parts of each."""
    streams: dict[object, list[_Noise]] = defaultdict(list)
    sources: dict[object, dict[object, _Members]] = defaultdict(lambda: defaultdict(list))
    for own in errors:
        found: dict[object, list[Part]] = defaultdict(list)
        for part in own.parts:
            if part.random:
                stream: object = own.channel if part.loadings is None else part.source
                found[stream].append(part)
                sources[stream][part.label, part.estimate].append((own.rows, part))
        for stream, parts in found.items():
            streams[stream].append(_noise_of(own, parts))
    for stream, pieces in streams.items():
        columns = zip(*pieces, strict=True)
        whole = (_one_width(c) if c[0].ndim > 1 else np.concatenate(c) for c in columns)
        yield _Noise(*whole), list(sources[stream].values())  # type: ignore[arg-type]


def _noise_of(own: Errors, parts: list[Part]) -> _Noise:
    def sd(variance: Values) -> Array:
        return np.broadcast_to(np.sqrt(variance), own.rows.shape)

    loadings = [part.loadings for part in parts if part.loadings is not None]
    fading = np.hstack(loadings or [sd(sum(p.variance * (1 - p.white) for p in parts))[:, None]])
    seconds = np.full(len(own.rows), np.nan) if own.time is None else own.time / 1e6
    tau = np.full(len(own.rows), own.correlation_time)
    white = sd(sum(p.variance * p.white for p in parts))
    return _Noise(own.rows, seconds, own.reading, tau, fading, white)


def _noise_sum(noise: _Noise, group: Rows, weight: Array, size: int) -> Array:
    """For each group, the variance of Σ weight · noise."""
    order = np.lexsort((noise.reading, noise.seconds, group))
    group, weight, seconds = group[order], weight[order], noise.seconds[order]
    apart, together = np.diff(seconds, prepend=seconds[:1]), np.diff(group, prepend=-1) == 0
    same = together & ~(apart > 0) & (np.diff(noise.reading[order], prepend=-1) == 0)
    carry = np.maximum(np.nan_to_num(np.exp(-apart / noise.tau[order])) * together, same)
    columns = [(sd, carry) for sd in noise.fading.T] + [(noise.white, same.astype(float))]
    pairs = sum(_pairs(weight * sd[order], carried) for sd, carried in columns)
    return np.maximum(np.bincount(group, pairs, size), 0.0)


def _pairs(sd: Array, carry: Array) -> Array:
    """Each row's term of Σ sd_i sd_j ρ_ij, where ρ is the product of `carry` from row i to j."""
    # past_i = sd_i + carry_i · past_(i−1), unrolled by doubling the reach of each pass.
    past, carry, reach = sd.copy(), carry.copy(), 1
    while reach < len(sd) and carry.max() > 1e-17:
        past[reach:] += carry[reach:] * past[:-reach]
        carry[reach:] = carry[reach:] * carry[:-reach]
        reach *= 2
    return sd * (2 * past - sd)
