"""A comparison of several instruments with one reference, from a wide or a long table."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.calibration import Calibration
from trueup.correction.canonical import content_id, plain
from trueup.correction.drift import with_drift
from trueup.correction.recipe import Recipe, rows_digest
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.fitting.campaign import (
    UNUSED_REPEATS,
    only,
    period_of,
    points_digest,
    reference_unit_of,
    relabelled_reference,
    to_points,
)
from trueup.fitting.channel import check_usable, curve_calibration, stated_drift
from trueup.fitting.stated import StatedErrors
from trueup.methods.comparison.analysis import Analysis
from trueup.models.model import Array
from trueup.schemas.campaign import CAMPAIGN, check_campaign
from trueup.schemas.cells import as_text, parse_numbers, trimmed_text
from trueup.schemas.columns import BROKEN, missing_column, refuse_repeats
from trueup.schemas.extras import split_extras
from trueup.schemas.screen import REJECTED_ARROW, Checked, as_arrow

Ratio = float | Mapping[str, float] | str | None
MOST_INSTRUMENTS = 30
_CARRIED = ("timestamp", "quantity", "unit", "reference_unit", *BROKEN)
_NOT_USED = ("u_reference", "u_reading", "weight", "series")


@dataclass(frozen=True)
class Aligned:
    """A comparison's data: a row for each item, a column for each instrument, reference first."""

    data: pd.DataFrame
    #: The same values as campaign rows, with the rows of the table that were set aside.
    campaign: Checked


class InstrumentSummary(TypedDict):
    """One instrument's rows of `Comparison.estimates`, `errors` and `tests`."""

    instrument_id: str
    unit: str | None
    verdict: str
    biased: bool
    alpha: float
    alpha_se: float
    beta: float
    beta_se: float
    error_variance: float
    error_variance_se: float | None
    error_sd: float | None
    ratio: float | None
    estimates: dict[str, dict[str, float]]
    tests: dict[str, dict[str, float]]


class ComparisonSummary(TypedDict):
    """`Comparison.summary()`. JSON has no infinity or NaN, so those are "inf" and None."""

    reference: dict[str, str | float | None]
    reference_unit: str | None
    n_points: int
    estimator: str
    variances: str
    level: float
    true_mean: float
    true_variance: float
    biased: bool
    tests: dict[str, dict[str, float]]
    model_test: dict[str, float] | None
    most_precise: str | None
    instruments: list[InstrumentSummary]
    warnings: list[str]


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
        self.reference_unit = reference_unit_of(self.campaign.rows, reference_unit)
        ratios = _ratios(ratio, self.instruments)
        values = self.data.to_numpy(float)
        self._analysis = Analysis(values, names, ratios, estimator, level, assumed=ratio is None)
        self.estimator, self.warnings = self._analysis.estimator, self._analysis.warnings
        self.notices = self.campaign.notices
        by_instrument = self.campaign.rows.groupby("instrument_id")
        #: Each instrument's unit, where the table states it.
        self.units = {name: only(rows, "unit") for name, rows in by_instrument}
        self.warnings += tuple(relabelled_reference(self.campaign.rows, self.reference_unit))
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

    def calibration(
        self,
        instrument: str,
        *,
        drift: str | None = None,
        reference_unit: str | None = None,
        trust_range: Any = None,
        **errors: Any,
    ) -> Calibration:
        """The instrument's line, as a calibration that corrects its readings.

        `drift` and `trust_range` are as in `fit`, and so are stated `errors` such as `standard`.
        `reference_unit` applies if the comparison has none.
        """
        stated = StatedErrors.take(errors)
        if errors:
            raise InputError(f"A comparison's calibration has no option {min(errors)!r}.")
        if instrument not in self.instruments:
            raise InputError(f"{instrument!r} is not one of {', '.join(self.instruments)}.")
        rows = self.campaign.rows[self.campaign.rows["instrument_id"] == instrument]
        points = replace(to_points(rows, False, None), z={}).sorted()
        period = period_of(rows)
        fit = self._analysis.line(self.instruments.index(instrument), points.x)
        notes = check_usable(points, fit)
        more = filter(None, stated.for_recipe())
        request = content_id([self._request, points_digest(points, rows), *more])
        details = {**fit.details, **Recipe(request, request).as_details()}
        fit = replace(fit, details=details, warnings=(*fit.warnings, *notes))
        made = replace(
            curve_calibration(points, fit, "compare").with_trust_range(trust_range),
            instrument_id=instrument,
            quantity=rows["quantity"].iloc[0],
            unit=self.units[instrument],
            reference_unit=self.reference_unit or reference_unit,
            period=period,
            stated_drift=stated_drift(drift),
        ).with_validity(period and period[1], None)
        return with_drift(stated.added_to(made), ()) if period else stated.added_to(made)

    def summary(self) -> ComparisonSummary:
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
        return ComparisonSummary(
            reference=plain({"name": self.reference, **errors[self.reference]}),
            reference_unit=self.reference_unit,
            n_points=len(self.data),
            estimator=self.estimator,
            variances="free" if a.ratios is None else "assumed" if a.assumed else "known",
            level=plain(a.level),
            true_mean=plain(a.moments.mean[0]),
            true_variance=plain(a.chosen.true_variance),
            biased=self.biased,
            tests=plain(self.joint_tests.to_dict("index")),
            model_test=plain(a.model_test and a.model_test._asdict()),
            most_precise=self.errors["sd"].idxmin() if a.ratios is None else None,
            instruments=plain(instruments),
            warnings=list(self.warnings),
        )

    def __repr__(self) -> str:
        title = f"Comparison with {self.reference} on {len(self.data)} items ({self.estimator})"
        return "\n".join([title, *self.verdicts.values(), *self.warnings, *self.notices])

    @cached_property
    def _request(self) -> list[object]:
        """What every instrument's line rests on: the values of all of them, and the options."""
        a, values = self._analysis, self.data.to_numpy(float).T
        names = ["reference", *(f"reading {name}" for name in self.instruments)]
        ratios = None if a.ratios is None else dict(zip(names, a.ratios, strict=True))
        digest = rows_digest(dict(zip(names, values, strict=True)))
        return [digest, ratios, a.assumed, self.estimator]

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
    aligned = align(raw, "table", reference, reading, item, instrument, quantity, timezone)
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


