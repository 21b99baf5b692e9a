"""A feed's rows of several readings, spread out to one row for each quantity computed from them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.joint import JointCalibration
from trueup.correction.timeline import Timeline


def spread(feed: pa.Table, inputs: tuple[str, ...], timeline: Timeline) -> pa.Table:
    """`feed`, whose readings are its covariates `inputs`, as the rows of ordinary channels.

    An instrument's quantities are all those ever calibrated from any of these readings, so a row
    older than its calibration is stored under the right names too. `reading` is the input that
    has the quantity's name, if there is one. Rows of other instruments are left as they are.
    """
    if not inputs or not len(feed):
        return feed
    targets = [
        channel
        for channel, calibrations in sorted(timeline.channels.items())
        if any(
            isinstance(c, JointCalibration) and {*c.covariates} & {*inputs} for c in calibrations
        )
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
