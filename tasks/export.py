"""The export job: the store's corrected readings as one flat table."""

from pathlib import Path

from trueup.progress import tracked
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.tasks.outdated import Outdated
from trueup.tasks.output import check_output, ledger_state, open_output
from trueup.tasks.runner import Summary
from trueup.times import parse_span


def export(
    out: str | Path,
    store: str | Path | None = None,
    *,
    instrument: str | None = None,
    quantity: str | None = None,
    start: str | None = None,
    end: str | None = None,
    as_of: str | int | None = None,
    timezone: str | None = None,
) -> Summary:
    """Write the readings of a channel and period, by default all of them, batch by batch.

    `as_of` is a time, or an event's number or hash, and gives the readings as they stood then.
    """
    timezone = timezone or load_settings(store).timezone
    since, until = parse_span(start, end, timezone)
    rows = 0
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        state = ledger_state(opened, as_of, timezone)
        event = state["event"]
        columns = opened.extra_columns() if as_of is None else opened.extra_columns_at(event)
        outdated = Outdated(opened, event)
        with open_output(out, columns) as write:
            batches = opened.batches(instrument, quantity, since, until, as_of=event)
            for batch in tracked("Exporting", batches, None, len):
                write(batch)
                outdated.add(batch)
                rows += batch.num_rows
        return {"rows": rows, "out": str(out), **state, "notices": outdated.notices()}
