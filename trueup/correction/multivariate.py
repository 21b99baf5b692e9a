"""The transform that computes a quantity from several readings at once, and groups of them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from trueup.correction.budget import Part, summed
from trueup.correction.curve import Curve
from trueup.correction.flags import Reason, Reasons, mark
from trueup.correction.readings import Readings, Results
from trueup.correction.transform import Column, Origin, Parameters, Transform
from trueup.correction.trust import Outside
from trueup.correction.units import conversion
from trueup.errors import InputError
from trueup.methods.fit import root_of
from trueup.methods.joint import Joint
from trueup.models.model import Array


@dataclass(frozen=True, eq=False)
class Multivariate(Curve):
    """Gives the quantity `output` of `joint`. Its readings are the covariates of its fit."""

    joint: Joint
    output: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.joint.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.joint.outputs

    @property
    def formula(self) -> str:
        return f"reference_{self.output} = {self.fit.model.text(self.fit.beta)}"

    def parts(self, readings: Readings, origin: Origin) -> list[Part]:
        scatter, fitted, *others = super().parts(readings, origin)
        # The quantities of one fit share its errors, and those of the readings.
        each = self.fit.model.gradient(readings.reading, self.fit.beta, readings.z)
        loadings = np.kron(root_of(self.joint.W)[self._index], each @ root_of(self.joint.design()))
        fit = f"{origin.instrument_id} {origin.points_sha256} {self.joint.dof}"
        noise = self.joint.noise(self._index, len(readings), readings.u_inputs)
        if readings.n_readings is not None:
            noise = noise / np.sqrt(np.nan_to_num(readings.n_readings, nan=1.0))[:, None]
        read = " ".join([origin.instrument_id, *self.inputs])
        return [
            replace(
                scatter, loadings=noise, source=read, estimate=f"{fit} {self._scatter_rests_on}"
            ),
            replace(fitted, loadings=loadings, source=f"{fit} calibration", estimate=f"{fit} fit"),
            *others,
        ]

    @property
    def references(self) -> tuple[str, ...]:
        return tuple(f"reference_{name}" for name in self.outputs)

    def predict(self, column: Column, level: float) -> Results:
        """All of its `inputs` for the first row, then all for the second, and so on."""
        joint, x = self.joint, np.column_stack([column(name) for name in self.references])
        u = np.nan_to_num(np.column_stack([column(f"u_{name}") for name in self.references]))
        if (back := joint.backwards()) is None:
            raise InputError(
                f"The readings {', '.join(self.inputs)} vary in more ways than the references "
                "do, so the references do not say what each will read. Fit each reading on its "
                "own, with the references as covariates."
            )
        y = joint.y_mean + (x - joint.x_mean) @ back.T
        scatter = np.tile(np.diag(joint.cov_reading), len(x))
        parts = [
            Part("scatter", scatter, joint.reading_dof, True, self._scatter_rests_on),
            Part("calibration", joint.backwards_variance(back, y).ravel(), joint.dof, False, "fit"),
            Part("u_reference", (u**2 @ back.T**2).ravel(), np.inf, True, "stated"),
        ]
        for term in self.fit.terms:
            # Rows, readings, references and errors. The references share only a standard's errors.
            each = back[None, :, :, None] * np.stack([term.at(v) for v in x.T], axis=1)[:, None]
            loadings = each.sum(axis=2) if term.source else each
            parts.append(Part.of_term(term, loadings.reshape(y.size, -1)))
        outside = self._outside(y[:, 0], x[:, 0], dict(zip(self.inputs, y.T, strict=True)))
        reasons = mark(np.any([each.rows for each in outside], axis=0), Reason.EXTRAPOLATED)
        reasons[~np.isfinite(x).all(axis=1)] = Reason.MISSING
        results = Results(summed(y.ravel(), parts, level), reasons.repeat(len(self.inputs)))
        results.numbers[:, results.absent()] = np.nan
        return results

    def outside(self, readings: Readings, value: Array) -> list[Outside]:
        words = "the readings disagree with each other by more than they did in the campaign"
        apart = Outside(None, self._doubts(readings) > 0, value, words)
        return [*super().outside(readings, value), apart]

    def covariances(self, readings: Readings, variance: Array) -> Array:
        with np.errstate(all="ignore"):
            row: Array = np.add(*self._random_and_systematic(readings))
            values = self.joint.values(self._stacked(readings))
            for term in self.fit.terms:
                if term.source:  # a standard, which all the quantities share
                    own = term.at(values[:, self._index])
                    row += np.column_stack([np.sum(own * term.at(v), axis=1) for v in values.T])
        row[:, self._index] = variance  # which may include drift
        return row

    def gather(self, readings: Readings, column: Column) -> Readings:
        """The first input stands as the `reading`, since its range is the fit's "x"."""
        z = {name: column(name) for name in self.inputs}
        u = np.stack([column(f"u_{name}") for name in self.inputs], axis=1)
        stated = None if np.isnan(u).all() else u
        return replace(readings, reading=z[self.inputs[0]], z=z, u_inputs=stated)

    def converted(
        self, readings: Readings, which: NDArray[np.intp], stated: Sequence[str], unit: str
    ) -> Readings:
        """One unit cannot say how to convert several readings, so any other is a mismatch."""
        other = [conversion(each, unit) != (1.0, 0.0) for each in stated]
        return replace(readings, wrong_unit=np.array([*other, False])[which])

    def across(self, points: int = 21) -> Readings:
        """All the readings rise together through their ranges."""
        z = {name: np.linspace(*self.ranges[name], points) for name in self.inputs}
        return Readings(z[self.inputs[0]], z)

    def content(self) -> dict[str, object]:
        # The function follows from `joint`, so it is not written twice.
        commentary = {"details": self.fit.details, "warnings": self.fit.warnings}
        terms = {"terms": [asdict(term) for term in self.fit.terms] or None}
        own = {"fit": commentary | terms, "joint": dict(vars(self.joint)), "group": False}
        return {"direction": self.direction, "ranges": self.ranges, **own}

    @property
    def _index(self) -> int:
        return self.outputs.index(self.output)

    @property
    def _scatter_rests_on(self) -> str:
        return "fit" if self.fit.scatter.pooled else "scatter"

    def _stacked(self, readings: Readings) -> Array:
        return np.stack([readings.z[name] for name in self.inputs], axis=1)

    def _random_and_systematic(self, readings: Readings) -> tuple[Array, Array]:
        """The two parts of each row's covariance with every output."""
        y = self._stacked(readings)
        random = self.joint.random(self._index, y, readings.u_inputs)
        if readings.n_readings is not None:
            random = random / np.nan_to_num(readings.n_readings, nan=1.0)[:, None]
        return random, self.joint.systematic(self._index, y)

    def _parts(self, x: Array, slope: Array, readings: Readings) -> list[Part]:
        random, systematic = (p[:, self._index] for p in self._random_and_systematic(readings))
        fit = self.fit
        value = fit.model.value(x, fit.beta, readings.z)
        return [
            Part("scatter", random, fit.scatter.dof, True, self._scatter_rests_on),
            Part("calibration", systematic, fit.root_dof, False, "fit", built_in=True),
            *(Part.of_term(term, term.at(value)) for term in fit.terms),
        ]

    def _doubts(self, readings: Readings) -> Reasons:
        apart = self.joint.disagree(self._stacked(readings), readings.u_inputs)
        return mark(apart, Reason.EXTRAPOLATED)


