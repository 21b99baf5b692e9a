"""A stored channel as the reference of a co-location: its corrected values, and their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.averages import average, turn_of
from trueup.correction.calibration import ReferenceChannel
from trueup.correction.feed import codes, times
from trueup.correction.flags import GOOD
from trueup.correction.periods import Periods, Times
from trueup.correction.spacing import Averaging
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.fitting.colocation import Pairs, Record, microseconds_of
from trueup.fitting.point_errors import Chain
from trueup.store import Store
from trueup.store.error_sources import parts_of_means
from trueup.store.events import Selection
from trueup.store.marks import BELOW_DETECTION_LIMIT
from trueup.store.registry import Registry


@dataclass(frozen=True)
class StoredReference:
    """An instrument's stored readings over the time of a sensor's record."""

    instrument: str
    #: Those of `record`, which has no reading for the ones that are left out.
    rows: pa.Table
    record: Record
    registry: Registry
    #: The event of the ledger at which they were read.
    event: int
    notices: list[str]

    @classmethod
    def read(
        cls,
        store: Store,
        name: str,
        sensor: Record,
        periods: Periods,
        averaging: Callable[[Channel], Averaging],
    ) -> "StoredReference":
        """`name` is an instrument, or INSTRUMENT/QUANTITY. `averaging` is as in `Record`."""
        instrument, quantity = _channel(store, name)
        own = np.concatenate(
            [
                sensor.of(rows).pieces(microseconds_of(rows), periods).period
                for _, rows in sensor.rows.groupby(["instrument_id", "quantity"])
            ]
        )
        start, end = int(own.min()), int(periods.ends(own.max(keepdims=True))[0])
        only = Selection(instrument, quantity, start, end + 1)
        view, told = store.view(), f"--reference-channel {name}"
        rows = view.table(only)
        which, quantities = codes(rows["quantity"])
        ends = np.array([averaging((instrument, each)).ends for each in quantities], bool)[which]
        at = times(rows) - ends
        rows, at = rows.filter(inside := (start <= at) & (at < end)), at[inside]
        good = rows["flag"].to_numpy() == GOOD
        if not good.any():
            raise InputError(
                f"{told}: of its {len(rows):,} stored readings in the time of {sensor.name} "
                f"({sensor.span}), none has a good corrected value. Calibrate it and load its "
                "readings first, and check --timezone."
            )
        (outdated := view.outdated()).add(rows)
        if stale := outdated.notices(then="calibrate again") or view.untested(only):
            raise InputError(f"{told}: {' '.join(stale)}")
        notices = view.losses(only)
        good |= _just_beyond(rows, good, periods.starts(at))
        left_out = rows["quantity"].filter(~good).cast(pa.string()).value_counts().to_pylist()
        notices += [
            f"{told}: {each['counts']:,} flagged readings of {each['values']} are left out."
            for each in left_out
        ]
        texts = {n: rows[n].cast(pa.string()) for n in ("instrument_id", "quantity")}
        values = {"reading": pc.if_else(good, rows["corrected"], None)}
        values["unit"] = pc.if_else(good, rows["corrected_unit"].cast(pa.string()), None)
        frame = pa.table({**texts, **values, "timestamp": rows["timestamp"]}).to_pandas()
        record = Record(f"channel {name}", frame, averaging)
        return cls(instrument, rows, record, view.registry, view.event, notices)

    def chain(self, paired: Pairs, starts: pd.Series, periods: Periods) -> Chain:
        """The errors of one quantity's means over the periods that begin at `starts`."""
        wanted = np.sort(starts.dt.as_unit("us").astype("int64").to_numpy())
        quantity, kind = paired["reference_quantity"], paired.get("reference_average")
        own = self.record.rows[self.record.rows["quantity"] == quantity]
        pieces = replace(self.record.of(own), kind=kind).pieces(microseconds_of(own), periods)
        value = own["reading"].to_numpy(float)
        pieces = pieces.take(np.isin(pieces.period, wanted) & np.isfinite(value)[pieces.row])
        rows, group = (
            self.rows.take(own.index[pieces.row].to_numpy()),
            np.searchsorted(wanted, pieces.period),
        )
        turn = turn_of(kind, next(iter(own["unit"].dropna()), None), self.record.name)
        _, slope = average(kind, value[pieces.row], pieces.weight, group, len(wanted), turn)
        parts = parts_of_means(rows, group, slope, self.registry)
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
