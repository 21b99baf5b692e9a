"""The error sources of stored rows: their covariance, and the parts of their weighted sums."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction import frames
from trueup.correction.budget import Part
from trueup.correction.covariance import Errors, Rows, combine, covariance_matrix
from trueup.correction.feed import FeedColumns, codes
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.models.model import Array
from trueup.store.registry import Registry


def covariance(rows: pd.DataFrame, registry: Registry) -> pd.DataFrame:
    """The covariance matrix of corrected readings, given as rows of `read` or of an export."""
    frames.check_matrix_size(rows)
    if "calibration_id" not in rows:
        raise InputError("The rows have no calibration_id. Take them from Store.read().")
    told = [name for name in ("input_id", "input_row") if name in rows]
    numbered = rows[told].reset_index(drop=True)
    reading = numbered.groupby(told, dropna=False).ngroup() if told else numbered.index
    uses = []
    keys = rows.reindex(columns=["calibration_id", "instrument_id"]).astype("string").fillna("")
    for (name, instrument), at in keys.reset_index(drop=True).groupby(list(keys)).indices.items():
        if name:
            calibration = registry.calibration(name)
            readings = calibration.readings(rows.iloc[at], True)
            uses.append(
                calibration.errors(at, readings, np.asarray(reading)[at], instrument or None)
            )
    matrix = covariance_matrix(uses, len(rows))
    absent = rows["corrected"].isna().to_numpy()
    matrix[absent], matrix[:, absent] = np.nan, np.nan
    return pd.DataFrame(matrix, rows.index, rows.index)


def errors_of(rows: pa.Table, registry: Registry) -> list[Errors]:
    """The error sources of stored rows that have values. A repeated row is the same reading."""
    columns, (which, ids) = FeedColumns(rows), codes(rows["calibration_id"])
    reading = (codes(rows["input_id"])[0] + 1 << 40) + rows["input_row"].to_numpy()
    found, (owner, names) = [], codes(rows["instrument_id"])
    for k, at in pd.Series(which).groupby(which * len(names) + owner).indices.items():
        calibration, name = registry.calibration(ids[k // len(names)]), names[k % len(names)]
        readings = columns.for_calibration(calibration, at)
        found.append(calibration.errors(at, readings, reading[at], name))
    return found


def parts_of_means(rows: pa.Table, group: Rows, slope: Array, registry: Registry) -> list[Part]:
    """The parts of each group's mean, given its derivative by each row. No group is empty."""
    _refuse_two_units(rows, group)
    return combine(errors_of(rows, registry), group, slope)


def _refuse_two_units(rows: pa.Table, group: Rows) -> None:
    unit, names = codes(rows["corrected_unit"])
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        if not agree(a, b) and np.isin(group[unit == i], group[unit == j]).any():
            raise InputError(
                f"One period of {rows['instrument_id'][0]}/{rows['quantity'][0]} holds corrected "
                f"values in {a} and {b}, which have no mean. Aggregate the times before and after "
                "the change of unit separately."
            )
