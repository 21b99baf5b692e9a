"""Running a pandera schema on an Arrow table, to learn which rows break which rule."""

import math
import threading

import narwhals.stable.v1 as nw
import pyarrow as pa
import pyarrow.compute as pc
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaError, SchemaErrorReason
from pandera.pyarrow import Check, DataFrameSchema

from trueup.schemas.cells import Faults, mask

# Every check is a narwhals expression, and its `error` is the cause that users read.
FINITE = Check(lambda x: x.is_finite(), native=False, error="must be finite")
POSITIVE = Check.in_range(
    0, math.inf, include_min=False, include_max=False, error="must be above zero and finite"
)
COUNT = Check(
    lambda n: (n >= 1) & (n < 2**31) & (n.floor() == n),
    native=False,
    error="must be a whole number, at least 1",
)
# For each column pandera tries to import its PySpark engine. Where that fails, a second thread can
# get the half-made module, and an AttributeError.
_ONE_AT_A_TIME = threading.Lock()
_OF_A_WHOLE_COLUMN = (SchemaErrorReason.COLUMN_NOT_IN_DATAFRAME, SchemaErrorReason.WRONG_DATATYPE)


def broken_rules(schema: DataFrameSchema, table: pa.Table) -> dict[str, Faults]:
    """The rules that rows break, by column ("" for rules across columns); empty if none.

    A column that is absent or of the wrong type raises pandera's `SchemaError`.
    """
    # Users may have turned pandera off for their own pipelines; that must not reach these rules.
    depth = ValidationDepth.SCHEMA_AND_DATA
    with _ONE_AT_A_TIME, config_context(validation_enabled=True, validation_depth=depth):
        try:
            schema.validate(table)
        except SchemaError as error:
            if error.reason_code in _OF_A_WHOLE_COLUMN:
                raise
            # pandera reports failing values but not their rows, so ask each of its rules.
            if broken := _locate(schema, table):
                return broken
            raise
    return {}


def _locate(schema: DataFrameSchema, table: pa.Table) -> dict[str, Faults]:
    def failing(check: Check, name: str | None) -> tuple[str, pa.ChunkedArray]:
        outcome = nw.from_native(table).with_columns(passed=check(table, name).check_output)
        return str(check.error), pc.invert(outcome.to_native()["passed"])

    found = {"": [failing(check, None) for check in schema.checks]}
    for name, column in schema.columns.items():
        if name in table.column_names:
            found[name] = [failing(check, name) for check in column.checks]
            if not column.nullable:
                found[name].append(("is empty", table[name].is_null()))
    broken = {
        name: [(cause, mask(rows)) for cause, rows in rules if pc.any(rows).as_py()]
        for name, rules in found.items()
    }
    return {name: faults for name, faults in broken.items() if faults}
