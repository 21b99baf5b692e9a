"""The feed: field readings to correct."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandera.pyarrow import Column, DataFrameSchema

from trueup.errors import InputError
from trueup.schemas.cells import NAME, nulls
from trueup.schemas.clocks import clock_notices
from trueup.schemas.columns import has_several, named, refuse_single
from trueup.schemas.extras import (
    NUMBER_MAP,
    TEXT_MAP,
    nest_cells,
    stray_notices,
)
from trueup.schemas.rules import COUNT, POSITIVE
from trueup.schemas.screen import Checked, Default, Screening, as_arrow
from trueup.schemas.sentinels import sentinel_notices
from trueup.schemas.times import TIME

FEED_ARROW = pa.schema(
    [
        ("instrument_id", NAME),
        ("quantity", NAME),
        ("timestamp", TIME),
        ("reading_id", pa.string()),
        ("reading", pa.float64()),
        ("n_readings", pa.int32()),
        ("u_reading", pa.float64()),
        ("weight", pa.float64()),
        ("unit", NAME),
        ("covariates", NUMBER_MAP),
        ("labels", TEXT_MAP),
        ("input_row", pa.int64()),
    ]
)

FEED = DataFrameSchema(
    {
        "instrument_id": Column(NAME),
        "quantity": Column(NAME),
        "timestamp": Column(TIME),
        "reading_id": Column(pa.string(), nullable=True, required=False),
        # A missing or infinite reading is a fact about the instrument: it is kept and flagged.
        "reading": Column(pa.float64(), nullable=True),
        "n_readings": Column(pa.float64(), COUNT, nullable=True, required=False),
        "u_reading": Column(pa.float64(), POSITIVE, nullable=True, required=False),
        "weight": Column(pa.float64(), POSITIVE, nullable=True, required=False),
        "unit": Column(NAME, nullable=True, required=False),
    },
    name="feed",
)


def check_feed(
    raw: pa.Table | pd.DataFrame,
    *,
    source: str,
    first_row: int | np.ndarray = 1,
    instrument: Default = None,
    quantity: Default = None,
    timezone: str | None = None,
    received: datetime,
) -> Checked:
    """Split one batch of a feed into good rows (`FEED_ARROW`) and rejected ones.

    `source` names the input in messages, and `first_row` is the number there of this batch's
    first row. For loose records it is each row's number, and `instrument` and `quantity` may be
    each row's too. `received` is the time given to readings when the feed has no time column.
    Raises `InputError` if the table as a whole cannot be used.
    """
    raw = as_arrow(raw, source)
    schema, inputs, own = FEED, [], {}
    if has_several(raw.column_names, "reading"):
        refuse_single(source, raw.column_names, quantity)
        inputs = named("reading", raw.column_names)
        own = {name: Column(pa.float64(), nullable=True) for name in inputs}
        for name in named("u_reading", raw.column_names):
            own[name] = Column(pa.float64(), POSITIVE, nullable=True)
        shared = {name: column for name, column in FEED.columns.items() if name != "reading"}
        schema = DataFrameSchema(shared | own, name="feed")
    screening = Screening(schema, raw, source, first_row)
    screening.parse(instrument, quantity, timezone)
    if "timestamp" not in screening.columns:
        _stamp(screening, received)
    several = {name: screening.columns[name] for name in own}
    nested, extras = nest_cells(raw, screening.extra_names, several)
    rows, rejected = screening.set_aside(nested)
    columns = [
        rows[f.name].cast(f.type) if f.name in rows.column_names else nulls(len(rows), f.type)
        for f in FEED_ARROW
    ]
    notices = screening.notices + stray_notices(extras, source, screening.input_rows)
    read = {name: values for name, values in screening.columns.items() if name == "reading"}
    notices += sentinel_notices(source, raw, read | extras.covariates | several)
    if "timestamp" in raw.column_names:
        notices += clock_notices(source, rows)
    return Checked(pa.table(columns, schema=FEED_ARROW), rejected, notices, tuple(inputs))


def _stamp(screening: Screening, received: datetime) -> None:
    """Give a list of samples the time of its receipt, and ids that tell its rows apart."""
    source, columns = screening.source, screening.columns
    if screening.is_first:
        if (name := screening.time_like()) is not None:
            raise InputError(
                f"{source}: there is no column 'timestamp', but {name!r} looks like times. "
                f"Use it with --time {name!r}, or remove it if it is not when the readings "
                "were taken."
            )
        screening.notices.append(
            f"{source} has no time column: its readings are dated "
            f"{received.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}, by default when it was first received."
        )
    columns["timestamp"] = pa.repeat(pa.scalar(received.astimezone(UTC), TIME), len(screening.raw))
    numbers = screening.input_rows.cast(pa.string())
    if "reading_id" in columns:
        # A bare number could be another row's own id.
        spare = pc.binary_join_element_wise("row", numbers, " ")
        columns["reading_id"] = pc.coalesce(columns["reading_id"], spare)
    else:
        columns["reading_id"] = numbers
