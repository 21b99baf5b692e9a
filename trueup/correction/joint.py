"""Calibrations that compute each quantity from several readings at once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction import frames
from trueup.correction.budget import Part
from trueup.correction.calibration import Calibration
from trueup.correction.canonical import plain
from trueup.correction.corrector import Corrector, Further
from trueup.correction.flags import Reason, Reasons, mark
from trueup.correction.readings import Readings, Results
from trueup.correction.units import conversion
from trueup.errors import InputError
from trueup.methods.fit import Fit, root_of
from trueup.methods.joint import Joint
from trueup.models.model import Array


class JointCorrector(Corrector):
    """Gives quantity `i` of `joint` from a row's covariates; its own `reading` is not used."""

    def __init__(self, fit: Fit, ranges: Mapping[str, tuple[float, float]], joint: Joint, i: int):
        self.fit, self.inverse, self.ranges, self.joint, self.i = fit, True, ranges, joint, i

    def correct(self, readings: Readings, level: float, further: Further = None) -> Results:
        return super().correct(self.led(readings), level, further)

    def estimate(self, readings: Readings, strict: bool = False) -> tuple[Array, Array]:
        return super().estimate(self.led(readings))

    def terms(self, readings: Readings) -> list[Part]:
        readings = self.led(readings)
        scatter, fitted = super().terms(readings)
        # Written over the errors of all the quantities, so that two of them can be combined.
        each = self.fit.model.gradient(readings.reading, self.fit.beta, readings.z)
        loadings = np.kron(root_of(self.joint.W)[self.i], each @ root_of(self.joint.design()))
        return [scatter, replace(fitted, loadings=loadings)]

    def covariances(self, readings: Readings, variance: Array) -> Array:
        """Each row's covariance with every quantity computed from the same readings.

        `variance` is the row's own, which may include drift.
        """
        with np.errstate(all="ignore"):
            row: Array = np.add(*self._parts(readings))
        row[:, self.i] = variance
        return row

    def _parts(self, readings: Readings) -> tuple[Array, Array]:
        y = self._inputs(readings)
        random = self.joint.random(self.i, y, readings.u_inputs)
        if readings.n_readings is not None:
            random = random / np.nan_to_num(readings.n_readings, nan=1.0)[:, None]
        return random, self.joint.systematic(self.i, y)

    def _budget(self, x: Array, slope: Array, readings: Readings) -> list[Part]:
        random, systematic = (part[:, self.i] for part in self._parts(readings))
        scatter = self.fit.scatter
        return [
            Part("scatter", random, scatter.dof, True, "fit" if scatter.pooled else "scatter"),
            Part("calibration", systematic, self.fit.root_dof, False, "fit"),
        ]

    def _doubts(self, readings: Readings) -> Reasons:
        apart = self.joint.disagree(self._inputs(readings), readings.u_inputs)
        return mark(apart, Reason.EXTRAPOLATED)

    def led(self, readings: Readings) -> Readings:
        """The rows with their first input as `reading`, whose range is the fit's "x"."""
        return replace(readings, reading=readings.z[self.joint.inputs[0]])

    def _inputs(self, readings: Readings) -> Array:
        return np.stack([readings.z[name] for name in self.joint.inputs], axis=1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointCalibration(Calibration):
    """One quantity of a multivariate fit: a channel's calibration like any other."""

    joint: Joint

    @classmethod
    def of(
        cls, joint: Joint, details: Mapping[str, Any], warnings: tuple[str, ...], **own: Any
    ) -> "JointCalibration":
        """The calibration of `own["quantity"]`; a group's is made from its first."""
        output = joint.outputs[0] if cls is CalibrationGroup else own["quantity"]
        return cls(fit=joint.fit(output, details, tuple(warnings)), joint=joint, **own)

    @property
    def formula(self) -> str:
        return f"reference_{self.quantity} = {self.fit.model.text(self.fit.beta)}"

    @cached_property
    def corrector(self) -> JointCorrector:
        i = self.joint.outputs.index(self.quantity)
        return JointCorrector(self.fit, self.ranges, self.joint, i)

    def correct(
        self,
        readings: Any,
        level: float = 0.95,
        *,
        timezone: str | None = None,
        n_readings: Any = None,
        u_reading: Any = None,
    ) -> pd.DataFrame:
        """Correct a table of `reading_<name>` columns, or an array with one column for each.

        The result has a `covariance_<name>` column for each quantity of the fit.
        """
        frame = self._frame(readings, n_readings=n_readings, u_reading=u_reading)
        own = f"reading_{self.quantity}"
        if "reading" not in frame:
            frame = frame.assign(reading=frame.get(own, np.nan))
        if "quantity" not in frame:
            frame = frame.assign(quantity=self.quantity)
        table = super().correct(frame, level, timezone=timezone)
        covariances = self.corrector.covariances(
            self.readings(frame, False), table["variance"].to_numpy()
        )
        covariances[table["corrected"].isna().to_numpy()] = np.nan
        names = (f"covariance_{name}" for name in self.joint.outputs)
        return table.assign(**dict(zip(names, covariances.T, strict=True)))

    def predict(self, reference: Any, level: float = 0.95) -> pd.DataFrame:
        raise InputError(
            "A multivariate calibration gives references from readings, and cannot predict "
            "readings. For that, fit each reading on its own with the references as covariates."
        )

    def in_own_unit(self, readings: Readings, which: Any, stated: list[str]) -> Readings:
        """One `unit` cannot say how to convert several readings, so another is a mismatch."""
        other = [conversion(unit, str(self.unit)) != (1.0, 0.0) for unit in stated]
        return replace(readings, wrong_unit=np.array([*other, False])[which])

    def _source(self, part: Part) -> str:
        return f"{self.instrument_id} {self.points_sha256} {self.joint.dof} {part.name}"

    def _frame(self, readings: Any, **given: Any) -> pd.DataFrame:
        inputs = list(self.joint.inputs)
        if isinstance(readings, pd.Series) and set(inputs) <= set(readings.index):
            readings = readings.to_frame().T
        if not isinstance(readings, pd.DataFrame | dict):
            try:
                values = np.array(readings, float)
                if len(inputs) == 1 and values.ndim == 1:
                    values = values[:, None]
                readings = pd.DataFrame(np.atleast_2d(values), columns=inputs)
            except (ValueError, TypeError):
                raise InputError(f"Give each row of numbers as [{', '.join(inputs)}].") from None
        frame = frames.with_columns(frames.as_frame(readings, "reading"), **given)
        for name in ("u_reading", "weight"):
            if name in frame and frame[name].notna().any():
                raise InputError(
                    f"Column {name!r} does not say which reading it is for. Give standard "
                    f"uncertainties as u_{inputs[0]} and so on."
                )
        return frame

    def readings(self, frame: pd.DataFrame, timed: bool, timezone: str | None = None) -> Readings:
        readings = self.corrector.led(
            super().readings(frame.assign(reading=np.nan), timed, timezone)
        )
        names = [f"u_{name}" for name in self.joint.inputs]
        if not any(name in frame for name in names):
            return readings
        absent = np.full(len(frame), np.nan)
        u = [frames.numbers(frame, n, "u_reading") if n in frame else absent for n in names]
        return replace(readings, u_inputs=np.stack(u, axis=1))

    def _content(self) -> dict[str, Any]:
        # The function follows from `joint`, so it is not written twice.
        notes: dict[str, Any] = {"details": self.fit.details, "warnings": self.fit.warnings}
        whole = isinstance(self, CalibrationGroup)
        return {**super()._content(), "fit": notes, "joint": self.joint.to_dict(), "group": whole}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibrationGroup(JointCalibration):
    """All the quantities of a multivariate fit. Parameters are named `<quantity>.b0` and so on."""

    @cached_property
    def members(self) -> tuple[Calibration, ...]:
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        del own["fit"], own["quantity"]
        own |= {"details": self.fit.details, "warnings": self.fit.warnings}
        return tuple(JointCalibration.of(**own, quantity=name) for name in self.joint.outputs)

    def __getitem__(self, quantity: str) -> Calibration:
        return dict(zip(self.joint.outputs, self.members, strict=True))[quantity]

    @property
    def formula(self) -> str:
        return "; ".join(member.formula for member in self.members)

    @property
    def params(self) -> pd.Series:
        return pd.concat(m.params.add_prefix(f"{m.quantity}.") for m in self.members)

    @property
    def std_errors(self) -> pd.Series:
        return pd.concat(m.std_errors.add_prefix(f"{m.quantity}.") for m in self.members)

    @property
    def covariance(self) -> pd.DataFrame:
        matrix, names = self.fit.model.reporting(), self.params.index
        each = matrix @ self.joint.design() @ matrix.T
        return pd.DataFrame(np.kron(self.joint.W, each), index=names, columns=names)

    @property
    def sigma(self) -> Any:
        """The standard deviation of a campaign row about the fit, by quantity."""
        return pd.Series({member.quantity: member.sigma for member in self.members})

    @cached_property
    def corrector(self) -> JointCorrector:
        raise InputError("A group has a corrector for each quantity: use one of its `members`.")

    def correct(
        self,
        readings: Any,
        level: float = 0.95,
        *,
        timezone: str | None = None,
        n_readings: Any = None,
        u_reading: Any = None,
    ) -> pd.DataFrame:
        """For each row of readings, one row for each quantity, under the same index."""
        frame = self._frame(readings, n_readings=n_readings, u_reading=u_reading)
        if "quantity" in frame:
            frame = frame.rename(columns={"quantity": "quantity_input"})
        tables = [member.correct(frame, level, timezone=timezone) for member in self.members]
        order = np.arange(len(frame) * len(tables)).reshape(len(tables), -1).T.ravel()
        return pd.concat(tables).iloc[order]

    def summary(self) -> dict[str, Any]:
        own = {name: getattr(self, name).to_dict() for name in ("params", "std_errors", "sigma")}
        return super().summary() | dict(plain(own | {"covariance": self.covariance.to_numpy()}))


def restore(stored: dict[str, Any]) -> JointCalibration:
    """The calibration whose content is `stored`, which has its ranges and times read already."""
    kind = CalibrationGroup if stored.pop("group") else JointCalibration
    joint, notes = Joint.from_dict(stored.pop("joint")), stored.pop("fit")
    return kind.of(joint, **notes, **stored)
