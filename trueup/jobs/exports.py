"""Tables that leave the store: its readings, their means, and the file behind ``--out``."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.conformity import Assessor, Limits, Verdicts
from trueup.correction.feed import times
from trueup.correction.periods import Periods
from trueup.errors import InputError
from trueup.jobs import Folder
from trueup.options import MeanOptions
from trueup.progress import tracked
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.schemas.extras import ExtraColumns
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.store.files.disk import KEPT
from trueup.store.ledger.chain import GENESIS
from trueup.store.ledger.tables import from_micros, to_micros
from trueup.store.means import Means
from trueup.store.view import View, select
from trueup.summary import INLINE, Summary, optional
from trueup.times import find_zone, parse_span
from trueup.writers.table_writer import TableWriter

_STORE_FOLDERS = (*KEPT, "inbox")
_SUMMED = ("count", "left_out", "left_out_extrapolated")


@dataclass(frozen=True)
class LedgerPosition:
    """The event that a table reflects, and its hash. `as_of` is there if it was asked for."""

    event: int
    head: str
    as_of: int | None = optional()


def view_at(store: Store, as_of: str | int | None, zone: str | None) -> tuple[View, LedgerPosition]:
    """The sealed view that a table is to reflect."""
    asked = None if as_of is None else store.event_at(as_of, zone)
    view = store.sealed_view(asked)
    head = store.event(view.event).hash if view.event else GENESIS
    return view, LedgerPosition(view.event, head, as_of=asked)


@dataclass(frozen=True)
class Exported(Summary):
    """How many readings were written, and where."""

    rows: int
    out: str
    moment: LedgerPosition = field(metadata=INLINE)
    notices: list[str]
    conformity: Verdicts | None = optional()


@dataclass(frozen=True)
class Aggregated(Summary):
    """How many periods were written, from how many readings. `too_few` of them have no mean."""

    periods: int
    count: int
    left_out: int
    left_out_extrapolated: int
    too_few: int
    #: By reason, the readings that were left out, and the periods that have it.
    left_out_reasons: dict[str, int]
    reasons: dict[str, int]
    out: str
    timezone: str
    moment: LedgerPosition = field(metadata=INLINE)
    notices: list[str]
    conformity: Verdicts | None = optional()


def export(
    out: str | Path,
    store: Folder = None,
    *,
    instrument: str | None = None,
    quantity: str | None = None,
    start: str | None = None,
    end: str | None = None,
    as_of: str | int | None = None,
    timezone: str | None = None,
    limits: Limits | None = None,
    site: str | None = None,
) -> Exported:
    """Write the readings of a channel and period, by default all of them, batch by batch.

    `as_of` is a time, or an event's number or hash, and gives the readings as they stood then.
    """
    timezone = timezone or load_settings(store).timezone
    only, rows = select(instrument, quantity, *parse_span(start, end, timezone), site), 0
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        view, moment = view_at(opened, as_of, timezone)
        outdated, assess = view.outdated(), Assessor(limits)
        with open_output(out, view.columns(only), assess) as write:
            for batch in tracked("Exporting", view.batches(only, at_least=100_000), None, len):
                write(batch)
                outdated.add(batch)
                rows += batch.num_rows
        notices = view.gaps(only) + outdated.notices()
    return Exported(rows, str(out), moment, notices, conformity=assess.summary())


def aggregate(
    every: str,
    out: str | Path,
    store: Folder = None,
    *,
    instrument: str | None = None,
    quantity: str | None = None,
    site: str | None = None,
    start: str | None = None,
    end: str | None = None,
    timezone: str | None = None,
    local_time: bool = False,
    level: float | None = None,
    as_of: str | int | None = None,
    limits: Limits | None = None,
    **options: Any,
) -> Aggregated:
    """Write each channel's mean for each period. `options` are the fields of `MeanOptions`.

    Periods follow the clock of `timezone`, else the store's, else UTC. With `local_time`, so do
    the times that are written.
    """
    settings, asked = load_settings(store), MeanOptions(**options)
    timezone = timezone or settings.timezone
    if local_time and not timezone:
        raise InputError("--local-time needs a zone. Give --timezone, or set it in trueup.toml.")
    periods = Periods(every, find_zone(timezone or "UTC"))
    span = parse_span(start, end, timezone)
    level = settings.level if level is None else level
    only, cuts = select(instrument, quantity, *span, site), _cuts(periods, span, asked.stamp)
    assess, cut, sums = Assessor(limits), dict[str, int](), Counter[str]()

    def written(part: pa.Table) -> pa.Table:
        return assess(_on_the_clock(part, periods.zone) if local_time else part)

    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        view, moment = view_at(opened, as_of, timezone)
        means = Means(view, periods, only, asked, settings, level)
        with TableWriter(out) as writer:
            writer.write(written(means.schema.empty_table()))
            for part in means.batches():
                writer.write(written(part))
                sums.update({name: pc.sum(part[name]).as_py() for name in _SUMMED})
                sums["too_few"] += part["mean"].null_count
                cut |= {option: at for option, at in cuts.items() if at in times(part)}
        notices = view.gaps(only) + view.outdated().notices(view.batches(only)) + means.notices()
    notices += [
        f"{option} cuts the period stamped {from_micros(at):%Y-%m-%dT%H:%M:%SZ}, whose mean "
        "covers only a part of it."
        for option, at in cut.items()
    ]
    return Aggregated(
        periods=writer.rows,
        **{name: sums[name] for name in (*_SUMMED, "too_few")},
        left_out_reasons=dict((+means.left_out).most_common()),
        reasons=dict((+means.reasons).most_common()),
        out=str(out),
        timezone=timezone or "UTC",
        moment=moment,
        notices=notices,
        conformity=assess.summary(),
    )


def _on_the_clock(means: pa.Table, zone: object) -> pa.Table:
    """UTC is kept as well, since a workbook cannot tell the two hours that a clock shows twice."""
    utc = means["timestamp"]
    local = utc.cast(pa.timestamp("us", zone))
    means = means.set_column(means.column_names.index("timestamp"), "timestamp", local)
    return means.append_column("timestamp_utc", utc)


def check_output(out: str | Path, store: Path, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse an output that would overwrite an input, or land among the store's files."""
    if str(out) == "-":
        return
    path = Path(out).resolve()
    if any(path.is_relative_to(Path(each).resolve()) for each in inputs):
        raise InputError(f"--out {out} would change the input. Choose another place.")
    if any(path.is_relative_to((store / name).resolve()) for name in _STORE_FOLDERS):
        raise InputError(f"--out {out} is among the store's own files. Choose another place.")


@contextmanager
def open_output(
    out: str | Path, columns: ExtraColumns, assess: Assessor
) -> Iterator[Callable[[pa.Table], None]]:
    """A function that appends stored rows, flat, with these extra `columns` in every batch."""
    with TableWriter(out) as writer:

        def write(rows: pa.Table) -> None:
            writer.write(assess(flatten(rows, columns)))

        write(CORRECTED_ARROW.empty_table())  # so that an output with no rows has its header
        yield write


def _cuts(periods: Periods, span: Sequence[datetime | None], stamp: str) -> dict[str, int]:
    """By option, the `timestamp` of the period that --start or --end falls inside."""
    cuts = {}
    for option, edge in zip(("--start", "--end"), span, strict=True):
        if edge is not None and periods.starts(at := np.array([to_micros(edge)])) != at:
            cuts[option] = int((periods.ends if stamp == "end" else periods.starts)(at)[0])
    return cuts
