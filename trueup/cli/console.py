"""What commands print: results on stdout, messages on stderr, users' text always as text."""

import functools
import io
import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import typer

from trueup.cli import bars
from trueup.errors import MismatchError, TrueupError
from trueup.summary import Summary

if TYPE_CHECKING:
    from trueup.correction.conformity import Verdicts
    from trueup.jobs.calibrate import Calibrated
    from trueup.jobs.inspect import Inspected
    from trueup.jobs.tally import Corrected

BAD_INPUT = 2
#: The most rows that rich lays out, as it is slow and holds them all in memory.
_LONG_TABLE = 500


def say(message: str = "") -> None:
    """Print a line of the result."""
    bars.clear()
    print(_printable(message))


def tell(message: str) -> None:
    """Print a message, which stays apart from the result when that is piped."""
    bars.clear()
    sys.stdout.flush()
    print(_printable(message), file=sys.stderr)


def print_json(document: Summary | Mapping[str, Any]) -> None:
    """Print one document of strict JSON, in which a number that is not finite is null."""
    bars.clear()
    content = document.json() if isinstance(document, Summary) else document
    # `dumps` would hold every piece of the text as an object of its own.
    json.dump(_jsonable(content), text := io.StringIO(), indent=2, allow_nan=False)
    print(text.getvalue())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table. No cell is cut short or read as markup."""
    if len(rows := list(rows)) > _LONG_TABLE:
        return _print_plainly([header, *rows])
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def _print_plainly(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(_printable("   ".join(map(str.ljust, row, widths)).rstrip()))


def print_results(
    header: Sequence[str],
    rows: Sequence[tuple[Sequence[str], Mapping[str, Any], str]],
    level: float,
) -> None:
    """Print each row's own cells, then its result's value, u, interval and verdict, then a note.

    `header` names the own cells and the value.
    """
    from trueup.reports.notation import percent, rounded

    judged, table = any(row.get("verdict") for _, row, _ in rows), []
    for cells, row, note in rows:
        figures = ["-"] * 3
        if row["corrected"] is not None and row["variance"] is not None:
            u = math.sqrt(row["variance"])
            value = f"{rounded(row['corrected'], u)} {row['corrected_unit'] or ''}".strip()
            ends = [rounded(row[end] or 0, u).replace("–", "∞") for end in ("lower", "upper")]
            figures = [value, rounded(u, u), " to ".join(ends).replace("∞ to", "-∞ to")]
        if judged:
            figures += [percent(row["probability_conforming"]), row["verdict"] or "-"]
        table.append([*cells, *figures, note])
    verdict = ["conforms", "verdict"] * judged
    print_table([*header, "u", f"{level * 100:g}% interval", *verdict, ""], table)


def tell_warnings(summary: "Calibrated | Corrected | Inspected") -> None:
    """Print the first of a job's bad rows, and its notices."""
    for each in summary.rejections:
        cell = f": {each.cell!r}" if each.cell else ""
        tell(f"Warning: {each.file}, row {each.row} set aside: {each.cause}{cell}")
    if 0 < len(summary.rejections) < summary.quarantined:
        tell(f"Warning: in all, {count(summary.quarantined, 'row')} set aside.")
    for notice in summary.notices:
        tell(f"Note: {notice}")


def show_verdicts(found: "Verdicts | None", show: Callable[[str], None] = tell) -> None:
    """Print the counts of verdicts with their rule, if limits were given."""
    if found is not None:
        counts = show_flags({**found.verdicts, "without a value": found.without_verdict})
        show(f"Verdicts: {counts or 'none'}. Rule: {found.rule}.")
        for notice in found.notices:
            tell(f"Warning: {notice}")


def count(number: int, noun: str) -> str:
    """A number with its noun: ``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show_time(time: datetime | str | None, otherwise: str = "-") -> str:
    """A UTC time, to the second."""
    if time is None:
        return otherwise
    return f"{datetime.fromisoformat(time) if isinstance(time, str) else time:%Y-%m-%dT%H:%M:%SZ}"


def show_due(time: datetime | str | None) -> str:
    """When a calibration is to be renewed."""
    return f"recalibrate by {show_time(time)}" if time else "no date set"


def show_flags(flags: Mapping[str, int]) -> str:
    """Counts by flag, such as ``1,200 good, 3 missing``."""
    return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in flags.items() if n)


def reporting_faults(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command answer a user's mistake with a message and exit status 2."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        if command.__name__ not in ("serve", "stream"):  # they never come to an end
            bars.show()
        try:
            command(**options)
        except BrokenPipeError:
            raise  # as in `| head`: Typer ends quietly
        except (TrueupError, OSError) as error:
            tell(f"Error: {error}")
            if options.get("as_json"):
                print_json({**getattr(error, "summary", {}), "error": str(error)})
            raise typer.Exit(1 if isinstance(error, MismatchError) else BAD_INPUT) from None
        finally:
            bars.clear()

    return guarded


def _printable(text: str) -> str:
    """Text with its control characters spelt out, so that a file cannot drive the terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _jsonable(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, datetime) else value
