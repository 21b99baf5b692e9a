"""The aggregation job: means by period, written to a file."""

from pathlib import Path

import pyarrow.compute as pc

from trueup.correction.periods import Periods
from trueup.schemas.times import find_zone
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.store.means import MEANS_ARROW
from trueup.tasks.output import check_output
from trueup.tasks.runner import Summary
from trueup.times import parse_span
from trueup.writers.writing import TableWriter


def aggregate(
    every: str,
    out: str | Path,
    store: str | Path | None = None,
    *,
    instrument: str | None = None,
    quantity: str | None = None,
    start: str | None = None,
    end: str | None = None,
    timezone: str | None = None,
    include_suspect: bool = False,
    level: float | None = None,
) -> Summary:
    """Write each channel's mean for each period. See `Store.aggregate`."""
    settings = load_settings(store)
    timezone = timezone or settings.timezone
    periods = Periods(every, find_zone(timezone or "UTC"))
    span = parse_span(start, end, timezone)
    level = settings.level if level is None else level
    summary: Summary = {"periods": 0, "count": 0, "left_out": 0, "out": str(out)}
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        with TableWriter(out) as writer:
            writer.write(MEANS_ARROW.empty_table())
            for part in opened.means(periods, instrument, quantity, *span, include_suspect, level):
                writer.write(part)
                summary["periods"] += part.num_rows
                for name in ("count", "left_out"):
                    summary[name] += pc.sum(part[name]).as_py()
    return summary
