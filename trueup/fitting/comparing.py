"""From a table of several instruments' readings to their comparison with one reference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import plain
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.fitting import campaign_points
from trueup.fitting.aligning import Aligned, align
from trueup.fitting.usability import check_usable
from trueup.methods.autocorrelation import correlation_time
from trueup.methods.comparison.analysis import Analysis
from trueup.models.model import Array
from trueup.schemas.screening import as_arrow

Ratio = float | Mapping[str, float] | str | None


class Comparison:
    """Instruments compared with one reference. Make one with `trueup.compare`."""

    def __init__(
        self,
        aligned: Aligned,
        ratio: Ratio = None,
        estimator: str | None = None,
        level: float = 0.95,
        reference_unit: str | None = None,
    ) -> None:
        #: The values compared: a row for each item, the reference's column first.
        self.data, self.campaign = aligned.data, aligned.campaign
        self.reference, *self.instruments = names = list(self.data.columns)
        self.reference_unit = campaign_points.reference_unit(self.campaign.rows, reference_unit)
        ratios = _ratios(ratio, self.instruments)
        values = self.data.to_numpy(float)
        self._analysis = Analysis(values, names, ratios, estimator, level, assumed=ratio is None)
        self.estimator, self.warnings = self._analysis.estimator, self._analysis.warnings
        self.notices = self.campaign.notices
        by_instrument = self.campaign.rows.groupby("instrument_id")
        #: Each instrument's unit, where the table states it.
        self.units = {name: campaign_points.only(rows, "unit") for name, rows in by_instrument}
        self.warnings += tuple(
            campaign_points.relabelled_reference(self.campaign.rows, self.reference_unit)
        )
        self.warnings += tuple(
            f"{name} reads in {unit} and {self.reference} in {self.reference_unit}, so its offset "
            "and gain include the change of unit. Convert to one unit to test for bias."
            for name, unit in self.units.items()
            if not agree(unit, self.reference_unit)
        )

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """By estimator and instrument: `alpha` (offset), `beta` (gain), their standard errors."""
        columns = ("alpha", "alpha_se", "beta", "beta_se")
        tables = {
            name: pd.DataFrame({c: getattr(fit, c) for c in columns}, index=self.instruments)
            for name, fit in self._analysis.estimates.items()
        }
        return pd.concat(tables, names=["estimator", "instrument_id"])

    @cached_property
    def errors(self) -> pd.DataFrame:
        """Each error `variance` (on n), and its root in the reference's unit, `sd`."""
        fit, sd = self._analysis.chosen, self._analysis.precision
        columns = {"variance": fit.errors, "variance_se": fit.errors_se, "sd": sd}
        return pd.DataFrame(columns, index=self.data.columns)

    @cached_property
    def joint_tests(self) -> pd.DataFrame:
        """Tests that no instrument has any bias: `statistic`, `dof`, `p_value`."""
        return self._tests(None)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The same tests for each instrument."""
        tables = {name: self._tests(k) for k, name in enumerate(self.instruments)}
        return pd.concat(tables, names=["instrument_id", "test"])

    @property
    def biased(self) -> bool:
        """Whether at least two of the joint Wald, score and F tests find bias."""
        p_values = self.joint_tests.loc[["wald", "score", "f"], "p_value"]
        return bool((p_values < 1 - self._analysis.level).sum() >= 2)

    @property
    def verdicts(self) -> dict[str, str]:
        return {name: self._analysis.verdict(k) for k, name in enumerate(self.instruments)}

    def calibration(self, instrument: str) -> Calibration:
        """The instrument's line, as a calibration that corrects its readings."""
        if instrument not in self.instruments:
            raise InputError(f"{instrument!r} is not one of {', '.join(self.instruments)}.")
        rows = self.campaign.rows[self.campaign.rows["instrument_id"] == instrument]
        points = replace(campaign_points.to_points(rows, False, None), z={}).sorted()
        period = campaign_points.period(rows)
        fit = self._analysis.line(self.instruments.index(instrument), points.x)
        notes = check_usable(points, fit)
        residuals = points.y - fit.model.value(points.x, fit.beta, {})
        return Calibration(
            fit=replace(fit, warnings=(*fit.warnings, *notes)),
            method="compare",
            direction="classical",
            ranges={"x": (float(points.x.min()), float(points.x.max()))},
            n_points=len(points),
            points_sha256=points.digest(),
            instrument_id=instrument,
            quantity=rows["quantity"].iloc[0],
            unit=self.units[instrument],
            reference_unit=self.reference_unit,
            correlation_time=correlation_time(points.time, residuals),
            period=period,
        ).with_validity(period and period[1], None)

    def summary(self) -> dict[str, Any]:
        """The result in JSON's types."""
        a, errors = self._analysis, self.errors.add_prefix("error_").to_dict("index")
        instruments = [
            {
                "instrument_id": name,
                "unit": self.units[name],
                "verdict": a.verdict(k),
                "biased": a.biased(k),
                **self.estimates.loc[(self.estimator, name)].to_dict(),
                **errors[name],
                "ratio": None if a.ratios is None else a.ratios[k + 1],
                "estimates": self.estimates.xs(name, level=1).to_dict("index"),
                "tests": self.tests.loc[name].to_dict("index"),
            }
            for k, name in enumerate(self.instruments)
        ]
        summary = {
            "reference": {"name": self.reference, **errors[self.reference]},
            "reference_unit": self.reference_unit,
            "n_points": len(self.data),
            "estimator": self.estimator,
            "variances": "free" if a.ratios is None else "assumed" if a.assumed else "known",
            "level": a.level,
            "true_mean": a.moments.mean[0],
            "true_variance": a.chosen.true_variance,
            "biased": self.biased,
            "tests": self.joint_tests.to_dict("index"),
            "model_test": a.model_test and a.model_test._asdict(),
            "most_precise": self.errors["sd"].idxmin() if a.ratios is None else None,
            "instruments": instruments,
            "warnings": self.warnings,
        }
        return dict(plain(summary))

    def __repr__(self) -> str:
        title = f"Comparison with {self.reference} on {len(self.data)} items ({self.estimator})"
        return "\n".join([title, *self.verdicts.values(), *self.warnings, *self.notices])

    def _tests(self, k: int | None) -> pd.DataFrame:
        tests = self._analysis.tests(k)
        return pd.DataFrame(list(tests.values()), index=list(tests))


