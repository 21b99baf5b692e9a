"""How a workbook shows each column. The cells keep their full values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

#: Each cell's number format, None being Excel's General, and the characters that the widest needs.
Look = tuple[list[str | None], int]

_VARIANCES = ("variance", "variance_random", "variance_systematic")
_DECIMALS = np.array([None, "0", *("0." + "0" * n for n in range(1, 13))], object)
_GENERAL_WIDTH = 11


def look(table: pa.Table, name: str) -> Look:
    """The look of one column of a table that has rows."""
    column, rows = table[name], len(table)
    if column.null_count == rows:
        return [None] * rows, 0
    if pa.types.is_timestamp(column.type):
        fraction = pc.any(pc.not_equal(pc.subsecond(column), 0)).as_py()
        code = f'yyyy-mm-dd hh:mm:ss{".000" * fraction}"Z"'
        return [code] * rows, len(code) - 2
    if not pa.types.is_floating(column.type):
        return [None] * rows, _longest(column)
    result = "corrected" if "corrected" in table.column_names else "mean"
    if name in (result, "lower", "upper") and "variance" in table.column_names:
        return _to_its_uncertainty(column.to_numpy(), table["variance"].to_numpy())
    if name in _VARIANCES or name.startswith("covariance_"):
        return ["0.00E+00"] * rows, 10
    if name == "dof":
        return ["0.0"] * rows, 10
    return [None] * rows, min(_longest(column), _GENERAL_WIDTH)


def _longest(column: pa.ChunkedArray) -> int:
    return int(pc.max(pc.utf8_length(column.cast(pa.string()))).as_py())


def _to_its_uncertainty(values: np.ndarray, variance: np.ndarray) -> Look:
    """Each value to the second significant digit of its standard uncertainty (GUM 7.2.6)."""
    with np.errstate(all="ignore"):
        decimals = np.maximum(1 - np.floor(np.log10(variance) / 2), 0)
        digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    fixed = (decimals < len(_DECIMALS) - 1) & (digits + decimals <= 15)
    widths = np.where(fixed, digits + decimals + 2, _GENERAL_WIDTH)
    return _DECIMALS[np.where(fixed, decimals + 1, 0).astype(int)].tolist(), int(widths.max())