class Group(Multivariate):
    """All the quantities of a multivariate fit. Its `fit` and `output` are those of the first."""

    def split(self) -> dict[str, Transform]:
        fit, joint, shared = self.fit, self.joint, (self.direction, self.ranges)
        fits = {name: joint.fit(name, fit.details, fit.warnings) for name in self.outputs}
        return {
            name: Multivariate(
                replace(own, terms=fit.terms), *shared, joint, name, trust_range=self.trust_range
            )
            for name, own in fits.items()
        }

    @property
    def formula(self) -> str:
        return "; ".join(member.formula for member in self.split().values())

    def parameters(self) -> Parameters:
        """They are named `<quantity>.b0` and so on."""
        members, matrix = self.split(), self.fit.model.reporting()
        own = [member.parameters() for member in members.values()]
        return Parameters(
            [f"{quantity}.{name}" for quantity in members for name in self.fit.model.names],
            np.concatenate([each.values for each in own]),
            np.concatenate([each.std_errors for each in own]),
            np.kron(self.joint.W, matrix @ self.joint.design() @ matrix.T).astype(float),
            {quantity: member.fit.sigma for quantity, member in members.items()},
        )

    def content(self) -> dict[str, object]:
        return super().content() | {"group": True}

    def gather(self, readings: Readings, column: Column) -> Readings:
        raise InputError("A group has a corrector for each quantity: use one of its `members`.")
