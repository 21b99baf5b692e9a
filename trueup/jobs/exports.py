"""Tables that leave the store: its readings, their means, and the file behind ``--out``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.conformity import Assessor, Limits, Verdicts
from trueup.correction.feed import times
from trueup.correction.periods import Periods
from trueup.errors import InputError
from trueup.jobs import Folder
from trueup.progress import tracked
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.schemas.extras import ExtraColumns
from trueup.settings.file import load_settings
from trueup.store import Store
from trueup.store.files.disk import KEPT
from trueup.store.ledger.chain import GENESIS
from trueup.store.ledger.tables import from_micros, to_micros
from trueup.store.means import MEANS_ARROW, means
from trueup.store.view import View, select
from trueup.summary import INLINE, Summary, optional
from trueup.times import find_zone, parse_span
from trueup.writers.table_writer import TableWriter

_STORE_FOLDERS = (*KEPT, "inbox")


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
            for batch in tracked("Exporting", view.batches(only), None, len):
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
    start: str | None = None,
    end: str | None = None,
    timezone: str | None = None,
    include_suspect: bool = False,
    level: float | None = None,
    as_of: str | int | None = None,
    stamp: str = "start",
    min_count: int = 1,
    limits: Limits | None = None,
) -> Aggregated:
    """Write each channel's mean for each period. See `Store.aggregate`.

    Periods follow the clock of `timezone`, else the store's, else UTC.
    """
    settings = load_settings(store)
    timezone = timezone or settings.timezone
    periods = Periods(every, find_zone(timezone or "UTC"))
    span = parse_span(start, end, timezone)
    level = settings.level if level is None else level
    only, cuts = select(instrument, quantity, *span), _cuts(periods, span, stamp)
    cut: dict[str, int] = {}
    assess = Assessor(limits)
    used = left_out = beyond = too_few = biased = 0
    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        view, moment = view_at(opened, as_of, timezone)
        with TableWriter(out) as writer:
            writer.write(assess(MEANS_ARROW.empty_table()))
            for part in means(view, periods, only, include_suspect, level, stamp, min_count):
                writer.write(assess(part))
                used += pc.sum(part["count"]).as_py()
                left_out += pc.sum(part["left_out"]).as_py()
                beyond += pc.sum(part["left_out_extrapolated"]).as_py()
                too_few += int(np.sum(part["count"].to_numpy() < min_count))
                biased += int(np.count_nonzero(part["left_out_extrapolated"].to_numpy()))
                cut |= {option: at for option, at in cuts.items() if at in times(part)}
        notices = view.gaps(only) + view.outdated().notices(view.batches(only))
    if beyond:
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
    counts = writer.rows, used, left_out, beyond, too_few
    return Aggregated(
        *counts, str(out), timezone or "UTC", moment, notices, conformity=assess.summary()
    )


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
