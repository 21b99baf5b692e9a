"""A calibration: an immutable record of channel, validity, drift and origin around a transform."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property
from math import isclose
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup import display
from trueup.correction import frames, line_table, trust
from trueup.correction.budget import SLIGHT_PULL, Part
from trueup.correction.canonical import content_id, dumps, filled, plain
from trueup.correction.covariance import Errors, Rows, covariance_matrix
from trueup.correction.curve import Curve
from trueup.correction.flags import Reason, mark
from trueup.correction.interpolation import Interpolation
from trueup.correction.itemised import Budget
from trueup.correction.multivariate import Group, Multivariate
from trueup.correction.readings import Readings, Results, microseconds
from trueup.correction.recipe import CLOSE, Recipe, same_result, stated
from trueup.correction.standard import Standard
from trueup.correction.transform import Origin, Transform, observed_rate
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.methods import pulling_methods
from trueup.methods.fit import Fit, Term, restore
from trueup.methods.joint import Joint
from trueup.models.model import Array

#: The version of the JSON document. Ids are hashes of that document, so none of its fields may be
#: renamed, dropped or given another meaning. A field that is None is neither written nor hashed, so
#: a new field, here or in the fit, must default to None. tests/correction/test_documents.py checks.
FORMAT = 1
DEFAULTS = {"instrument_id": "default", "quantity": "value"}
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


class DriftSummary(TypedDict):
    since: str
    #: How many changes the rate was learnt from; 0 if it was stated.
    changes: int


class CalibrationSummary(TypedDict):
    """`Calibration.summary()`. JSON has no infinity or NaN, so those are "inf" and None."""

    id: str
    instrument_id: str
    pattern: bool
    quantity: str
    unit: str | None
    reference_unit: str | None
    method: str
    model: str
    direction: str
    formula: str
    valid_from: str | None
    valid_to: str | None
    n_points: int
    range: list[float]
    trust_range: dict[str, list[float]] | None
    sigma: float | dict[str, float]
    dof: float
    correlation_time: float | None
    details: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: list[str]
    params: dict[str, float]
    std_errors: dict[str, float]
    covariance: list[list[float]]
    drift: DriftSummary | None


@dataclass(frozen=True, eq=False)
class Drift:
    """A calibration's drift. It is settled at publication, from the channel's past alone."""

    #: The time from which age counts: the middle of the campaign.
    since: pd.Timestamp
    #: The channel's earlier calibrations, oldest first; none where the rate was stated.
    earlier: tuple["Calibration", ...] = ()

    @property
    def dof(self) -> float:
        return float(len(self.earlier)) or np.inf

    def rate(self, own: "Calibration", readings: Readings) -> Array:
        """The variance that each reading's value gains in a second."""
        if own.stated_drift is not None:
            constant, relative, seconds = own.stated_drift
            value = own.transform.estimate(readings)[0]
            return (constant + relative * np.abs(value)) ** 2 / seconds
        history = [*self.earlier, own]
        rate = observed_rate(history, readings)
        if (unknown := np.isnan(rate)).any():  # no two neighbours both reach these readings
            in_range = observed_rate(history, own.transform.across())
            rate[unknown] = np.fmax.reduce(in_range, initial=0)
        return rate


