"""A calibration: an immutable fitted function, with its covariance, range and validity."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction import frames, units
from trueup.correction.budget import Part
from trueup.correction.canonical import content_id, dumps, filled, plain
from trueup.correction.curve import Corrector
from trueup.correction.drift import Drift
from trueup.correction.flags import Reason, mark
from trueup.correction.readings import Readings, Results
from trueup.errors import InputError
from trueup.methods.fit import Fit

#: Of the JSON document. Ids are hashes of it, so no field of it may be renamed, dropped or given
#: another meaning. A field that is None is neither written nor hashed, so one that is added, here
#: or in the fit, must default to None. tests/correction/documents.jsonl holds us to that.
FORMAT = 1
DEFAULTS = {"instrument_id": "default", "quantity": "value"}
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """One channel's calibration. Make one with `trueup.fit`."""

    fit: Fit
    method: str
    direction: str
    #: The fitted range of the model's "x" and of each covariate.
    ranges: Mapping[str, tuple[float, float]]
    n_points: int
    #: A hash of the fitted points.
    points_sha256: str
    instrument_id: str = DEFAULTS["instrument_id"]
    quantity: str = DEFAULTS["quantity"]
    #: The unit of the readings, where the campaign stated it.
    unit: str | None = None
    #: The unit of the reference, and so of every corrected value, where it was stated.
    reference_unit: str | None = None
    valid_from: pd.Timestamp | None = None
    valid_to: pd.Timestamp | None = None
    #: Seconds over which the campaign's residuals are correlated; None if they are not.
    correlation_time: float | None = None
    #: The campaign's first and last time.
    period: tuple[pd.Timestamp, pd.Timestamp] | None = None
    #: (a, r, t): drift was stated as a standard uncertainty a + r·|value| after t seconds.
    stated_drift: tuple[float, float, float] | None = None
    #: None while the channel's drift is unknown.
    drift: Drift | None = None

    def __post_init__(self) -> None:
        self.fit.beta.setflags(write=False)
        self.fit.root.setflags(write=False)

    @cached_property
    def id(self) -> str:
        """A hash of the content."""
        earlier = self.drift and [self.drift.since, *(c.id for c in self.drift.earlier)]
        return content_id([self.fingerprint, self.valid_from, self.valid_to, earlier])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the fit without its validity and past, to recognise a repeated campaign."""
        return content_id(self._identity())

    @cached_property
    def start(self) -> int | None:
        """`valid_from`, in microseconds since 1970."""
        return None if self.valid_from is None else microseconds(self.valid_from)

    @property
    def date(self) -> pd.Timestamp | None:
        """When the instrument was as this calibration describes it: the middle of the campaign."""
        if self.period is None:
            return self.valid_from
        return self.period[0] + (self.period[1] - self.period[0]) / 2

    @property
    def parents(self) -> tuple["Calibration", ...]:
        """The two calibrations that this one interpolates between, if it does."""
        return ()

    @cached_property
    def members(self) -> tuple["Calibration", ...]:
        """The calibration of each channel: this one, unless it is a multivariate group."""
        return (self,)

    @property
    def model(self) -> str:
        return self.fit.model.spec

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.fit.model.covariates

    @property
    def formula(self) -> str:
        """The fitted function, with its numbers put in."""
        y, x = ("reference", "reading") if self._inverse else ("reading", "reference")
        return f"{y} = {self.fit.model.text(self.fit.beta, x)}"

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.fit.reported()[0], index=self.fit.model.names)

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.fit.reported()[1])), index=self.fit.model.names)

    @property
    def covariance(self) -> pd.DataFrame:
        names = self.fit.model.names
        return pd.DataFrame(self.fit.reported()[1], index=names, columns=names)

    @property
    def sigma(self) -> float:
        """The residual standard deviation (at weight 1), or the typical stated uncertainty."""
        return self.fit.sigma

    @property
    def dof(self) -> float:
        """Points less fitted parameters."""
        return self.fit.dof

    @property
    def range(self) -> tuple[float, float]:
        """The fitted range of the reference; of the reading, in the inverse direction."""
        return self.ranges["x"]

    @property
    def details(self) -> dict[str, Any]:
        """The method's own results and tests."""
        return {k: plain(v) for k, v in self.fit.details.items() if k != "diagnostics"}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The checks of the fit against its campaign."""
        return dict(plain(self.fit.details.get("diagnostics", {})))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.fit.warnings

    @cached_property
    def corrector(self) -> Corrector:
        return Corrector(self.fit, self._inverse, self.ranges)

    @cached_property
    def line(self) -> list[float] | None:
        """The few numbers that describe a plain straight line; None for anything more."""
        from trueup.correction.line_table import describe  # which builds on this module

        return describe(self)

    def correct(
        self,
        readings: Any,
        level: float = 0.95,
        *,
        timezone: str | None = None,
        n_readings: Any = None,
        u_reading: Any = None,
    ) -> pd.DataFrame:
        """Correct a feed DataFrame, or plain numbers, and return the corrected table.

        Times matter for flagging `expired`, and for drift, which takes a reading with no time as
        made now. Rows that name another channel than this
        calibration's are flagged `no_calibration`.

        `n_readings` and `u_reading` stand for the feed's columns: one number, or one a reading.
        """
        frame = frames.as_frame(readings, "reading")
        frame = frames.with_columns(frame, n_readings=n_readings, u_reading=u_reading)
        timed = self.valid_to is not None or self.drift is not None
        arrays = self.readings(frame, timed, timezone)
        results = self.apply(arrays, level)
        foreign = self._foreign(frame)
        named = {"calibration_id": self.id, "corrected_unit": self.reference_unit}
        texts = {
            n: pa.repeat(pa.scalar(v, pa.large_string()), len(frame)) for n, v in named.items()
        }
        if foreign.any():
            results.put(foreign, Results.uncalibrated(arrays.reading[foreign]))
            own = pa.array(np.arange(len(frame)), mask=foreign)
            texts = {name: column.take(own) for name, column in texts.items()}
        return frames.to_frame(frame, results, "corrected", **texts)

    def predict(self, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """The reading to expect at each reference value, as `predicted`.

        `variance` is that of one new reading, and `variance_systematic` that of the curve alone.
        A DataFrame brings `reference`, any covariates and, optionally, `u_reference`.
        """
        frame = frames.as_frame(reference, "reference")
        u = frames.numbers(frame, "u_reference") if "u_reference" in frame else np.zeros(1)
        z = {name: frames.numbers(frame, name) for name in self.covariates}
        x = frames.numbers(frame, "reference")
        results = self.corrector.predict(x, np.nan_to_num(u), z, level)
        return frames.to_frame(frame, results, "predicted")

    def apply(self, readings: Readings, level: float) -> Results:
        """`correct`, on arrays."""
        results = self.corrector.correct(readings, level, self._drift if self.drift else None)
        if self.valid_to is not None and readings.time is not None:
            late = readings.time >= microseconds(self.valid_to)
            results.reasons[:] |= mark(late & ~results.absent(), Reason.EXPIRED)
        return results

    def covariance_of(self, readings: Any, *, timezone: str | None = None) -> pd.DataFrame:
        """The covariance matrix of these readings' corrected values; NaN where there is none."""
        from trueup.correction.covariance import covariance_matrix  # which builds on this module

        frame = frames.as_frame(readings, "reading")
        frames.check_matrix_size(frame)
        arrays = self.readings(frame, True, timezone)
        valued = np.flatnonzero(~self.apply(arrays, 0.95).absent() & ~self._foreign(frame))
        use = (self, valued, arrays.take(valued))
        return pd.DataFrame(covariance_matrix([use], len(frame)), frame.index, frame.index)

    def readings(self, frame: pd.DataFrame, timed: bool, timezone: str | None = None) -> Readings:
        """A feed table as the arrays that `apply` and `budget` take; with its times if `timed`."""
        readings = frames.to_readings(frame, self.covariates, timed, timezone)
        if self.unit is None or "unit" not in frame:
            return readings
        which, stated = pd.factorize(frame["unit"].astype("string"))
        return self.in_own_unit(readings, which, list(stated))

    def in_own_unit(self, readings: Readings, which: Any, stated: list[str]) -> Readings:
        """The readings in the campaign's unit, where row i states `stated[which[i]]`."""
        assert self.unit is not None
        return units.converted(readings, which, stated, self.unit)

    def budget(self, readings: Readings) -> list[Part]:
        """Each reading's variance, term by term, in the squared unit of the corrected value."""
        return self.fitted_budget(readings) + ([self._drift(readings)] if self.drift else [])

    def fitted_budget(self, readings: Readings) -> list[Part]:
        """`budget`, without drift."""
        return [
            replace(part, estimate=f"{self.fingerprint} {part.estimate}", source=self._source(part))
            for part in self.corrector.terms(readings)
        ]

    def bare(self) -> "Calibration":
        """The function alone, without its commentary and its own past."""
        fit = replace(self.fit, details={"dof": self.fit.dof}, warnings=())
        return replace(self, fit=fit, drift=None)

    def with_validity(self, valid_from: Any, valid_to: Any) -> "Calibration":
        """The same function over [valid_from, valid_to); None is without limit."""
        start, end = frames.utc(valid_from, "valid_from"), frames.utc(valid_to, "valid_to")
        if start is not None and end is not None and end <= start:
            raise InputError(f"valid_to ({end}) must be after valid_from ({start}).")
        return replace(self, valid_from=start, valid_to=end)

    def summary(self) -> dict[str, Any]:
        """What a person or a script wants to know of this calibration, as JSON values."""
        values, covariance = self.fit.reported()
        names = self.fit.model.names
        shown = (
            "id instrument_id quantity unit reference_unit method model direction formula "
            "valid_from valid_to n_points range sigma dof correlation_time details diagnostics "
            "warnings"
        )
        summary = {name: getattr(self, name) for name in shown.split()} | {
            "params": dict(zip(names, values, strict=True)),
            "std_errors": dict(zip(names, np.sqrt(np.diag(covariance)), strict=True)),
            "covariance": covariance,
            "drift": self.drift and {"since": self.drift.since, "changes": len(self.drift.earlier)},
        }
        return dict(plain(summary))

    def plot(self, campaign: pd.DataFrame | None = None) -> Any:
        """A matplotlib Figure of the fit, residuals, correction and uncertainty.

        A calibration does not keep its points: give its `campaign` to see them.
        """
        return import_module("trueup.reports.plots").plot(self, campaign)

    def _repr_html_(self) -> str:
        return str(import_module("trueup.reports.calibration").notebook(self))

    def to_json(self) -> str:
        return dumps(self.document())

    def document(self) -> dict[str, Any]:
        """What `to_json` writes."""
        return {**filled(self._content()), "id": self.id, "format": FORMAT}

    @classmethod
    def from_json(cls, text: str | bytes) -> "Calibration":
        """Read what `to_json` wrote; refuses content that no longer matches its id."""
        try:
            return _restore(json.loads(text))
        except InputError:
            raise
        except _MALFORMED as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"This is not a calibration as to_json writes it: {cause}. "
                "If a newer trueup wrote it, upgrade."
            ) from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<Calibration {self.id} of {self.instrument_id}/{self.quantity}: {self.formula}>"

    @property
    def _inverse(self) -> bool:
        return self.direction == "inverse"

    def _foreign(self, frame: pd.DataFrame) -> Any:
        """The rows that name another channel."""
        foreign = np.zeros(len(frame), bool)
        for name, default in DEFAULTS.items():
            if name in frame and (own := getattr(self, name)) != default:
                foreign |= (frame[name].astype("string").fillna(own) != own).to_numpy(bool)
        return foreign

    def _drift(self, readings: Readings) -> Part:
        assert self.drift is not None
        rate, age = self.drift.rate(self, readings), self.drift.age(readings)
        name = f"{self.id} drift"
        size = np.sqrt(rate)[:, None]
        return Part("drift", rate * np.abs(age), self.drift.dof, False, name, size, name, age)

    def _source(self, part: Part) -> str:
        """The name of the error behind a part. A channel's standard is taken to stay the same."""
        channel = content_id([self.instrument_id, self.quantity])
        return f"{channel if part.name == 'u_common' else self.fingerprint} {part.name}"

    def _identity(self) -> Any:
        content = self._content()
        # Commentary names row numbers, and so would make the id depend on the order of rows.
        del content["fit"]["details"], content["fit"]["warnings"]
        del content["valid_from"], content["valid_to"], content["drift"]
        return filled(content)

    def _content(self) -> dict[str, Any]:
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        if self.drift is not None:
            earlier = [calibration.document() for calibration in self.drift.earlier]
            own["drift"] = {"since": self.drift.since, "earlier": earlier}
        return {**own, "fit": self.fit.to_dict()}