def compare(
    table: pd.DataFrame,
    reference: str = "reference",
    reading: str | Sequence[str] | None = None,
    *,
    ratio: Ratio = None,
    estimator: str | None = None,
    level: float = 0.95,
    item: str | None = None,
    instrument: str | None = None,
    quantity: str | None = None,
    reference_unit: str | None = None,
    timezone: str | None = None,
) -> Comparison:
    """Estimate and test each instrument's offset and gain against an imperfect reference.

    table: wide (a column for each instrument) or long (`instrument_id` and `reading`).
    reference: the reference's column or, in a long table, its `instrument_id`.
    reading: the instruments' columns (default: all that hold numbers); if long, the one column.
    ratio: error variance of an instrument over the reference's: a number, a number for each
        instrument by name, or "free" to estimate them. Default: 1, with a warning.
    estimator: `corrected-score` (default), `ml` (default if free) or `moments`.
    item: the column that says which rows of a long table belong together.
    reference_unit: defaults to the column of that name, or the `unit` of the reference's own rows.

    Rows that cannot be used are counted in the result's `notices`, and kept with their causes in
    its `campaign.rejected`.
    """
    raw = as_arrow(pd.DataFrame(table) if isinstance(table, dict) else table, "table")
    options = {"instrument": instrument, "quantity": quantity, "timezone": timezone}
    aligned = align(raw, "table", reference, reading, item, **options)
    if rejected := aligned.campaign.rejected.to_pylist():
        aligned.campaign.notices.append(
            f"{len(rejected)} row(s) were left out; the first is row "
            f"{rejected[0]['input_row']}: {rejected[0]['cause']}."
        )
    return Comparison(aligned, ratio, estimator, level, reference_unit)


def _ratios(ratio: Ratio, instruments: list[str]) -> Array | None:
    """Each error variance over the reference's, the reference first; None if they are free."""
    if isinstance(ratio, str) and ratio == "free":
        return None
    given: Mapping[str, Any] = dict.fromkeys(instruments, 1.0 if ratio is None else ratio)
    if isinstance(ratio, Mapping):
        given = {str(name): value for name, value in ratio.items()}
    if set(given) != set(instruments):
        raise InputError(
            f"Ratios are given for {', '.join(given)}, but the instruments are "
            f"{', '.join(instruments)}. Give one for each."
        )
    for value in given.values():
        if not isinstance(value, Real) or not 1e-12 <= float(value) <= 1e12:
            raise InputError(f"A ratio is a number from 1e-12 to 1e12, or free, not {value!r}.")
    return np.array([1.0, *(given[name] for name in instruments)], float)
