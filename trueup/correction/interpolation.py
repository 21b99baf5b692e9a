"""The transform for the time between two calibrations, moving steadily from one to the next."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from trueup.correction.averages import near
from trueup.correction.budget import Part, summed
from trueup.correction.covariance import joined
from trueup.correction.curve import Curve
from trueup.correction.flags import Reason
from trueup.correction.readings import Readings, Results
from trueup.correction.transform import Column, Dated, DriftPart, Origin, Transform, observed_rate
from trueup.correction.trust import Outside
from trueup.errors import InputError
from trueup.models.model import Array


class Parent(Dated, Protocol):
    """What an interpolation uses of each of its two calibrations."""

    def apply(self, readings: Readings, level: float) -> Results: ...

    def parts(self, readings: Readings, drift: bool = True) -> list[Part]: ...

    def drift_rate(self, readings: Readings) -> tuple[Array, float] | None: ...


@dataclass(frozen=True, eq=False)
class Interpolation(Transform):
    """(1 − w) · first + w · second, where w goes from 0 to 1 between their dates.

    Its fit and range are the first's. A reading that only the first can correct keeps the first's
    result. The drift between the two is part of its own budget, so it is given no other.
    """

    first: Parent
    second: Parent

    @property
    def covariates(self) -> tuple[str, ...]:
        both = self.first.transform.covariates + self.second.transform.covariates
        return tuple(dict.fromkeys(both))

    @property
    def formula(self) -> str:
        first, second = self.first.transform.formula, self.second.transform.formula
        return f"from [{first}] to [{second}], in step with time"

    @property
    def _turn(self) -> float | None:
        return self.fit.turn or self.second.transform.fit.turn

    def weights(self, readings: Readings) -> list[Array]:
        if readings.time is None:
            raise InputError("An interpolated calibration needs each reading's timestamp.")
        w = np.clip(readings.age(self.first.date) / self._span, 0, 1)
        return [1 - w, w]

    def correct(self, readings: Readings, level: float, drift: DriftPart | None = None) -> Results:
        a, b = (parent.apply(_for(parent, readings), level) for parent in self._parents)
        if turn := self._turn:
            b.turn_to(a["corrected"], turn)
        both = np.flatnonzero(~a.absent() & ~b.absent())
        rows = readings.take(both)
        w, parts = self.weights(rows)[1], self._blend(rows, "drift")
        value = (1 - w) * a["corrected"][both] + w * b["corrected"][both]
        lower, upper = (
            np.where(w < 0.5, (a[end] - a["corrected"])[both], (b[end] - b["corrected"])[both])
            for end in ("lower", "upper")
        )
        numbers = summed(value, parts, level)
        reasons = (a.reasons | b.reasons)[both] & ~np.uint8(Reason.EXPIRED)
        # Where the slope is weak, the nearer calibration's lopsided interval is kept as well.
        weak = (reasons & Reason.WEAK_SLOPE) > 0
        np.minimum(numbers[-2], value + lower, out=numbers[-2], where=weak)
        np.maximum(numbers[-1], value + upper, out=numbers[-1], where=weak)
        a.put(both, Results(numbers, reasons))
        if turn:
            a.turn_to(turn / 2, turn)
        return a

    def parts(self, readings: Readings, origin: Origin) -> list[Part]:
        alone = ~np.isfinite(self.second.transform.estimate(readings)[0])
        name = f"{origin.fingerprint} drift"
        of = f"{origin.instrument_id}/{origin.quantity}"
        parts = [part.weighted(~alone) for part in self._blend(readings, name, of)]
        if alone.any():
            parts += [p.weighted(alone) for p in self.first.parts(_for(self.first, readings))]
        return parts

    def estimate(self, readings: Readings) -> tuple[Array, Array]:
        (a, va), (b, vb) = (parent.transform.estimate(readings) for parent in self._parents)
        w = self.weights(readings)[1] * np.isfinite(b)
        b, vb = np.nan_to_num(near(b, a, self._turn)), np.nan_to_num(vb)
        return (1 - w) * a + w * b, (1 - w) ** 2 * va + w**2 * vb

    def outside(self, readings: Readings, value: Array) -> list[Outside]:
        found = []
        for parent, name in zip(self._parents, ("first", "second"), strict=True):
            own = _for(parent, readings)
            for each in parent.transform.outside(own, parent.transform.estimate(own)[0]):
                found.append(each._replace(limits=f"{each.limits} of the {name} calibration"))
        return found

    def predict(self, column: Column, level: float) -> Results:
        """A reference value has no time, so this is the first's prediction."""
        trusted = self.first.transform.trust_range
        curve = Curve(self.fit, self.direction, self.ranges, trust_range=trusted)
        return curve.predict(column, level)

    def _blend(self, readings: Readings, walk: str, of: str = "") -> list[Part]:
        """The budget where both parents give a value. `walk` names the source of the drift."""
        weights, parts, shared = self.weights(readings), [], []
        for parent, share, name in zip(self._parents, weights, ("first", "second"), strict=True):
            for part in parent.parts(_for(parent, readings), drift=False):
                if part.steady or (part.built_in and part.name != "calibration"):
                    shared.append(part.weighted(share))  # one standard may stand behind both
                    continue
                # The two fits' errors are independent. The other errors belong to the reading or
                # to its day, and both fits describe the same ones, so their variances are averaged.
                part = part.weighted(share if part.built_in else np.sqrt(share))
                parts.append(replace(part, name=f"{part.name} ({name})"))
        parts += joined(shared, len(readings))
        rate, dof = self.second.drift_rate(readings) or (
            np.nan_to_num(observed_rate(self._parents, readings)),
            1.0,
        )
        # Drift is a random walk. Between the two dates it is known at both ends: a Brownian bridge.
        span, size, w = self._span, np.sqrt(rate)[:, None], weights[1]
        bridge = rate * span * w * (1 - w)
        parts.append(Part("drift", bridge, dof, False, walk, size, walk, w * span, span, of=of))
        # Validity may reach before the first date or past the second, where the walk is free.
        age = readings.age(self.first.date)
        if (free := age - np.clip(age, 0, span)).any():
            beyond = rate * np.abs(free)
            parts.append(Part("drift (beyond)", beyond, dof, False, walk, size, walk, free, of=of))
        return parts

    @property
    def _parents(self) -> tuple[Parent, Parent]:
        return self.first, self.second

    @property
    def _span(self) -> float:
        return float((self.second.date - self.first.date).total_seconds())


def _for(parent: Parent, readings: Readings) -> Readings:
    """The readings with only the covariates that this parent uses."""
    return replace(readings, z={name: readings.z[name] for name in parent.transform.covariates})