def _restore(stored: dict[str, Any]) -> Calibration:
    # These two modules build on this one.
    from trueup.correction import interpolation, multivariate

    if (version := stored.pop("format")) > FORMAT:
        raise InputError(
            f"Calibration {stored.get('id')} has format {version}, and this trueup reads up to "
            f"format {FORMAT}. Upgrade to a newer trueup."
        )
    stated = stored.pop("id")
    calibration: Calibration
    if "parents" in stored:
        calibration = interpolation.Interpolation.of(*map(_restore, stored["parents"]))
    else:
        stored["ranges"] = {name: tuple(ends) for name, ends in stored["ranges"].items()}
        for name in ("valid_from", "valid_to"):
            stored[name] = frames.utc(stored.get(name), name)
        if period := stored.get("period"):
            stored["period"] = tuple(frames.utc(end, "period") for end in period)
        if rate := stored.get("stated_drift"):
            stored["stated_drift"] = tuple(rate)
        if drift := stored.get("drift"):
            earlier = tuple(map(_restore, drift["earlier"]))
            stored["drift"] = Drift(frames.utc(drift["since"], "since"), earlier)
        if "joint" in stored:
            calibration = multivariate.restore(stored)
        else:
            calibration = Calibration(Fit.from_dict(stored.pop("fit")), **stored)
    if calibration.id != stated:
        raise InputError(f"Calibration {stated} was edited: its content does not match its id.")
    return calibration


def microseconds(when: pd.Timestamp) -> int:
    """Microseconds since 1970, in UTC."""
    return int(when.as_unit("us").asm8.view(np.int64))
