"""Correct a batch of a feed, in which each row takes the calibration of its channel and time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trueup.correction.budget import check_level
from trueup.correction.calibration import Calibration
from trueup.correction.flags import flags, texts
from trueup.correction.readings import NUMBERS, Readings, Results
from trueup.correction.timeline import Timeline
from trueup.models.model import Array

_COVARIANCE = pa.map_(pa.string(), pa.float64())


def correct_feed(feed: pa.Table, timeline: Timeline, level: float = 0.95) -> pa.Table:
    """`feed`, a checked batch, with the result columns after its own."""
    check_level(level)
    columns = FeedColumns(feed)
    chosen = in_force(feed, timeline)
    # Arrow's allocator uses its pages again, where NumPy would get new ones for each batch.
    numbers = np.frombuffer(pa.allocate_buffer(8 * len(NUMBERS) * len(feed)))
    results = Results(numbers.reshape(len(NUMBERS), len(feed)), np.empty(len(feed), np.uint8))
    done = timeline.lines.correct(chosen, columns.readings, level, results)
    left = np.flatnonzero(~done | columns.other_unit(chosen, timeline.units))
    if len(without := left[chosen[left] < 0]):
        results.put(without, Results.uncalibrated(columns.any_reading()[without]))
    covariances = []
    for calibration, rows in _groups(chosen, left, timeline):
        readings = columns.for_calibration(calibration, rows)
        part = calibration.apply(readings, level)
        results.put(rows, part)
        if outputs := calibration.transform.outputs:
            valued = ~part.absent()
            values = calibration.transform.covariances(readings, part["variance"])[valued]
            covariances.append((rows[valued], outputs, values))
    present = np.bincount(chosen + 1, minlength=1)[1:] > 0
    positions = np.flatnonzero(present)
    used = [timeline.ids[position] for position in positions]
    units = [timeline.calibrations[position].reference_unit for position in positions]
    which = np.append(np.cumsum(present) - 1, 0).astype(np.int32).take(chosen)
    absent = results.absent()
    mask = absent if absent.any() else None
    taken = pa.array(which, mask=chosen < 0 if len(without) else None)
    added = {name: pa.array(results[name], mask=mask) for name in NUMBERS} | {
        "flag": pa.array(flags(results.reasons)),
        "reasons": texts(results.reasons),
        "calibration_id": pa.DictionaryArray.from_arrays(taken, pa.array(used, pa.string())),
        "corrected_unit": pa.array(units, pa.string()).dictionary_encode().take(taken),
        "covariance": _nested(covariances, len(feed)),
    }
    for name, values in added.items():
        feed = feed.append_column(name, values)
    return feed


def _nested(parts: list[tuple[NDArray[np.intp], tuple[str, ...], Array]], length: int) -> pa.Array:
    """The `covariance` column, from some rows' positions, the quantities' names and the values."""
    if not parts:
        return pa.nulls(length, _COVARIANCE)
    maps = []
    for _, names, values in parts:
        offsets = pa.array(np.arange(len(values) + 1) * len(names), pa.int32())
        keys = pa.array(names).take(np.tile(np.arange(len(names)), len(values)))
        maps.append(pa.MapArray.from_arrays(offsets, keys, values.ravel(), type=_COVARIANCE))
    filled = np.concatenate([rows for rows, _, _ in parts])
    position = np.full(length, -1)
    position[filled] = np.arange(len(filled))
    return pa.concat_arrays(maps).take(pa.array(position, mask=position < 0))


def in_force(feed: pa.Table, timeline: Timeline) -> NDArray[np.intp]:
    """For each row, the position of its calibration in `timeline`, or −1."""
    channel, instruments = codes(feed["instrument_id"])
    quantity, quantities = codes(feed["quantity"])
    if len(quantities) == 1:
        channels = [(instrument, quantities[0]) for instrument in instruments]
    else:
        channel, pairs = pd.factorize(channel * len(quantities) + quantity)
        channels = [
            (instruments[p // len(quantities)], quantities[p % len(quantities)]) for p in pairs
        ]
    return timeline.select(channels, channel, times(feed))


def _groups(
    chosen: NDArray[np.intp], rows: NDArray[np.intp], timeline: Timeline
) -> Iterator[tuple[Calibration, NDArray[np.intp]]]:
    """Each calibration that is `chosen` for some of `rows`, with those rows."""
    own = chosen[rows] + 1
    # numpy sorts 16-bit integers by radix, in linear time.
    order = rows[np.argsort(own.astype(np.min_scalar_type(len(timeline.ids))), kind="stable")]
    counts = np.bincount(own, minlength=1)
    ends = np.cumsum(counts)
    for position in np.flatnonzero(counts[1:]):
        yield timeline.calibrations[position], order[ends[position] : ends[position + 1]]


class FeedColumns:
    """A batch's columns as arrays, each converted once however many calibrations use it."""

    def __init__(self, feed: pa.Table):
        self._feed = feed
        self._covariates: dict[str, Array] = {}
        self._units = codes(feed["unit"]) if feed["unit"].null_count < len(feed) else None
        optional = ("n_readings", "u_reading", "weight")
        given = {n: _floats(feed[n]) for n in optional if feed[n].null_count < len(feed)}
        self.readings = Readings(_floats(feed["reading"]), time=times(feed), **given)  # type: ignore[arg-type]

    def any_reading(self) -> Array:
        """Each row's reading. A row of several readings gives one of them, or NaN if any is."""
        empty = np.flatnonzero(np.isnan(self.readings.reading))
        if not len(empty):
            return self.readings.reading
        nested = self._feed["covariates"].take(empty).combine_chunks()
        lists = nested.cast(pa.list_(pa.struct([nested.type.key_field, nested.type.item_field])))
        names, values = pc.list_flatten(lists).flatten()
        inputs = pc.starts_with(names, "reading_")
        rows = empty[pc.list_parent_indices(lists).filter(inputs).to_numpy()]
        given, reading = _floats(values.filter(inputs)), self.readings.reading.copy()
        reading[rows] = given
        reading[rows[~np.isfinite(given)]] = np.nan
        return reading

    def other_unit(self, chosen: NDArray[np.intp], units: list[str | None]) -> NDArray[np.bool_]:
        """The rows that state a unit, where their calibration has another."""
        if self._units is None or not any(units):
            return np.zeros(1, bool)
        which, stated = self._units
        numbers, _ = pd.factorize(
            pd.Series([*units, None, *(u.strip() or None for u in stated), None])
        )
        own, given = numbers[: len(units) + 1][chosen], numbers[len(units) + 1 :][which]
        return np.asarray((own != given) & (own >= 0) & (given >= 0))

    def for_calibration(self, calibration: Calibration, rows: NDArray[np.intp]) -> Readings:
        """These rows as the calibration takes them: in its unit, and with its covariates."""
        transform, readings = calibration.transform, self.readings.take(rows)
        if self._units is not None and calibration.unit is not None:
            which, stated = self._units
            readings = transform.converted(readings, which[rows], stated, calibration.unit)
        return transform.gather(readings, lambda name: self._covariate(name)[rows])

    def _covariate(self, name: str) -> Array:
        if name not in self._covariates:
            found = pc.map_lookup(self._feed["covariates"], pa.scalar(name), "first")
            self._covariates[name] = _floats(found)
        return self._covariates[name]


