"""``trueup aggregate``."""

from typing import Annotated

from trueup.cli.console import count, print_json, tell
from trueup.cli.options import (
    AsJson,
    End,
    Level,
    OnlyInstrument,
    OnlyQuantity,
    Out,
    Start,
    StoreFolder,
    check_one_use_of_stdout,
    option,
)


def aggregate(
    every: Annotated[str, option("--every", "PERIOD", "Such as 15min, 1h, 1d, 1w, 1mo or 1y.")],
    out: Out,
    instrument: OnlyInstrument = None,
    quantity: OnlyQuantity = None,
    start: Start = None,
    end: End = None,
    timezone: Annotated[
        str | None, option("--timezone", "ZONE", "The clock that periods follow. Default: UTC.")
    ] = None,
    include_suspect: Annotated[
        bool, option("--include-suspect", None, "Use readings flagged suspect too.")
    ] = False,
    level: Level = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write means by period, each with its variance.

    Only the random part of the variance shrinks in a mean: readings share their calibration.

    \b
    Examples:
      trueup aggregate --every 1h --out hourly.csv
      trueup aggregate --every 1d --timezone Europe/Rome --out daily.parquet
    """
    from trueup.tasks.aggregate import aggregate as job

    check_one_use_of_stdout(out, as_json)
    summary = job(
        every,
        out,
        store,
        instrument=instrument,
        quantity=quantity,
        start=start,
        end=end,
        timezone=timezone,
        include_suspect=include_suspect,
        level=level,
    )
    if as_json:
        print_json(summary)
    tell(
        f"Wrote {count(summary['periods'], 'period')} to {'stdout' if out == '-' else out}, from "
        f"{count(summary['count'], 'reading')}; {summary['left_out']:,} flagged ones left out."
    )
