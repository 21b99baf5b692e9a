"""The export job: the store's corrected readings as one flat table."""

from pathlib import Path

from trueup.errors import InputError
from trueup.settings import load_settings
from trueup.store import Store
from trueup.tasks.output import check_output, open_output
from trueup.tasks.runner import Summary
from trueup.times import parse_time


def export(
    out: str | Path,
    store: str | Path | None = None,
    *,
    instrument: str | None = None,
    quantity: str | None = None,
    start: str | None = None,
    end: str | None = None,
    timezone: str | None = None,
) -> Summary:
    """Write the readings of a channel and period, by default all of them, batch by batch."""
    timezone = timezone or load_settings(store).timezone
    since = None if start is None else parse_time(start, "--start", timezone)
    until = None if end is None else parse_time(end, "--end", timezone)
    if since and until and until <= since:
        raise InputError(f"--end {end} is not after --start {start}. The end is not included.")
    rows = 0
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        with open_output(out, opened.extra_columns()) as write:
            for batch in opened.batches(instrument, quantity, since, until):
                write(batch)
                rows += batch.num_rows
    return {"rows": rows, "out": str(out)}
