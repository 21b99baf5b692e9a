"""A stored channel as the reference of a co-location: its corrected values, and their errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.calibration import ReferenceChannel
from trueup.correction.feed import times
from trueup.correction.flags import GOOD
from trueup.correction.periods import Periods, Times
from trueup.errors import InputError
from trueup.fitting.colocation import Record
from trueup.fitting.point_errors import Chain
from trueup.store import Store
from trueup.store.events import Selection
from trueup.store.marks import BELOW_DETECTION_LIMIT
from trueup.store.means import mean_of
from trueup.store.registry import Registry


@dataclass(frozen=True)
class StoredReference:
    """An instrument's stored readings over the time of a sensor's record."""

    instrument: str
    rows: pa.Table
    record: Record
    registry: Registry
    #: The event of the ledger at which they were read.
    event: int
    notices: list[str]

    @classmethod
    def read(
        cls, store: Store, name: str, sensor: Record, periods: Periods, ends: bool
    ) -> "StoredReference":
        """`name` is an instrument, or INSTRUMENT/QUANTITY. `ends` is as in `Record`."""
        instrument, quantity = _channel(store, name)
        own = sensor.rows["timestamp"].dt.as_unit("us").astype("int64").to_numpy() - sensor.ends
        start, end = periods.starts(own.min(keepdims=True)), periods.ends(own.max(keepdims=True))
        only = Selection(instrument, quantity, int(start[0]) + ends, int(end[0]) + ends)
        view, told = store.view(), f"--reference-channel {name}"
        rows = view.table(only)
        good = rows["flag"].to_numpy() == GOOD
        if not good.any():
            raise InputError(
                f"{told}: of its {len(rows):,} stored readings in the time of {sensor.name} "
                f"({sensor.span}), none has a good corrected value. Calibrate it and load its "
                "readings first, and check --timezone."
            )
        (outdated := view.outdated()).add(rows)
        if stale := outdated.notices(then="calibrate again"):
            raise InputError(f"{told}: {' '.join(stale)}")
        notices = view.losses(only)
        good |= _just_beyond(rows, good, periods.starts(times(rows) - ends))
        left_out = rows["quantity"].filter(~good).cast(pa.string()).value_counts().to_pylist()
        notices += [
            f"{told}: {each['counts']:,} flagged readings of {each['values']} are left out."
            for each in left_out
        ]
        texts = {n: rows[n].cast(pa.string()) for n in ("instrument_id", "quantity")}
        values = {"reading": pc.if_else(good, rows["corrected"], None)}
        values["unit"] = pc.if_else(good, rows["corrected_unit"].cast(pa.string()), None)
        frame = pa.table({**texts, **values, "timestamp": rows["timestamp"]}).to_pandas()
        record = Record(f"channel {name}", frame, ends)
        return cls(instrument, rows.filter(good), record, view.registry, view.event, notices)

    def chain(self, quantity: str, starts: pd.Series, periods: Periods) -> Chain:
        """The errors of one quantity's means over the periods that begin at `starts`."""
        wanted = np.sort(starts.dt.as_unit("us").astype("int64").to_numpy())
        start = periods.starts(times(self.rows) - self.record.ends)
        used = np.isin(start, wanted) & pc.equal(self.rows["quantity"], quantity).to_numpy()
        rows = self.rows.filter(used)
        _, parts = mean_of(rows, np.searchsorted(wanted, start[used]), self.registry)
        ids = sorted(pc.unique(rows["calibration_id"].cast(pa.string())).to_pylist())
        return Chain(ReferenceChannel(self.instrument, quantity, tuple(ids)), wanted / 1e6, parts)


def _just_beyond(rows: pa.Table, good: np.ndarray, start: Times) -> np.ndarray:
    """The extrapolated readings that belong in the mean of a period that is mostly in range.

    Near an end of the range, the flag takes only the readings that noise or a trend carried
    outward. A mean without them is biased inward, and the fitted slope with it.
    """
    own = rows.select(["quantity", "corrected", "variance_random", "reasons"]).to_pandas()
    kept = own["corrected"].where(good).groupby([own["quantity"].astype(str), start])
    low, high, count, size = map(kept.transform, ("min", "max", "count", "size"))
    reach = high - low + 4 * np.sqrt(own["variance_random"])
    beyond = own["reasons"].isin(["extrapolated", f"extrapolated,{BELOW_DETECTION_LIMIT}"])
    near = own["corrected"].between(low - reach, high + reach)
    return np.asarray(beyond & near & (2 * count > size))


def _channel(store: Store, name: str) -> tuple[str, str | None]:
    """An instrument's name may itself hold a slash, so that reading of `name` comes first."""
    instrument, _, quantity = name.rpartition("/")
    if store.registry.listings(name):
        return name, None
    if any(each.quantity == quantity for each in store.registry.listings(instrument)):
        return instrument, quantity
    raise InputError(
        f"--reference-channel {name}: the store has no calibration of it. `trueup status` lists "
        "the channels."
    )