def _floats(column: pa.ChunkedArray) -> Array:
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False), float)


def times(feed: pa.Table) -> NDArray[np.int64]:
    return np.asarray(feed["timestamp"].cast(pa.int64()).to_numpy(), np.int64)


def codes(column: pa.ChunkedArray) -> tuple[NDArray[np.intp], list[str]]:
    """A text column as positions in its list of values; −1 for null."""
    encoded = pc.dictionary_encode(column).unify_dictionaries().combine_chunks()
    return indices_of(encoded, -1).astype(np.intp), encoded.dictionary.to_pylist()


def indices_of(text: pa.DictionaryArray, null: int) -> NDArray[np.int32]:
    """Each row's position in the dictionary, or `null`."""
    indices = text.indices.fill_null(null) if text.null_count else text.indices
    return np.asarray(indices.to_numpy())


def spread(feed: pa.Table, inputs: tuple[str, ...], timeline: Timeline) -> pa.Table:
    """Spread each row that has the several readings `inputs` to one row for each quantity.

    An instrument's quantities are all those ever calibrated from any of these readings, so a row
    older than its calibration is stored under the right names too. `reading` is the input that
    has the quantity's name, if there is one. Rows of other instruments are left as they are.
    """
    if not inputs or not len(feed):
        return feed
    targets = [
        channel
        for channel, calibrations in sorted(timeline.channels.items())
        if any({*c.transform.inputs} & {*inputs} for c in calibrations)
    ]
    rows = pa.table({"i": feed["instrument_id"].cast(pa.string()), "row": np.arange(len(feed))})
    names = pa.table(
        [pa.array([channel[k] for channel in targets], pa.string()) for k in (0, 1)], ["i", "name"]
    )
    pairs = rows.join(names, "i").sort_by([("row", "ascending"), ("name", "ascending")])
    feed = feed.take(pairs["row"])
    quantity = pc.coalesce(pairs["name"], feed["quantity"].cast(pa.string())).combine_chunks()
    reading = feed["reading"]
    for name in inputs:
        own = pc.equal(pairs["name"], name.removeprefix("reading_")).fill_null(False)
        if pc.any(own).as_py():
            reading = pc.if_else(own, pc.map_lookup(feed["covariates"], name, "first"), reading)
    for name, column in (("quantity", quantity.dictionary_encode()), ("reading", reading)):
        feed = feed.set_column(feed.column_names.index(name), name, column)
    return feed
