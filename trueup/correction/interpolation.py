"""A calibration for the time between two others, which moves steadily from one to the next."""

from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from trueup.correction.budget import Part, effective_dof, total
from trueup.correction.calibration import Calibration
from trueup.correction.drift import Drift, observed_rate
from trueup.correction.flags import Reason
from trueup.correction.readings import Readings, Results
from trueup.correction.student import coverage_factor
from trueup.correction.timeline import Channel, Timeline
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.methods.fit import squares
from trueup.models.model import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Interpolation(Calibration):
    """(1 − w) · first + w · second, where w goes from 0 to 1 between their dates.

    Its parameters and range are the first's. A reading that only the first can correct keeps
    the first's result.
    """

    first: Calibration
    second: Calibration

    @classmethod
    def between(cls, first: Calibration, second: Calibration) -> "Interpolation":
        if not _same_units(first, second):
            raise InputError(
                f"Calibrations {first.id} and {second.id} are in different units, so there is "
                "nothing between them. Fit one of them again in the other's units."
            )
        return cls.of(first, second)

    @classmethod
    def of(cls, first: Calibration, second: Calibration) -> "Interpolation":
        """`between`, unchecked: what was stored must load, whatever pint later makes of a unit."""
        own = {f.name: getattr(first, f.name) for f in fields(Calibration)}
        details = {"interpolates": [first.id, second.id]}
        own |= {
            "fit": replace(first.fit, details=details, warnings=()),
            "method": "interpolation",
            "reference_unit": first.reference_unit or second.reference_unit,
            "ranges": {**second.ranges, **first.ranges},
            "valid_to": second.valid_from,
            "correlation_time": first.correlation_time or second.correlation_time,
            "drift": None,
        }
        return cls(**own, first=first, second=second)

    @property
    def parents(self) -> tuple[Calibration, ...]:
        return self.first, self.second

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.first.covariates + self.second.covariates))

    @property
    def formula(self) -> str:
        return f"from [{self.first.formula}] to [{self.second.formula}], in step with time"

    def weight(self, readings: Readings) -> Array:
        """w, the second calibration's share."""
        if readings.time is None:
            raise InputError("An interpolated calibration needs each reading's timestamp.")
        return np.clip(self._start().age(readings) / self._span(), 0, 1)

    def apply(self, readings: Readings, level: float) -> Results:
        a, b = (parent.apply(_for(parent, readings), level) for parent in self.parents)
        both = np.flatnonzero(~a.absent() & ~b.absent() & ~self._first_alone(readings))
        rows = readings.take(both)
        w, parts = self.weight(rows), self._blend(rows)
        value = (1 - w) * a["corrected"][both] + w * b["corrected"][both]
        lower, upper = (
            np.where(w < 0.5, (a[end] - a["corrected"])[both], (b[end] - b["corrected"])[both])
            for end in ("lower", "upper")
        )
        random, systematic = total(parts, random=True), total(parts, random=False)
        with np.errstate(all="ignore"):
            dof = np.broadcast_to(effective_dof(parts), w.shape)
        half = coverage_factor(dof, level) * np.sqrt(random + systematic)
        reasons = (a.reasons | b.reasons)[both] & ~np.uint8(Reason.EXPIRED)
        # Where the slope is weak, the nearer calibration's lopsided interval is kept as well.
        weak = (reasons & Reason.WEAK_SLOPE) > 0
        lower = value + np.where(weak, np.minimum(lower, -half), -half)
        upper = value + np.where(weak, np.maximum(upper, half), half)
        numbers = np.array([value, random + systematic, random, systematic, dof, lower, upper])
        a.put(both, Results(numbers, reasons))
        return a

    def budget(self, readings: Readings) -> list[Part]:
        alone = self._first_alone(readings)
        parts = [part.weighted(~alone) for part in self._blend(readings)]
        if alone.any():
            parts += [p.weighted(alone) for p in self.first.budget(_for(self.first, readings))]
        return parts

    def _first_alone(self, readings: Readings) -> NDArray[np.bool_]:
        """Where the second has no root, or, as in stored results, only the first a strict one."""
        first, second = self.first.corrector, self.second.corrector
        alone = ~np.isfinite(second.estimate(readings, strict=True)[0])
        rest = readings.take(alone)
        stored = np.isfinite(first.estimate(rest, strict=True)[0])
        alone[alone] = stored | ~np.isfinite(second.estimate(rest)[0])
        return alone

    def _blend(self, readings: Readings) -> list[Part]:
        w, parts, standard = self.weight(readings), [], []
        for parent, share, name in zip(self.parents, (1 - w, w), ("first", "second"), strict=True):
            for part in parent.fitted_budget(_for(parent, readings)):
                if part.name == "u_common":
                    standard.append(part.weighted(share))
                    continue
                # The two fits err independently. The other errors are the reading's own, or its
                # day's: the same ones, whichever fit describes them.
                part = part.weighted(share if part.name == "calibration" else np.sqrt(share))
                parts.append(replace(part, name=f"{part.name} ({name})"))
        if standard:  # one standard stands behind both
            loadings = np.sum([part.loadings for part in standard], axis=0)  # type: ignore[arg-type]
            parts.append(replace(standard[0], variance=squares(loadings), loadings=loadings))
        second, dof = self.second, 1.0
        if second.drift is None:
            rate = np.nan_to_num(observed_rate(self.parents, readings))
        else:
            rate, dof = second.drift.rate(second, readings), second.drift.dof
        # Pinned at both ends, the random walk is a bridge.
        span, size = self._span(), np.sqrt(rate)[:, None]
        name = f"{self.id} drift"
        bridge = rate * span * w * (1 - w)
        parts.append(Part("drift", bridge, dof, False, name, size, name, w * span, span))
        # A calibration may take over later than its date, or earlier. There the walk is free.
        age = self._start().age(readings)
        if (free := age - np.clip(age, 0, span)).any():
            beyond = rate * np.abs(free)
            parts.append(Part("drift (beyond)", beyond, dof, False, name, size, name, free))
        return parts

    def _start(self) -> Drift:
        assert self.first.date is not None
        return Drift(self.first.date)

    def _span(self) -> float:
        return float((pd.Timestamp(self.second.date) - self._start().since).total_seconds())

    def _content(self) -> dict[str, Any]:
        return {"parents": [parent.document() for parent in self.parents]}

    def _identity(self) -> Any:
        return ["interpolation", self.first.id, self.second.id]


def interpolations(timeline: Timeline, channel: Channel) -> list[Calibration]:
    """The interpolations between a channel's neighbouring calibrations that it does not yet have.

    Both must be dated, in the same units, and of one reading; multivariate fits stay as they are.
    """
    present = {c.id for c in timeline.channels.get(channel, ())}
    made: list[Calibration] = [
        Interpolation.between(a, b)
        for a, b in pairwise(timeline.succession(channel))
        if a.date is not None
        and b.date is not None
        and a.date < b.date
        and _same_units(a, b)
        and type(a) is type(b) is Calibration
    ]
    return [c for c in made if c.id not in present]


def _same_units(a: Calibration, b: Calibration) -> bool:
    # Only a calibration that knows its readings' unit converts them, so both must or neither.
    readings = agree(a.unit, b.unit) and (a.unit is None) == (b.unit is None)
    return readings and agree(a.reference_unit, b.reference_unit)


def _for(parent: Calibration, readings: Readings) -> Readings:
    return replace(readings, z={name: readings.z[name] for name in parent.covariates})
