"""``trueup aggregate``."""

from typing import Annotated

from trueup.cli.console import count, print_json, tell
from trueup.cli.export import AsOf, tell_state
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
        str | None,
        option(
            "--timezone", "ZONE", "The clock that periods follow. Default: the store's, else UTC."
        ),
    ] = None,
    stamp: Annotated[
        str, option("--stamp", "start|end", "Label each period by its start (default) or its end.")
    ] = "start",
    min_count: Annotated[
        int, option("--min-count", "N", "Leave a mean empty unless it has at least N readings.")
    ] = 1,
    as_of: AsOf = None,
    include_suspect: Annotated[
        bool, option("--include-suspect", None, "Use readings flagged suspect too.")
    ] = False,
    level: Level = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write means by period, each with its variance.

    Only the random part of the variance shrinks in a mean: readings share their calibration.
    A period includes its start and not its end. The file's times are in UTC.

    \b
    Examples:
      trueup aggregate --every 1h --out hourly.csv
      trueup aggregate --every 1d --timezone Europe/Rome --out daily.parquet
      trueup aggregate --every 1h --stamp end --min-count 45 --out hourly.xlsx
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
        as_of=as_of,
        stamp=stamp,
        min_count=min_count,
    )
    if as_json:
        print_json(summary)
    tell(
        f"Wrote {count(summary['periods'], 'period')} to {'stdout' if out == '-' else out}, from "
        f"{count(summary['count'], 'reading')}; "
        f"{count(summary['left_out'], 'flagged one')} left out. "
        f"Periods follow the clock of {summary['timezone']}."
    )
    tell_state(summary)
    if few := summary["too_few"]:
        lack = (
            "no usable reading" if min_count == 1 else f"fewer than {min_count:,} usable readings"
        )
        tell(f"Note: no mean for {count(few, 'period')} with {lack}.")
    if not summary["periods"]:
        tell("Note: no stored reading matches. `trueup status` lists the channels.")
