"""A formula's results for one window of paired rows, with their error sources."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from trueup.correction import frames
from trueup.correction.averages import average, near, turn_of
from trueup.correction.budget import Part, coverage_factor, summed
from trueup.correction.covariance import Errors, Rows, combine, covariance_of_sums
from trueup.correction.equation import Equation
from trueup.correction.feed import codes, times
from trueup.correction.flags import FAIL, GOOD, MISSING, SUSPECT, worst
from trueup.correction.itemised import Budget
from trueup.correction.readings import NUMBERS
from trueup.correction.spacing import Averaging
from trueup.correction.units import between
from trueup.errors import InputError
from trueup.models.model import Array
from trueup.schemas.extras import StoredCells
from trueup.store import left_out
from trueup.store.derived.inputs import Column, Constant, Input, Measured
from trueup.store.derived.pairing import Paired
from trueup.store.error_sources import errors_of
from trueup.store.marks import BELOW_DETECTION_LIMIT
from trueup.store.registry import Registry


class Doubts:
    """Each result's reasons, and the worst flag that came with any of them."""

    def __init__(self, n: int) -> None:
        self.flags = np.full(n, GOOD, np.int8)
        self.reasons: dict[str, NDArray[np.bool_]] = defaultdict(lambda: np.zeros(n, bool))

    def add(self, where: Rows | NDArray[np.bool_], flag: int, reasons: str) -> None:
        self.flags[where] = worst(self.flags[where], flag)
        for reason in filter(None, reasons.split(",")):
            self.reasons[reason][where] = True

    def inherit(
        self, rows: pa.Table, result: Rows, counted: NDArray[np.bool_], marks: bool
    ) -> None:
        """Pass the `counted` rows' flags and reasons on to their results; the `marks` if asked."""
        (which, texts), flag = codes(rows["reasons"]), rows["flag"].to_numpy()
        mark = f"input_{BELOW_DETECTION_LIMIT}" * marks
        texts = [text.replace(BELOW_DETECTION_LIMIT, mark) for text in texts]
        for each in np.unique((which * 16 + flag)[counted]):
            own = counted & (which * 16 + flag == each)
            self.add(result[own], each % 16, texts[each // 16])

    def texts(self) -> pa.Array:
        names, bits = sorted(self.reasons), np.zeros(len(self.flags), np.int64)
        for k, name in enumerate(names):
            bits |= self.reasons[name].astype(np.int64) << k
        kinds, which = np.unique(bits, return_inverse=True)
        words = [",".join(n for k, n in enumerate(names) if kind >> k & 1) for kind in kinds]
        return pa.array(words, pa.string()).take(which)


@dataclass(frozen=True)
class _Used:
    """The rows that stand for one input: each one's result, weight, and the input's derivative."""

    rows: pa.Table
    result: Rows
    weight: Array
    slope: Array


class Results:
    """Each result's `numbers` and `doubts`, and its inputs `x`, a column for each name.

    With `averaged`, the flags of the rows that may enter a mean, an input is its rows' mean.
    """

    def __init__(
        self,
        equation: Equation,
        inputs: Mapping[str, Input],
        paired: Paired,
        registry: Registry,
        averaged: list[int] | None,
        level: float,
        averaging: Mapping[str, Averaging],
    ) -> None:
        self._equation, self._inputs, self._registry = equation, inputs, registry
        self.paired, self._level, n = paired, level, len(paired.time)
        self.doubts = Doubts(n)
        #: By input: how many rows stand for it in each result, and how many flagged ones do not.
        self.counts: dict[str, Rows] = {}
        self.left_out: dict[str, int] = {}
        #: By column of uncertainties, how many of its cells were empty.
        self.unstated: dict[str, int] = {}
        self._used: dict[str, _Used] = {}
        #: By input, how far the readings that its means leave out would move them.
        self._shifts: dict[str, Array] = {}
        self.x = np.full((n, len(equation.names)), np.nan)
        #: The standard uncertainties of the columns and constants.
        self._u = np.zeros(self.x.shape)
        for name, each in inputs.items():  # columns come last, after their owners
            k = equation.names.index(name)
            if isinstance(each, Measured):
                self.x[:, k] = self._measured(name, each, averaged, averaging[name].kind)
            elif isinstance(each, Column):
                self.x[:, k], self._u[:, k] = self._column(each)
            else:
                self.x[:, k], self._u[:, k] = each.value, each.u
        value, slopes = equation.value(self.x), equation.slopes(self.x)
        slopes[:, ~self._uncertain] = 0.0
        known = np.isin(self.doubts.flags, (GOOD, SUSPECT))
        sound = known & np.isfinite(value) & np.isfinite(slopes).all(axis=1)
        self.doubts.add(known & ~sound, FAIL, "no_solution")
        #: The results that have a value. All that follows is of those alone.
        self.valued, self._slopes = np.flatnonzero(sound), slopes[sound]
        self.numbers = np.full((len(NUMBERS), n), np.nan)
        if sound.any():
            self.numbers[:, sound] = numbers = summed(value[sound], self._parts, level)
            shifts = (slopes[:, equation.names.index(k)] * v for k, v in self._shifts.items())
            moved = np.abs(sum(shifts, np.zeros(n)))[sound]
            rounding = 1e-12 * np.abs(numbers[0])
            self.doubts.add(
                self.valued[moved > numbers[-1] - numbers[0] + rounding], SUSPECT, "biased"
            )
            if not equation.linear:
                self.doubts.add(self.valued[self._bends(numbers)], SUSPECT, "nonlinear")

    def budget(self, row: int) -> Budget | None:
        """The budget of the result with this position; None if it has no value."""
        if np.isnan(value := self.numbers[0, row]):
            return None
        whole = Budget.of(value, self._parts, self._level, int(np.searchsorted(self.valued, row)))
        return replace(
            whole,
            lines=[line for line in whole.lines if (line["share"] or 0) > 1e-15] or whole.lines,
        )

    def covariance(self) -> Array:
        """The covariance matrix of the results; NaN for those without a value."""
        matrix, n = np.full((len(self.x),) * 2, np.nan), len(self.valued)
        if not n:
            return matrix
        errors, result, column, weight = self._sources
        if len(result) > frames.MAX_MATRIX_ROWS:
            raise InputError(
                f"These results rest on {len(result):,} readings, and a covariance matrix can be "
                f"had for up to {frames.MAX_MATRIX_ROWS:,}. Select a shorter period."
            )
        own = covariance_of_sums(errors, result, weight * self._slopes[result, column])
        for part in self._stated_parts():
            own += 0.0 if part.loadings is None else part.loadings @ part.loadings.T
        np.fill_diagonal(own, self.numbers[1, self.valued])  # with what no two results share
        matrix[np.ix_(self.valued, self.valued)] = own
        return matrix

    # The inputs' values

    def _measured(
        self, name: str, channel: Measured, averaged: list[int] | None, kind: str | None
    ) -> Array:
        n, doubts = len(self.x), self.doubts
        if name in self.paired.rows:
            rows, result = self.paired.rows[name], self.paired.result[name]
        else:
            assert channel.sample is not None
            rows, result, averaged = channel.sample.take(np.zeros(n, np.intp)), np.arange(n), None
        found = np.bincount(result, minlength=n)
        doubts.add(found == 0, MISSING, "unpaired")
        used = np.isin(rows["flag"].to_numpy(), averaged or (GOOD, SUSPECT))
        if averaged is None:
            doubts.add(found > 1, FAIL, "several_partners")
            used &= found[result] == 1
        self.counts[name] = count = np.bincount(result[used], minlength=n)
        counted = (used | (count[result] == 0)) if averaged else found[result] == 1
        doubts.inherit(rows, result, counted, channel.sample is None or self._all_undetected)
        if averaged:
            doubts.add((found > 0) & (count == 0), MISSING, "missing")
            credible = left_out.sort(rows, self._registry, SUSPECT in averaged).credible
            self.left_out[name] = int(credible.sum())
        weight = self.paired.weight.get(name, np.ones(n))
        which, units = codes(rows["corrected_unit"])
        conversions = [between(each, channel.unit) or (np.nan, 0.0) for each in (*units, None)]
        gain, offset = np.array(conversions)[which].T
        doubts.add(result[used & np.isnan(gain)], FAIL, "unit_mismatch")
        value, turn = (
            gain * rows["corrected"].to_numpy() + offset,
            turn_of(kind, channel.unit, channel.channel),
        )
        mean, slope = average(kind, value[used], weight[used], result[used], n, turn)
        if averaged and credible.any():
            both = used | credible
            whole = average(kind, value[both], weight[both], result[both], n, turn)[0]
            self._shifts[name] = np.nan_to_num(near(whole - mean, 0.0, turn))
        rows, result, weight, gain = rows.filter(used), result[used], weight[used], gain[used]
        share = weight / np.bincount(result, weight)[result]
        self._used[name] = _Used(rows, result, share, slope * gain)
        return mean

    @property
    def _all_undetected(self) -> bool:
        """A blank is meant to be below the limit. That marks a result only if all else is, too."""
        return all(
            each.sample is not None and BELOW_DETECTION_LIMIT in each.sample["reasons"][0].as_py()
            for each in self._inputs.values()
            if isinstance(each, Measured)
        )

    def _column(self, column: Column) -> tuple[Array, Array]:
        own = self._used[column.owner]
        values = _numbers(own.rows, column.name)
        self.doubts.add(own.result[~np.isfinite(values)], MISSING, "missing")
        u = np.zeros(len(values))
        if column.u_name:
            u = _numbers(own.rows, column.u_name)
            worded = StoredCells(own.rows, column.u_name).words().is_valid()
            if (bad := (u < 0) | np.isinf(u) | (np.isnan(u) & np.asarray(worded))).any():
                row = own.rows.slice(int(bad.argmax()), 1)
                raise InputError(
                    f"Input {row['input_id'][0]}, row {row['input_row'][0]}, at "
                    f"{pd.Timestamp(times(row)[0], unit='us'):%Y-%m-%dT%H:%M:%SZ}: "
                    f"{column.u_name!r} is {StoredCells(row, column.u_name).text()[0]}, which is "
                    "no standard uncertainty. Put it right with `trueup correct --amend`."
                )
            self.unstated[column.u_name] = int(np.sum(np.isnan(u) & np.isfinite(values)))
        return self._mean(own, values), np.sqrt(self._mean(own, own.weight * np.nan_to_num(u) ** 2))

    def _mean(self, own: _Used, values: Array) -> Array:
        some = np.bincount(own.result, minlength=len(self.x)) > 0
        return np.where(some, np.bincount(own.result, own.weight * values, len(self.x)), np.nan)

    @property
    def _uncertain(self) -> NDArray[np.bool_]:
        return np.array([n in self._used for n in self._equation.names]) | (self._u > 0).any(axis=0)

    # Their errors

    @cached_property
    def _sources(self) -> tuple[list[Errors], Rows, Rows, Array]:
        """The errors of all the rows used, with each row's result, column of `x`, and weight."""
        position = np.full(len(self.x), -1)
        position[self.valued] = np.arange(len(self.valued))
        tables, pieces = [], []
        for name, own in self._used.items():
            kept = position[own.result] >= 0
            column = np.full(kept.sum(), self._equation.names.index(name))
            tables.append(own.rows.filter(kept))
            pieces.append((position[own.result][kept], column, own.slope[kept]))
        result, column, weight = map(np.concatenate, zip(*pieces, strict=True))
        return errors_of(pa.concat_tables(tables), self._registry), result, column, weight

    def _combined(self, slopes: Array) -> list[Part]:
        """The parts that the channels give to each result's Σ slope · input."""
        errors, result, column, weight = self._sources
        return combine(errors, result, weight * slopes[result, column])

    @cached_property
    def _parts(self) -> list[Part]:
        parts, shared = self._combined(self._slopes), []
        for name in self._used.keys() - self.paired.rows.keys():
            # A blank's noise is the same in every result, so no mean of them would shrink it.
            alone = self._slopes * (np.array(self._equation.names) == name)
            for k, own in enumerate(self._combined(alone)):
                if own.random:
                    size = np.minimum(own.variance, parts[k].variance)
                    parts[k] = replace(parts[k], variance=parts[k].variance - size)
                    label = f"{own.name} of {name}"
                    shared.append(replace(own, name=label, of="", variance=size, random=False))
        return [*parts, *sorted(shared, key=lambda part: part.name), *self._stated_parts()]

    def _stated_parts(self) -> Iterator[Part]:
        """The parts of the columns and constants. Two names for one column are one error."""
        errors: dict[str, list[int]] = defaultdict(list)
        for k, name in enumerate(self._equation.names):
            if isinstance(each := self._inputs[name], Column):
                errors[f"column {each.name} of {each.owner}"].append(k)
            elif isinstance(each, Constant):
                errors[f"constant {name}"].append(k)
        for label, own in errors.items():
            each = self._inputs[self._equation.names[own[0]]]
            size = (self._slopes * self._u[self.valued])[:, own].sum(axis=1)
            random = isinstance(each, Column) and each.owner in self.paired.rows
            dof = each.dof if isinstance(each, Constant) else np.inf
            yield Part(label, size**2, dof, random, label, None if random else size[:, None])

    def _bends(self, numbers: Array) -> NDArray[np.bool_]:
        u, names = self._u[self.valued], self._equation.names
        axes, measured = np.eye(len(names)), [names.index(name) for name in self._used]

        def variance(slopes: Array) -> Array:
            parts = self._combined(np.broadcast_to(slopes, u.shape))
            return np.asarray(summed(numbers[0], parts, self._level)[1])

        for k in measured:
            u[:, k] = np.sqrt(variance(axes[k]))
        correlation = np.tile(axes, (len(u), 1, 1))
        for i, j in combinations(measured, 2):  # var(a/u_a + b/u_b) = 2 + 2r
            r = variance((axes[i] + axes[j]) / np.where(u > 0, u, np.inf)) / 2 - 1
            correlation[:, i, j] = correlation[:, j, i] = np.nan_to_num(r) * (u[:, i] * u[:, j] > 0)
        t, U = coverage_factor(numbers[4], self._level), numbers[6] - numbers[0]
        return self._equation.bends(self.x[self.valued], u, correlation, t, U)


def _numbers(rows: pa.Table, name: str) -> Array:
    return np.asarray(StoredCells(rows, name).numbers().to_numpy(zero_copy_only=False), float)