@dataclass(frozen=True)
class _Request:
    """The table, what the user said of it, and what the user is to be told."""

    raw: pa.Table
    source: str
    reference: str
    item: str | None
    instrument: str | None
    quantity: str | None
    timezone: str | None
    notices: list[str]


def align(
    raw: pa.Table,
    source: str,
    reference: str = "reference",
    reading: str | Sequence[str] | None = None,
    item: str | None = None,
    instrument: str | None = None,
    quantity: str | None = None,
    timezone: str | None = None,
) -> Aligned:
    """Keep the items that every instrument measured. The arguments are those of `compare`."""
    names, reference = raw.column_names, str(reference)
    refuse_repeats(source, names)
    columns = [reading] if isinstance(reading, str) else [str(name) for name in reading or ()]
    for name, option in [*((c, "reading") for c in columns), (item, "item")]:
        if name is not None and name not in names:
            raise missing_column(source, name, names, f"Check the --{option} option.")
    notices = [
        f"{source}: column {name!r} is not used: a comparison weighs all items alike."
        for name in _NOT_USED
        if name in names
    ]
    if "n_readings" in names:
        notices.append(f"{source}: {UNUSED_REPEATS}")
    request = _Request(raw, source, reference, item, instrument, quantity, timezone, notices)
    rows, causes, instruments = (_long if "instrument_id" in names else _wide)(request, columns)

    whole = rows.groupby("item")["reading"].transform("size") == len(instruments)
    whole &= rows["reference"].notna()
    for row in rows["input_row"][~whole]:
        causes.setdefault(row, "its item has no usable value from some other instrument")
    rows = rows[whole & (rows["instrument_id"] != reference)].reset_index(drop=True)
    instruments = [name for name in instruments if name != reference]
    data = rows.pivot(index="item", columns="instrument_id", values="reading")
    data = data.reindex(columns=instruments).rename_axis(columns=None)
    data.insert(0, reference, rows.groupby("item")["reference"].first())
    bad = np.array(sorted(causes), np.int64)
    cells = pa.table([as_text(column) for column in raw.take(bad - 1).columns], names).to_pylist()
    values = [json.dumps(row, ensure_ascii=False) for row in cells]
    rejected = pa.table([bad, [causes[row] for row in bad], values], schema=REJECTED_ARROW)
    return Aligned(data, Checked(rows, rejected, list(dict.fromkeys(notices))))


#: Campaign rows with their `item`, the cause for each bad row, and the instruments' names.
_Shaped = tuple[pd.DataFrame, dict[int, str], list[str]]


def _wide(request: _Request, columns: list[str]) -> _Shaped:
    raw, source, reference, item = request.raw, request.source, request.reference, request.item
    if reference not in raw.column_names:
        fix = "Name the reference's column with --reference COLUMN."
        raise missing_column(source, reference, raw.column_names, fix)
    if not columns:
        taken = {*CAMPAIGN.columns, *_CARRIED, "input_row", reference, item} - {"reading"}
        others = [name for name in raw.column_names if name not in taken]
        numeric = split_extras(raw, others).covariates
        columns = [name for name in numeric if not _counts_rows(raw[name])]
        if left := [name for name in others if name not in columns]:
            request.notices.append(
                f"{source}: not taken as instruments: {', '.join(left)}. "
                "Name the instruments' columns with --reading to choose."
            )
    _check_count(source, len(columns))
    if request.instrument is not None and len(columns) > 1:
        raise InputError(f"{source}: --instrument names one instrument. Rename the columns.")
    names = [name.strip() for name in ([request.instrument] if request.instrument else columns)]
    if len({*names, reference}) <= len(names) or reference in columns:
        raise InputError(f"{source}: name the reference and each instrument once only.")
    parts, causes = [], dict[int, str]()
    for name, column in zip(names, columns, strict=True):
        pair = {"reference": raw[reference], "reading": raw[column]}
        rows, bad = _checked(replace(request, source=f"{source} ({column})", instrument=name), pair)
        parts.append(rows.assign(item=rows["input_row"]))
        causes = {row: f"{name}: {cause}" for row, cause in bad.items()} | causes
    return pd.concat(parts, ignore_index=True), causes, names


