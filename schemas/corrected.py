"""The corrected table: a feed's rows with their results."""

from collections.abc import Callable, Sequence

import narwhals.stable.v1 as nw
import numpy as np
import pyarrow as pa
from pandera.errors import SchemaError
from pandera.pyarrow import Check, Column, DataFrameSchema

from trueup.schemas.cells import NAME, plain
from trueup.schemas.columns import free_name
from trueup.schemas.extras import ExtraColumns, StoredCells, unnest
from trueup.schemas.feed import FEED, FEED_ARROW
from trueup.schemas.rules import FINITE, broken_rules

RESULT_ARROW = pa.schema(
    [
        ("corrected", pa.float64()),
        ("variance", pa.float64()),
        ("variance_random", pa.float64()),
        ("variance_systematic", pa.float64()),
        ("dof", pa.float64()),
        ("lower", pa.float64()),
        ("upper", pa.float64()),
        ("flag", pa.int8()),
        ("reasons", NAME),
        ("calibration_id", NAME),
        ("corrected_unit", NAME),
        ("covariance", pa.map_(pa.string(), pa.float64())),
    ]
)
CORRECTED_ARROW = pa.schema([*FEED_ARROW, *RESULT_ARROW, pa.field("input_id", NAME)])

_VALUES = ("corrected", "variance", "variance_random", "variance_systematic", "dof")
_HAS_VALUE = (nw.col("flag") == 1) | (nw.col("flag") == 3)
_VARIANCE = Column(pa.float64(), Check.ge(0, error="must be zero or more"), nullable=True)


def _across(rule: Callable[[], nw.Expr], error: str) -> Check:
    return Check(lambda _: rule(), native=False, error=error)


CORRECTED = DataFrameSchema(
    {
        **{name: FEED.columns[name] for name in ("instrument_id", "quantity", "timestamp")},
        "reading": FEED.columns["reading"],
        "corrected": Column(pa.float64(), FINITE, nullable=True),
        "variance": _VARIANCE,
        "variance_random": _VARIANCE,
        "variance_systematic": _VARIANCE,
        "dof": Column(pa.float64(), Check.gt(0, error="must be above zero"), nullable=True),
        "lower": Column(pa.float64(), nullable=True),
        "upper": Column(pa.float64(), nullable=True),
        "flag": Column(pa.int8(), Check.isin([1, 2, 3, 4, 9], error="must be 1, 2, 3, 4 or 9")),
        "reasons": Column(NAME),
        "calibration_id": Column(NAME, nullable=True),
        "corrected_unit": Column(NAME, nullable=True),
    },
    checks=[
        _across(
            lambda: nw.all_horizontal(
                *(nw.col(name).is_null() != _HAS_VALUE for name in (*_VALUES, "lower", "upper"))
            ),
            "results must be given for flags 1 and 3, and for no other",
        ),
        _across(
            lambda: nw.col("corrected").is_between(nw.col("lower"), nw.col("upper")),
            "the interval must contain the corrected value",
        ),
    ],
    name="corrected",
)


def _plainly_sound(table: pa.Table) -> bool:
    """Whether the table keeps the rules of `CORRECTED`, found at a fiftieth of pandera's cost.

    tests/schemas/test_against_pandera.py holds the two to the same verdict.
    """
    types = dict(zip(table.column_names, table.schema.types, strict=True))
    for name, column in CORRECTED.columns.items():
        if types.get(name) != CORRECTED_ARROW.field(name).type:
            return False
        if not column.nullable and table[name].null_count:
            return False
    flag = table["flag"].to_numpy()
    valued = (flag == 1) | (flag == 3)
    without = len(flag) - np.count_nonzero(valued)
    v = {name: table[name].to_numpy() for name in (*_VALUES, "lower", "upper")}  # null is NaN
    sound = (v["lower"] <= v["corrected"]) & (v["corrected"] <= v["upper"]) & (v["dof"] > 0)
    sound &= np.isfinite(v["corrected"]) & (v["variance"] >= 0)
    sound &= (v["variance_random"] >= 0) & (v["variance_systematic"] >= 0)
    return bool(
        np.array_equal(sound, valued)
        and all(table[name].null_count == without for name in v)
        and (not without or np.isin(flag[~valued], (2, 4, 9)).all())
    )


def check_corrected(table: pa.Table) -> pa.Table:
    """Return the table if it keeps the rules of `CORRECTED`.

    trueup computes these rows itself, so a broken rule is a bug and not bad input: it raises
    `RuntimeError`, to keep the rows out of the store.
    """
    if _plainly_sound(table):
        return table
    names = [name for name in CORRECTED.columns if name in table.column_names]
    try:
        broken = broken_rules(CORRECTED, table.select(names))
    except SchemaError as error:
        raise RuntimeError(f"Bug in trueup: in a table of results, {error}") from error
    for name, faults in broken.items():
        cause, rows = faults[0]
        row = table.slice(int(rows.argmax()), 1).select(names).to_pylist()[0]
        raise RuntimeError(f"Bug in trueup: {f'{name} {cause}'.strip()}, but a result is {row}.")
    return table


def flatten(table: pa.Table, columns: Sequence[Sequence[str]] | None = None) -> pa.Table:
    """A corrected table as users want it: no nested columns, and plain text.

    `columns` (an `ExtraColumns`, or the covariates' and the labels' names as a pair) fixes the
    extra columns, so that all batches come out alike; by default they are this table's.
    A feed column named like one of trueup's, such as `flag`, comes out as `feed_flag`; text
    found in a covariate `temp` comes out as `temp_text`.
    """
    extra = (
        ExtraColumns.of(table).with_roles([table]) if columns is None else ExtraColumns(*columns)
    )
    own = set(CORRECTED_ARROW.names)
    taken = own | {*extra.covariates, *extra.labels}
    flat = {}
    for name in (*FEED_ARROW.names[:-1], *RESULT_ARROW.names, "input_id", "input_row"):
        if name not in table.column_names:
            continue
        if name not in extra._fields:
            flat[name] = plain(table[name])
            continue
        for key in getattr(extra, name):
            title = f"feed_{key}" if key in own else key
            if name == "covariance":
                title, values = f"covariance_{key}", unnest(table[name], key)
            elif name == "covariates":
                values = StoredCells(table, key).numbers()
            elif key in extra.covariates:
                title, values = f"{title}_text", StoredCells(table, key).words()
            else:
                values = StoredCells(table, key).text()
            if title != key:
                title = free_name(title, taken)
                taken.add(title)
            flat[title] = values
    return pa.table(flat)