@dataclass(frozen=True)
class ReferenceChannel:
    """The stored channel whose corrected values were a campaign's reference."""

    instrument_id: str
    quantity: str
    #: The ids of the calibrations that gave those values.
    calibrations: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """One channel's calibration, or the group of a multivariate fit. Make one with `trueup.fit`."""

    #: What turns readings into values and their errors.
    transform: Transform
    method: str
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
    #: The two calibrations that this one interpolates between, if it does.
    parents: tuple["Calibration", ...] = ()
    #: What it was made against. Their errors are in the fit, so it needs neither to correct.
    standards: tuple[Standard, ...] | None = None
    reference_channel: ReferenceChannel | None = None
    #: True if `instrument_id` is a pattern, such as "pa-*". Otherwise it is one instrument's name.
    pattern: bool | None = None

    # Identity and time

    @cached_property
    def id(self) -> str:
        """A hash of the content."""
        earlier = self.drift and [self.drift.since, *(c.id for c in self.drift.earlier)]
        trusted = [self.trust_range] if self.trust_range else []
        return content_id([self.fingerprint, self.valid_from, self.valid_to, earlier, *trusted])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content without its validity, its learnt drift and its range of trust.

        Calibrations that differ only in those share their errors, which are named after it.
        """
        if self.parents:
            return content_id(["interpolation", *(parent.id for parent in self.parents)])
        content = self._content()
        # Commentary names row numbers, and so would make the id depend on the order of rows.
        del content["fit"]["details"], content["fit"]["warnings"]
        del content["valid_from"], content["valid_to"], content["drift"], content["trust_range"]
        return content_id(filled(content))

    def covers(self, instrument_id: str, quantity: str) -> bool:
        """Whether this channel is its own, or matches its pattern."""
        own = self.instrument_id
        named = instrument_id == own or (self.pattern and fnmatchcase(instrument_id, own))
        return bool(named) and quantity == self.quantity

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
    def rests_on(self) -> tuple[str, ...]:
        """The ids of the standards and calibrations that it was made from, one level up."""
        if self.parents:
            return tuple(parent.id for parent in self.parents)
        above = self.reference_channel.calibrations if self.reference_channel else ()
        return (*(standard.id for standard in self.standards or ()), *above)

    @property
    def inherited_standards(self) -> tuple[str, ...]:
        """The ids of the standards whose errors reached it through its reference channel."""
        inherited = (self.reference_channel and self.fit.inherited) or ()
        return tuple(each.source for each in inherited if each.name.startswith("standard "))

    @property
    def shortcomings(self) -> tuple[str, ...]:
        """Where an earlier trueup fitted it: how a new fit would give a better variance."""
        if self.parents:
            return ()
        fit, found = self.fit, []
        if fit.scatter.peaked:
            found.append("its intervals near zero are too narrow")
        unpulled = self.transform.inverse and self.method in pulling_methods() and not fit.pull
        unsigned = any(t.of_reference and t.gain and not t.signed for t in fit.terms)
        if unpulled or unsigned:
            readings = self.transform.across()
            values = pd.Series(self.transform.estimate(readings)[0])
            scatter = np.min(self.parts(readings, drift=False)[0].variance)
            # The pull is the scatter's variance over the values', which is under half their span².
            slight = SLIGHT_PULL * (values.max() - values.min()) ** 2 / max(self.n_points, 1)
            if unpulled and scatter > slight:
                found.append("its means are too certain")
            if unsigned and values.min() < 0 < values.max():
                found.append("its percentage has one sign on both sides of zero")
        return tuple(found)

    def repeats(self, old: "Calibration") -> bool:
        """Whether both are one campaign fitted the same way, whatever their validity and drift.

        Only learnt drift is ignored: a stated rate is one of the options.
        """

        def differs(*names: str) -> bool:
            return any(getattr(self, name) != getattr(old, name) for name in names)

        if differs("period", "instrument_id", "quantity", "unit", "reference_unit", "stated_drift"):
            return False
        if differs("standards", "reference_channel", "trust_range", "pattern"):
            return False
        if self.fit.turn != old.fit.turn:
            return False
        if self.fingerprint == old.fingerprint:
            return True
        ours, theirs = (Recipe.from_details(each.fit.details) for each in (self, old))
        if ours and theirs and ours.request == theirs.request:
            return True
        # What is left are two fits, perhaps from other starts, which must have reached one result.
        if not self.n_points or self.parents or differs("method", "direction", "n_points"):
            return False
        if ours and theirs:
            same_rows = ours.problem == theirs.problem
        else:
            reweighted = any(each and each.reweighted for each in (ours, theirs))
            same_rows = self.points_sha256 == old.points_sha256 or reweighted
        if old.fit.scatter.peaked and self.fit.scatter.quadrature is not None:
            # An earlier trueup's result is no guide: it weighed the points by another shape.
            return same_rows and stated(self.fit) == stated(old.fit)
        # A co-location's points are means, whose last digit another library may round differently.
        if not same_rows and self.fit.scatter.averaged == 1:
            return False
        return same_result(self.transform, old.transform, CLOSE if same_rows else 0.0) and isclose(
            self.correlation_time or 0, old.correlation_time or 0, rel_tol=10 * CLOSE
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    # What was fitted

    @cached_property
    def members(self) -> tuple["Calibration", ...]:
        """The calibration of each channel: this one, unless it is a multivariate group."""
        split = self.transform.split().items()
        return tuple(replace(self, quantity=name, transform=own) for name, own in split) or (self,)

    def __getitem__(self, quantity: str) -> "Calibration":
        return {member.quantity: member for member in self.members}[quantity]

    __iter__ = None  # or Python would try to iterate by way of __getitem__

    @property
    def fit(self) -> Fit:
        return self.transform.fit

    @property
    def model(self) -> str:
        return self.fit.model.spec

    @property
    def direction(self) -> str:
        return self.transform.direction

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.transform.covariates

    @property
    def formula(self) -> str:
        """The fitted function, with its numbers put in."""
        return self.transform.formula

    @property
    def params(self) -> pd.Series:
        found = self.transform.parameters()
        return pd.Series(found.values, found.names)

    @property
    def std_errors(self) -> pd.Series:
        found = self.transform.parameters()
        return pd.Series(found.std_errors, found.names)

    @property
    def covariance(self) -> pd.DataFrame:
        found = self.transform.parameters()
        return pd.DataFrame(found.covariance, found.names, found.names)

    @property
    def sigma(self) -> float | pd.Series:
        """The residual standard deviation (at weight 1), or the typical stated uncertainty."""
        sigma = self.transform.parameters().sigma
        return pd.Series(sigma) if isinstance(sigma, dict) else sigma

    @property
    def dof(self) -> float:
        """Points less fitted parameters."""
        return self.fit.dof

    @property
    def range(self) -> tuple[float, float]:
        """The fitted range of the reference; of the reading, in the inverse direction."""
        return self.transform.ranges["x"]

    @property
    def trust_range(self) -> Mapping[str, trust.Range] | None:
        """The declared ranges, of "reference" (the value), "reading" and covariates."""
        return self.transform.trust_range

    @property
    def details(self) -> dict[str, Any]:
        """The method's own results and tests."""
        apart = ("diagnostics", "recipe")
        return {k: plain(v) for k, v in self.fit.details.items() if k not in apart}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The checks of the fit against its campaign."""
        return dict(plain(self.fit.details.get("diagnostics", {})))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.fit.warnings

    # Correcting tables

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
        made now. Rows that name another channel are flagged `no_calibration`.

        `n_readings` and `u_reading` stand for the feed's columns: one number, or one a reading.

        A multivariate calibration takes `reading_<name>` columns, or an array with a column for
        each, and adds a `covariance_<name>` column for each quantity of its fit. A group gives a
        row for each quantity, under the index of the row of readings.
        """
        transform = self.transform
        frame = frames.as_feed(
            readings, transform.inputs, n_readings=n_readings, u_reading=u_reading
        )
        if transform.split():
            frame = frame.rename(columns={"quantity": "quantity_input"})
            whole = pd.concat([m.correct(frame, level, timezone=timezone) for m in self.members])
            # The first row of each member, then the second row of each, and so on.
            return whole.iloc[np.arange(len(whole)).reshape(len(self.members), -1).T.ravel()]
        if transform.inputs:
            frame = frames.as_channel(frame, self.quantity)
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
        table = frames.to_frame(frame, results, "corrected", **texts)
        if transform.outputs:
            covariances = transform.covariances(arrays, results["variance"])
            covariances[results.absent()] = np.nan
            table[[f"covariance_{name}" for name in transform.outputs]] = covariances
        return table

    def predict(self, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """The reading to expect at each reference value, as `predicted`.

        `variance` is that of one new reading, and `variance_systematic` that of the curve alone.
        A DataFrame brings `reference`, any covariates and, optionally, `u_reference`.

        A multivariate calibration takes a `reference_<name>` column for each quantity of its fit,
        and gives a row for each of its readings, which the column `of` names.
        """
        transform = self.transform
        named = transform.references if transform.inputs else ()
        frame = (
            frames.as_feed(reference, named) if named else frames.as_frame(reference, "reference")
        )
        given = frames.with_days(frame) if self.reference_unit == frames.DAYS else frame
        results = transform.predict(frames.columns(given, transform.references), level)
        if inputs := transform.inputs:
            each = np.arange(len(frame)).repeat(len(inputs))
            frame = frame.iloc[each].assign(of=list(inputs) * len(frame))
        return frames.to_frame(frame, results, "predicted")

    def covariance_of(self, readings: Any, *, timezone: str | None = None) -> pd.DataFrame:
        """The covariance matrix of these readings' corrected values; NaN where there is none."""
        frame = frames.as_frame(readings, "reading")
        frames.check_matrix_size(frame)
        arrays = self.readings(frame, True, timezone)
        valued = np.flatnonzero(~self.apply(arrays, 0.95).absent() & ~self._foreign(frame))
        names = frame.get("instrument_id", pd.Series(index=frame.index)).astype("string")
        groups = names.iloc[valued].groupby(names.fillna("").to_numpy()[valued]).indices
        own = [
            self.errors(valued[at], arrays.take(valued[at]), instrument=name)
            for name, at in (groups.items() if self.pattern else [(None, slice(None))])
        ]
        matrix = covariance_matrix(own, len(frame))
        return pd.DataFrame(matrix, frame.index, frame.index)

    def budget(
        self,
        reading: Any,
        level: float = 0.95,
        *,
        timezone: str | None = None,
        n_readings: Any = None,
        u_reading: Any = None,
    ) -> Budget:
        """One reading's corrected value with each source of its uncertainty, and U and k.

        The reading is a number, a dict of its columns, or a table of one row, as for `correct`.
        """
        if isinstance(reading, dict):
            reading = {name: np.atleast_1d(cell) for name, cell in reading.items()}
        given = {"n_readings": n_readings, "u_reading": u_reading}
        frame = frames.as_feed(reading, self.transform.inputs, **given)
        if len(frame) != 1:
            raise InputError(f"A budget is of one reading, and {len(frame)} were given.")
        arrays = self.readings(frame, self.drift is not None or bool(self.parents), timezone)
        (row,) = self.correct(frame, level, timezone=timezone).to_dict("records")
        if np.isnan(row["corrected"]):
            raise InputError(f"That reading has no value ({row['reasons']}), and so no budget.")
        return self.itemise(row["corrected"], self.parts(arrays), level)

    def readings(self, frame: pd.DataFrame, timed: bool, timezone: str | None = None) -> Readings:
        """A feed table as the arrays that `apply` and `parts` take; with its times if `timed`."""
        readings = frames.to_readings(frame, self.transform, timed, timezone)
        if self.unit is None or "unit" not in frame:
            return readings
        which, stated = pd.factorize(frame["unit"].astype("string"))
        return self.transform.converted(readings, which, list(stated), self.unit)

    def _foreign(self, frame: pd.DataFrame) -> Any:
        """The rows that name another channel."""
        foreign = np.zeros(len(frame), bool)
        for name, default in DEFAULTS.items():
            if name in frame and (own := getattr(self, name)) != default:
                named, meant = frame[name].astype("string").fillna(own), [own]
                if self.pattern and name == "instrument_id":
                    meant = [each for each in named.unique() if self.covers(each, self.quantity)]
                foreign |= ~named.isin(meant).to_numpy(bool)
        return foreign

    # Correcting arrays

    def apply(self, readings: Readings, level: float) -> Results:
        """`correct`, on arrays."""
        results = self.transform.correct(readings, level, self._drift if self.drift else None)
        # An interpolation does not expire: it ends where its second parent takes over.
        if self.valid_to is not None and readings.time is not None and not self.parents:
            late = readings.time >= microseconds(self.valid_to)
            results.reasons[:] |= mark(late & ~results.absent(), Reason.EXPIRED)
        return results

    def parts(
        self, readings: Readings, drift: bool = True, instrument: str | None = None
    ) -> list[Part]:
        """Each reading's variance, term by term, in the squared unit of the corrected value.

        With `drift` false, the term of `self.drift` is left out. For a pattern, `instrument` is
        the one that gave the readings.
        """
        own = self.instrument_id, self.quantity, self.fingerprint, self.points_sha256
        origin = Origin(*own, instrument if self.pattern else None)
        parts = self.transform.parts(readings, origin)
        if drift and self.drift:
            return [*parts, origin.of_instrument(self._drift(readings))]
        return parts

    def itemise(self, value: float, parts: list[Part], level: float, row: int = 0) -> Budget:
        """The budget of one `row` of its `parts`."""
        return Budget.of(value, parts, level, row, f"{self.instrument_id}/{self.quantity}")

    def errors(
        self,
        rows: Rows,
        readings: Readings,
        reading: Rows | None = None,
        instrument: str | None = None,
    ) -> Errors:
        """The errors of `readings`, which stand at the positions `rows` of some larger table.

        They are all of one `instrument`, which a pattern must be told.
        """
        if self.pattern and instrument is None:
            raise InputError(
                f"Calibration {self.id} is for the instruments {self.instrument_id}, so each row "
                "needs its instrument_id."
            )
        channel, tau = (instrument or self.instrument_id, self.quantity), self.correlation_time
        which, parts = rows if reading is None else reading, self.parts(readings, True, instrument)
        return Errors(rows, readings.time, parts, channel, tau or 0.0, which)

    def drift_rate(self, readings: Readings) -> tuple[Array, float] | None:
        """The variance gained each second, with its degrees of freedom; None if it is unknown."""
        return (self.drift.rate(self, readings), self.drift.dof) if self.drift else None

    @cached_property
    def line(self) -> list[float] | None:
        """The few numbers that describe a plain straight line; None for anything more."""
        earlier, since = (self.drift.earlier, self.drift.since) if self.drift else ((), None)
        return line_table.describe([*earlier, self], since, self.stated_drift, self.valid_to)

    def _drift(self, readings: Readings) -> Part:
        assert self.drift is not None
        rate, age = self.drift.rate(self, readings), readings.age(self.drift.since)
        name = f"{self.id} drift"
        size, of = np.sqrt(rate)[:, None], f"{self.instrument_id}/{self.quantity}"
        return Part(
            "drift", rate * np.abs(age), self.drift.dof, False, name, size, name, age, of=of
        )

    # Other calibrations made from this one

    def with_validity(self, valid_from: Any, valid_to: Any) -> "Calibration":
        """The same function over [valid_from, valid_to); None is without limit."""
        start, end = frames.utc(valid_from, "valid_from"), frames.utc(valid_to, "valid_to")
        if start is not None and end is not None and end <= start:
            raise InputError(f"valid_to ({end}) must be after valid_from ({start}).")
        return replace(self, valid_from=start, valid_to=end)

    def with_trust_range(self, ranges: Any) -> "Calibration":
        """The same function, which flags no reading `extrapolated` within these ranges.

        They are written as "0:500" or (0, 500) for the value, "RH=0:100", or a list or a dict.
        """
        if self.parents:
            raise InputError("An interpolation has the ranges of trust of its two calibrations.")
        declared = trust.parse(ranges, self.covariates, bool(self.transform.inputs))
        return replace(self, transform=replace(self.transform, trust_range=declared))

    def for_fleet(self, pattern: str) -> "Calibration":
        """The same function for every instrument whose id matches a pattern, such as "pa-*"."""
        if self.parents or self.transform.inputs:
            kind = "an interpolation" if self.parents else "a multivariate calibration"
            raise InputError(
                f"{pattern!r} is a pattern, and {kind} can only be one instrument's. Import "
                "it for each instrument by name."
            )
        return replace(self, instrument_id=pattern, pattern=True)

    def with_commentary(
        self, details: Mapping[str, object], warnings: tuple[str, ...]
    ) -> "Calibration":
        """The same calibration, with the same id, but other details and warnings."""
        fit = replace(self.fit, details=details, warnings=warnings)
        return replace(self, transform=replace(self.transform, fit=fit))

    def bare(self) -> "Calibration":
        """The function alone, without its commentary and its own past."""
        return replace(self.with_commentary({"dof": self.fit.dof}, ()), drift=None)

    def between(self, second: "Calibration") -> "Calibration":
        """The interpolation that moves steadily from this calibration to the `second`."""
        if not self.same_units(second):
            raise InputError(
                f"Calibrations {self.id} and {second.id} are in different units, so there is "
                "nothing between them. Fit one of them again in the other's units."
            )
        return _interpolation(self, second)

    def same_units(self, other: "Calibration") -> bool:
        # Only a calibration that knows its readings' unit converts them, so both must or neither.
        readings = agree(self.unit, other.unit) and (self.unit is None) == (other.unit is None)
        return readings and agree(self.reference_unit, other.reference_unit)

    # Showing and saving

    def summary(self) -> CalibrationSummary:
        """What a person or a script wants to know of this calibration, as JSON values."""
        found, drift = self.transform.parameters(), self.drift
        return CalibrationSummary(
            id=self.id,
            instrument_id=self.instrument_id,
            pattern=bool(self.pattern),
            quantity=self.quantity,
            unit=self.unit,
            reference_unit=self.reference_unit,
            method=self.method,
            model=self.model,
            direction=self.direction,
            formula=self.formula,
            valid_from=plain(self.valid_from),
            valid_to=plain(self.valid_to),
            n_points=plain(self.n_points),
            range=plain(self.range),
            trust_range=plain(self.trust_range),
            sigma=plain(found.sigma),
            dof=plain(self.dof),
            correlation_time=plain(self.correlation_time),
            details=self.details,
            diagnostics=self.diagnostics,
            warnings=list(self.warnings),
            params=plain(dict(zip(found.names, found.values, strict=True))),
            std_errors=plain(dict(zip(found.names, found.std_errors, strict=True))),
            covariance=plain(found.covariance),
            drift={"since": plain(drift.since), "changes": len(drift.earlier)} if drift else None,
        )

    def plot(self, campaign: pd.DataFrame | None = None) -> Any:
        """A matplotlib Figure of the fit, residuals, correction and uncertainty.

        A calibration does not keep its points: give its `campaign` to see them.
        """
        return display.plot(self, campaign)

    def _repr_html_(self) -> str:
        return display.html(self)

    def __repr__(self) -> str:
        return f"<Calibration {self.id} of {self.instrument_id}/{self.quantity}: {self.formula}>"

    def to_json(self) -> str:
        return dumps(self.document())

    def document(self) -> dict[str, object]:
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

    def _content(self) -> dict[str, Any]:
        """The document's fields: those of this record and those of its transform."""
        if self.parents:  # everything else follows from them
            return {"parents": [parent.document() for parent in self.parents]}
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        del own["transform"], own["parents"]
        if self.drift is not None:
            earlier = [calibration.document() for calibration in self.drift.earlier]
            own["drift"] = {"since": self.drift.since, "earlier": earlier}
        own["standards"] = self.standards and [each.document() for each in self.standards]
        own["reference_channel"] = self.reference_channel and vars(self.reference_channel)
        return own | self.transform.content() | {"trust_range": self.trust_range}


def _interpolation(first: Calibration, second: Calibration) -> Calibration:
    """`between` without its check: a stored one must load, whatever pint later makes of a unit."""
    fit = replace(first.fit, details={"interpolates": [first.id, second.id]}, warnings=())
    ranges = {**second.transform.ranges, **first.transform.ranges}
    return replace(
        first,
        transform=Interpolation(fit, first.direction, ranges, first, second),
        parents=(first, second),
        method="interpolation",
        reference_unit=first.reference_unit or second.reference_unit,
        valid_to=second.valid_from,
        correlation_time=first.correlation_time or second.correlation_time,
        drift=None,
        standards=None,
        reference_channel=None,
    )


def unchecked(text: str) -> Calibration:
    """A stored calibration, for listing only: its id is taken on trust, which halves the time."""
    try:
        return _restore(json.loads(text), check=False)
    except _MALFORMED:
        return Calibration.from_json(text)  # which says what is wrong


def _restore(stored: dict[str, Any], check: bool = True) -> Calibration:
    if (version := stored.pop("format")) > FORMAT:
        raise InputError(
            f"Calibration {stored.get('id')} has format {version}, and this trueup reads up to "
            f"format {FORMAT}. Upgrade to a newer trueup."
        )
    stated = stored.pop("id")
    if "parents" in stored:
        calibration = _interpolation(*(_restore(each, check) for each in stored["parents"]))
    else:
        for name in ("valid_from", "valid_to"):
            stored[name] = frames.utc(stored.get(name), name)
        if period := stored.get("period"):
            stored["period"] = tuple(frames.utc(end, "period") for end in period)
        if rate := stored.get("stated_drift"):
            stored["stated_drift"] = tuple(rate)
        if drift := stored.get("drift"):
            earlier = tuple(_restore(each, check) for each in drift["earlier"])
            stored["drift"] = Drift(frames.utc(drift["since"], "since"), earlier)
        if standards := stored.get("standards"):
            stored["standards"] = tuple(map(_restore_standard, standards))
        if above := stored.get("reference_channel"):
            stored["reference_channel"] = restore(ReferenceChannel, above)
        calibration = Calibration(_take_transform(stored), **stored)
    if not check:
        vars(calibration)["id"] = stated
    elif calibration.id != stated:
        raise InputError(f"Calibration {stated} was edited: its content does not match its id.")
    return calibration


def _restore_standard(stored: dict[str, Any]) -> Standard:
    times = {name: frames.utc(stored.get(name), name) for name in ("valid_from", "valid_to")}
    return restore(Standard, stored | times)


def _take_transform(stored: dict[str, Any]) -> Transform:
    """Remove the fields of `Transform.content` from a document, and make the transform of them."""
    ranges = {name: tuple(ends) for name, ends in stored.pop("ranges").items()}
    fit, direction = stored.pop("fit"), stored.pop("direction")
    declared = stored.pop("trust_range", {})
    trusted = {name: (float(low), float(high)) for name, (low, high) in declared.items()} or None
    if "joint" not in stored:
        return Curve(Fit.from_dict(fit), direction, ranges, trust_range=trusted)
    joint, group = restore(Joint, stored.pop("joint")), stored.pop("group")
    output = joint.outputs[0] if group else stored["quantity"]
    terms = tuple(restore(Term, term) for term in fit.get("terms", ()))
    fit = replace(joint.fit(output, fit["details"], tuple(fit["warnings"])), terms=terms)
    return (Group if group else Multivariate)(
        fit, direction, ranges, joint, output, trust_range=trusted
    )
