"""The geometry of a channel's plots, in percent of a plot's width and height."""

import math
from dataclasses import dataclass
from datetime import UTC
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.flags import FAIL, SUSPECT
from trueup.store.ledger.tables import from_micros
from trueup.summary import Json

COLUMNS = ["timestamp", "reading_id", "reading", "unit", "corrected", "lower", "upper"]
COLUMNS += ["flag", "calibration_id"]
#: Slices of time across a plot.
SLICES = 240


@dataclass
class Panel:
    """One plot: its points, SVG paths for its line and band, and its ticks as (y, label)."""

    points: list[Json]
    line: str
    band: str
    ticks: list[tuple[float, str]]


def thin(slices: np.ndarray, values: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """The positions of each slice's lowest, highest and first flagged value; all, if few."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= 2 * SLICES:
        return finite
    kept = []
    for own in np.split(finite, np.flatnonzero(np.diff(slices[finite])) + 1):
        kept += [own[values[own].argmin()], own[values[own].argmax()], *own[flagged[own]][:1]]
    return np.unique(kept)


class Chart:
    """Plots of readings that have `COLUMNS`, are in time order, and number at least one."""

    def __init__(self, rows: pa.Table) -> None:
        self._rows, time = rows, rows["timestamp"].cast(pa.int64()).to_numpy()
        margin = max(int(time[-1] - time[0]) // 100, 1_000_000)
        self._first, self._last = int(time[0]) - margin, int(time[-1]) + margin
        self._x = 100 * ((time - self._first) / (self._last - self._first))
        self._slices = (self._x * SLICES / 100).astype(int)
        self._flagged = np.isin(rows["flag"].to_numpy(), (SUSPECT, FAIL))
        self.units = sorted(filter(None, pc.unique(rows["unit"]).to_pylist()))
        self.corrected, self.raw = self._panel("corrected"), self._panel("reading")

    def ticks(self) -> list[tuple[float, str]]:
        """Round times, as (x, label)."""
        from matplotlib import dates

        locator: Any = dates.AutoDateLocator(UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call,unused-ignore]
        span = from_micros(self._first), from_micros(self._last)
        epoch, days = np.datetime64(dates.get_epoch(), "us"), locator.tick_values(*span)  # type: ignore[no-untyped-call,unused-ignore]
        micros = [int(epoch.astype(int)) + round(day * 86_400_000) * 1000 for day in days]
        micros = [each for each in micros if self._first <= each <= self._last]
        step = min(np.diff(micros), default=0) / 1e6
        forms = {300 * 86400: "%Y", 27 * 86400: "%b %Y", 86400: "%d %b", 60: "%H:%M", 0: "%H:%M:%S"}
        form = next(form for least, form in forms.items() if step >= least)
        if step < 1:
            micros = [each for each in micros if each % 1_000_000 == 0]
        width = self._last - self._first
        return [
            (round(100 * (each - self._first) / width, 2), _label(each, form)) for each in micros
        ]

    def changes(self) -> list[Json]:
        """Where the calibration that corrected the readings changes: the first in each slice."""
        ids = self._rows["calibration_id"].combine_chunks()
        known = np.flatnonzero(ids.is_valid().to_numpy(zero_copy_only=False))
        codes = ids.indices.fill_null(-1).to_numpy()[known]
        at = known[np.flatnonzero(np.diff(codes, prepend=-1))]
        at = at[at > 0]
        at = at[np.unique(self._slices[at], return_index=True)[1]]
        rows = self._rows.take(at).to_pylist()
        return [row | {"x": round(self._x[i], 2)} for i, row in zip(at, rows, strict=True)]

    def _panel(self, name: str) -> Panel | None:
        values = self._rows[name].to_numpy()
        kept = thin(self._slices, values, self._flagged)
        if not len(kept):
            return None
        finite = np.flatnonzero(np.isfinite(values))
        slices, starts = np.unique(self._slices[finite], return_index=True)
        low = high = np.empty(0)
        if name == "corrected":
            low = np.minimum.reduceat(self._rows["lower"].to_numpy()[finite], starts)
            high = np.maximum.reduceat(self._rows["upper"].to_numpy()[finite], starts)
        # Quarters keep the span finite even between the largest doubles.
        shown = np.concatenate([values[kept], low, high]) / 4
        least, most = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        margin = max((most - least) / 20, abs(most) * 1e-12, 1e-300)
        if most == least:
            margin = abs(most) / 20 or 0.25
        least, most = least - margin, most + margin

        def y(value: Any) -> Any:
            return np.clip(100 * ((most - value / 4) / (most - least)), 0, 100).round(2)

        xs, ys, width = self._x[kept].round(2), y(values[kept]), 100 / SLICES
        # The line stops at a gap in the readings, so as not to invent any.
        usual = np.median(np.diff(self._x[finite])) if len(finite) > 1 else 0
        gaps = np.diff(xs, prepend=-np.inf) > max(5 * usual, 2.1 * width)
        line = "".join(f"{'LM'[int(g)]}{a} {b}" for g, a, b in zip(gaps, xs, ys, strict=True))
        band = "".join(
            f"M{s * width:.3f} {bottom}V{top}H{(s + 1) * width:.3f}V{bottom}Z"
            for s, bottom, top in zip(slices, y(low), y(high), strict=False)
        )
        points = [
            row | {"x": a, "y": b, "value": row[name], "flagged": row["flag"] in (SUSPECT, FAIL)}
            for row, a, b in zip(self._rows.take(kept).to_pylist(), xs, ys, strict=True)
        ]
        rough = (most - least) / 6 * 4
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(n * unit for n in (1, 2, 5, 10) if n * unit >= rough)
        counts = range(math.ceil(least / step * 4), math.floor(most / step * 4) + 1)
        return Panel(points, line, band, [(y(n * step), f"{n * step:.14g}") for n in counts])


def _label(micros: int, form: str) -> str:
    """A tick's label. Among hours, midnight shows the day."""
    time = from_micros(micros)
    midnight = micros % 86_400_000_000 == 0
    return time.strftime("%d %b" if midnight and form == "%H:%M" else form)
