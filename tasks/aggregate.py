"""The aggregation job: means by period, written to a file."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from trueup.correction.feed import times
from trueup.correction.periods import Periods
from trueup.schemas.times import find_zone
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.store.ledger.tables import from_micros, to_micros
from trueup.store.means import MEANS_ARROW
from trueup.tasks.outdated import outdated_notices
from trueup.tasks.output import check_output, ledger_state
from trueup.tasks.runner import Summary
from trueup.times import parse_span
from trueup.writers.table_writer import TableWriter

_COUNTS = ("periods", "count", "left_out", "left_out_extrapolated", "too_few")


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
    as_of: str | int | None = None,
    stamp: str = "start",
    min_count: int = 1,
) -> Summary:
    """Write each channel's mean for each period. See `Store.aggregate`.

    Periods follow the clock of `timezone`, else the store's, else UTC.
    """
    settings = load_settings(store)
    timezone = timezone or settings.timezone
    periods = Periods(every, find_zone(timezone or "UTC"))
    span = parse_span(start, end, timezone)
    level = settings.level if level is None else level
    chosen, counts = (instrument, quantity, *span), dict.fromkeys(_COUNTS, 0)
    cuts, biased = _cuts(periods, span, stamp), 0
    cut: dict[str, int] = {}
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        state = ledger_state(opened, as_of, timezone)
        event = state["event"]
        with TableWriter(out) as writer:
            writer.write(MEANS_ARROW.empty_table())
            for part in opened.means(
                periods,
                *chosen,
                include_suspect,
                level,
                as_of=event,
                stamp=stamp,
                min_count=min_count,
            ):
                writer.write(part)
                counts["periods"] += part.num_rows
                counts["too_few"] += int(np.sum(part["count"].to_numpy() < min_count))
                for name in ("count", "left_out", "left_out_extrapolated"):
                    counts[name] += pc.sum(part[name]).as_py()
                biased += int(np.count_nonzero(part["left_out_extrapolated"].to_numpy()))
                cut |= {option: at for option, at in cuts.items() if at in times(part)}
        notices = outdated_notices(opened, opened.batches(*chosen, as_of=event), event)
    if beyond := counts["left_out_extrapolated"]:
        notices.append(
            f"Leaving out readings flagged extrapolated ({beyond:,}) biases the means of their "
            f"periods ({biased:,}): they are usually the highest or the lowest. "
            "--include-suspect keeps them in."
        )
    notices += [
        f"{option} cuts the period stamped {from_micros(at):%Y-%m-%dT%H:%M:%SZ}, whose mean "
        "covers only a part of it."
        for option, at in cut.items()
    ]
    return {**counts, "out": str(out), "timezone": timezone or "UTC", **state, "notices": notices}


def _cuts(periods: Periods, span: Sequence[datetime | None], stamp: str) -> dict[str, int]:
    """By option, the `timestamp` of the period that --start or --end falls inside."""
    cuts = {}
    for option, edge in zip(("--start", "--end"), span, strict=True):
        if edge is not None and periods.starts(at := np.array([to_micros(edge)])) != at:
            cuts[option] = int((periods.ends if stamp == "end" else periods.starts)(at)[0])
    return cuts