def _long(request: _Request, columns: list[str]) -> _Shaped:
    raw, source, reference, item = request.raw, request.source, request.reference, request.item
    names, column = raw.column_names, columns[0] if columns else "reading"
    if len(columns) > 1:
        raise InputError(f"{source} has a column instrument_id, so --reading takes one column.")
    if column not in names:
        raise missing_column(source, column, names, "Name the readings with --reading COLUMN.")
    beside = reference in names  # or else it has rows of its own, like any instrument
    pair = {"reference": raw[reference if beside else column], "reading": raw[column]}
    pair["instrument_id"] = raw["instrument_id"]
    rows, causes = _checked(request, pair)
    instruments = sorted(rows["instrument_id"].unique())
    if (reference in instruments) == beside:
        raise InputError(
            f"{source}: {reference!r} is {'both a column and' if beside else 'no column and not'} "
            f"one of the instruments ({', '.join(instruments[:20])}). Check --reference."
        )
    _check_count(source, len(instruments) - (not beside))

    item = item or next((name for name in ("item", "timestamp") if name in names), None)
    if item == "timestamp":
        rows["item"] = rows.get("timestamp")
    elif item is not None:
        rows["item"] = trimmed_text(raw[item]).take(rows["input_row"].to_numpy() - 1).to_pylist()
    elif beside:
        rows["item"] = rows["reference"] if len(instruments) > 1 else rows["input_row"]
    else:
        raise InputError(f"{source}: say which rows belong together, with --item COLUMN.")
    causes |= dict.fromkeys(rows["input_row"][rows["item"].isna()], f"{item} is empty")
    rows = rows[rows["item"].notna()]
    fix = "Name a column that tells the items apart with --item COLUMN."
    for row in rows[rows.duplicated(["instrument_id", "item"])].head(1).itertuples():
        raise InputError(
            f"{source}, row {row.input_row}: {row.instrument_id} has a second reading for "
            f"{item or reference} {row.item}. {fix}"
        )
    if not beside:
        own = rows[rows["instrument_id"] == reference].set_index("item")
        rows = rows.assign(reference=own["reading"].reindex(rows["item"]).to_numpy())
        if unit := only(own, "unit"):
            rows["reference_unit"] = unit
    first = rows.groupby("item")["reference"].transform("first")
    for row in rows[first.notna() & (rows["reference"] != first)].head(1).itertuples():
        raise InputError(
            f"{source}, row {row.input_row}: {item} {row.item} has two reference values. {fix}"
        )
    return rows, causes, instruments


def _checked(
    request: _Request, columns: dict[str, pa.ChunkedArray]
) -> tuple[pd.DataFrame, dict[int, str]]:
    """One quantity's rows that pass as a campaign, and the cause for each row that does not."""
    raw, source, wanted = request.raw, request.source, request.quantity
    carried = {name: raw[name] for name in _CARRIED if name in raw.column_names}
    checked = check_campaign(
        pa.table(carried | columns),
        source=source,
        instrument=request.instrument,
        quantity=None if "quantity" in carried else wanted,
        timezone=request.timezone,
    )
    request.notices.extend(checked.notices)
    rows, bad = checked.rows, checked.rejected.to_pydict()
    if rows.empty:
        cause = f" Row {bad['input_row'][0]}: {bad['cause'][0]}" if bad["cause"] else ""
        raise InputError(f"{source} has no usable row.{cause}")
    found = sorted(rows["quantity"].unique())
    if wanted.strip() not in found if wanted else len(found) > 1:
        raise InputError(
            f"{source} holds the quantities {', '.join(found[:20])}. Choose one with --quantity."
        )
    rows = rows[rows["quantity"] == wanted.strip()] if wanted else rows
    return rows, dict(zip(bad["input_row"], bad["cause"], strict=True))


def _counts_rows(column: pa.ChunkedArray) -> bool:
    """Whether the column is a run of whole numbers in any order, as the items' numbers are."""
    values = np.sort(parse_numbers(column).values.drop_null().to_numpy())
    return bool(np.all(np.diff(values) == 1))


def _check_count(source: str, count: int) -> None:
    if not 1 <= count <= MOST_INSTRUMENTS:
        raise InputError(
            f"{source} has {count} instruments besides the reference; a comparison takes 1 to "
            f"{MOST_INSTRUMENTS}. Choose columns with --reading, or split the table."
        )
