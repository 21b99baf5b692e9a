"""The campaign: rows that pair a channel's reading with a reference value."""

import math

import narwhals.stable.v1 as nw
import pandas as pd
import pyarrow as pa
from pandera.pyarrow import Check, Column, DataFrameSchema

from trueup.errors import InputError
from trueup.schemas.cells import plain
from trueup.schemas.columns import CHANNEL, free_name, has_several, named, refuse_single
from trueup.schemas.extras import split_extras, stray_notices
from trueup.schemas.rules import COUNT, FINITE, POSITIVE
from trueup.schemas.screen import Checked, Screening, as_arrow
from trueup.schemas.sentinels import sentinel_notices
from trueup.schemas.times import TIME

_CHANNEL = list(CHANNEL)
_VALUES = ("reference", "reading", "u_reference", "u_reading")
# Zero is allowed here alone: a blank, or a defined value, is an exact reference.
_NOT_NEGATIVE = Check.in_range(
    0, math.inf, include_max=False, error="must be zero or more, and finite"
)


def _all_or_none(name: str) -> Check:
    """A fit cannot weigh a row that states no uncertainty against rows that do."""

    def rule(frame: nw.LazyFrame) -> nw.Expr:
        if name not in frame.columns or frame.lazy().collect().is_empty():
            return nw.lit(True)
        return ~nw.col(name).is_null() | (nw.col(name).count().over(_CHANNEL) == 0)

    return Check(rule, native=False, error=f"{name} is not given, unlike the channel's other rows")


CAMPAIGN = DataFrameSchema(
    {
        "instrument_id": Column(pa.string()),
        "quantity": Column(pa.string()),
        "timestamp": Column(TIME, nullable=True, required=False),
        "reference": Column(pa.float64(), FINITE),
        "reading": Column(pa.float64(), FINITE),
        "u_reference": Column(pa.float64(), _NOT_NEGATIVE, nullable=True, required=False),
        "u_reading": Column(pa.float64(), POSITIVE, nullable=True, required=False),
        "weight": Column(pa.float64(), POSITIVE, nullable=True, required=False),
        "n_readings": Column(pa.float64(), COUNT, nullable=True, required=False),
        "series": Column(pa.string(), nullable=True, required=False),
        "unit": Column(pa.string(), nullable=True, required=False),
    },
    checks=[_all_or_none(name) for name in ("u_reference", "u_reading", "weight")],
    name="campaign",
)


def _several(columns: list[str]) -> DataFrameSchema:
    """The campaign's schema, with each named reference and reading under the plain one's rules."""
    own = {
        name: Column(pa.float64(), like.checks, nullable=like.nullable, required=like.required)
        for role in _VALUES
        for like in [CAMPAIGN.columns[role]]
        for name in named(role, columns)
    }
    shared = {name: column for name, column in CAMPAIGN.columns.items() if name not in _VALUES}
    checks = [_all_or_none(name) for name in own if name.startswith("u_")]
    return DataFrameSchema(shared | own, checks=checks, name="campaign")


def check_campaign(
    raw: pa.Table | pd.DataFrame,
    *,
    source: str,
    instrument: str | None = None,
    quantity: str | None = None,
    timezone: str | None = None,
) -> Checked:
    """Split a campaign into good rows (a flat DataFrame) and rejected ones.

    The rows always have `instrument_id`, `quantity` and `input_row`; an optional column is
    there only if some row fills it. Covariates are float64 and may hold NaN; labels are text.
    Raises `InputError`, naming `source`, if the table as a whole cannot be used.
    """
    raw = as_arrow(raw, source)
    schema = CAMPAIGN
    if has_several(raw.column_names, "reference", "reading"):
        refuse_single(source, raw.column_names, quantity)
        schema = _several(raw.column_names)
    screening = Screening(schema, raw, source)
    screening.parse(instrument, quantity, timezone)
    screening.columns = {
        name: plain(screening.columns[name]) for name in schema.columns if name in screening.columns
    }
    extras = split_extras(raw, screening.extra_names)
    notices = screening.notices + stray_notices(extras, source, screening.input_rows)
    read = {n: values for n, values in screening.columns.items() if values.type == pa.float64()}
    notices += sentinel_notices(source, raw, read | extras.covariates)
    if "timestamp" not in screening.columns and (name := screening.time_like()) is not None:
        notices.append(
            f"{source}: column {name!r} looks like times, but the campaign is taken as undated. "
            f"Use --time {name!r} to date the calibration by it."
        )
    others = extras.covariates | extras.labels
    for name, text in extras.strays.items():
        others[free_name(f"{name}_text", others)] = text
    if "input_row" in others:
        others[free_name("campaign_input_row", others)] = others.pop("input_row")
    good, rejected = screening.set_aside(others)
    unused = [
        name
        for name in screening.columns
        if not schema.columns[name].required and good[name].null_count == len(good)
    ]
    rows = good.drop_columns(unused).to_pandas()
    if "unit" in rows:
        _refuse_mixed_units(rows, source)
    return Checked(rows, rejected, notices)


def _refuse_mixed_units(rows: pd.DataFrame, source: str) -> None:
    stated = rows[[*_CHANNEL, "unit"]].dropna().drop_duplicates()
    for (instrument, quantity), mixed in stated[stated.duplicated(_CHANNEL, keep=False)].groupby(
        _CHANNEL
    ):
        raise InputError(
            f"{source}: column 'unit' gives {instrument}/{quantity} several units "
            f"({', '.join(mixed['unit'])}). Convert the channel's rows to one unit."
        )
