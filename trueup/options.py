"""Options, each declared once. The commands, HTTP, trueup.toml and Python all take them from here.

Those of a fit are in `settings.fit_options`. The commands' help needs this file, so it loads
neither NumPy nor pandas.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from trueup.errors import InputError
from trueup.summary import Json
from trueup.times import find_zone, parse_duration

#: A repeatable option takes one value or a sequence of them.
Names = str | Sequence[str] | None
Average = Literal["arithmetic", "circular", "energy", "time"]


@dataclass(frozen=True)
class Option:
    """How an option is typed, read and described."""

    #: The value's type. One that is `list[str]`, and has no `parse`, can be given repeatedly.
    type: Any
    #: The word that stands for the value in the help; None for a switch.
    metavar: str | None
    help: str
    #: Reads the value from text, where that is more than a word or a number.
    parse: Callable[[str], Any] | None = None
    #: Open bounds on a number.
    above: float | None = None
    below: float | None = None
    #: What turns a switch off on the command line, if not --no-NAME.
    opposite: str | None = None


def switch(help: str) -> Option:
    return Option(bool, None, help)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def on_off_each_or_number(text: str) -> bool | float | str:
    if text == "each":
        return text
    return text == "on" if text in ("on", "off") else float(text)


def declare(kind: Any, metavar: str | None, help: str, default: Any = None, **more: Any) -> Any:
    """A field of a record of options."""
    return field(default=default, metadata={"option": Option(kind, metavar, help, **more)})


def declared(record: type) -> dict[str, Option]:
    """The options that a record's fields declare, by name."""
    return {each.name: each.metadata["option"] for each in fields(record)}


def given(values: Mapping[str, object]) -> Json:
    """Those of a command's or a request's options that were set."""
    found: Json = {
        name: value
        for name, value in values.items()
        if value is not None and not (isinstance(value, list) and not value)
    }
    if isinstance(found.get("reference"), list) and len(found["reference"]) == 1:
        (found["reference"],) = found["reference"]  # only a co-location takes several
    return found


def listed(value: str | float | Sequence[str | float] | None) -> list[str]:
    """A repeatable option's values."""
    if value is None:
        return []
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [str(value)]
    return [str(item) for item in value]


@dataclass(frozen=True)
class ReadOptions:
    """How a file is to be read."""

    instrument: str | None = declare(str, "ID", "The instrument, if the file names none.")
    quantity: str | None = declare(str, "NAME", "The quantity, if the file names none.")
    timezone: str | None = declare(
        str, "ZONE", "The zone of times with no offset, such as Europe/Rome."
    )
    time: Names = declare(list[str], "COLUMN", "The column of times; twice for date and time.")
    reading: Names = declare(
        list[str], "COLUMN", "The column of readings, or QUANTITY=COLUMN. Repeatable."
    )
    instrument_column: Names = declare(
        list[str], "COLUMN", "One instrument's readings, or ID=COLUMN. Repeatable."
    )
    reference: Names = declare(
        list[str],
        "COLUMN",
        "The column of reference values. In a --reference-file, QUANTITY=COLUMN for each.",
    )
    missing: str | float | Sequence[str | float] | None = declare(
        list[str], "VALUE", "A value that means missing. Repeatable.", default=()
    )
    keep: Names = declare(
        list[str], "COLUMN", "Keep only these other columns, or none. Repeatable."
    )
    unit: str | None = declare(str, "UNIT", "The readings' unit, such as ppm.")
    dayfirst: bool | None = declare(
        bool, None, "Whether 03/04 is 3 April or 4 March.", opposite="--monthfirst"
    )
    encoding: str | None = declare(str, "NAME", "Such as cp1252. Default: detected.")
    separator: str | None = declare(str, "MARK", "Between cells. Default: detected.")
    decimal: str | None = declare(str, "MARK", "A point or a comma. Default: detected.")
    sheet: str | None = declare(str, "NAME", "The sheet of a workbook.")

    def __post_init__(self) -> None:
        if self.timezone is not None:
            find_zone(self.timezone)
        if len(listed(self.time)) > 3:
            raise InputError("--time takes one column, or the date's and then the time's.")
        if listed(self.reading) and listed(self.instrument_column):
            raise InputError(
                "--reading and --instrument-column both name the readings. Use --reading for one "
                "column a quantity, or --instrument-column for one column an instrument."
            )
        if self.unit is not None and not self.unit.strip():
            raise InputError("--unit is empty. Give a unit, or leave it out.")


def check_average(kind: object) -> None:
    if kind not in (None, *get_args(Average)):
        raise InputError(f"--average {kind!r}: write one of {', '.join(get_args(Average))}.")


@dataclass(frozen=True)
class MeanOptions:
    """How means are taken. The last four override the channel's settings of the same names."""

    stamp: str = declare(
        str, "start|end", "Label each period by its start (default) or its end.", "start"
    )
    via: str | None = declare(str, "PERIOD", "Average the means of this shorter period, as 1h.")
    completeness: float | None = declare(
        float, "SHARE", "The data capture that a mean needs at each stage, such as 0.75."
    )
    min_count: int = declare(int, "N", "Leave a mean empty unless it has at least N readings.", 1)
    allow: Names = declare(
        list[str], "REASON", "Use readings that are suspect for this reason. Repeatable."
    )
    include_suspect: bool = declare(
        bool, None, "Use all readings flagged suspect, even absurd ones.", False
    )
    average: str | None = declare(
        str, "KIND", "The kind of mean: arithmetic (default), circular, energy or time."
    )
    reading_stamp: str | None = declare(
        str, "start|end", "Whether a reading's time starts its interval (default) or ends it."
    )
    step: str | None = declare(
        str, "DURATION", "The time between readings, for data capture. Default: the usual one."
    )
    max_gap: str | None = declare(
        str, "DURATION", "In a time mean, the longest a reading stands. Default: 1h or 3 steps."
    )

    def __post_init__(self) -> None:
        for name, stamp in ("--stamp", self.stamp), ("--reading-stamp", self.reading_stamp):
            if stamp not in ("start", "end", None):
                raise InputError(f"{name} {stamp!r}: write start or end.")
        if self.min_count < 1:
            raise InputError(f"--min-count {self.min_count}: give a number of readings, 1 or more.")
        if self.completeness is not None:
            check_completeness(self.completeness)
        check_average(self.average)
        for name, text in ("--step", self.step), ("--max-gap", self.max_gap):
            if text is not None:
                parse_duration(text, name)


def check_completeness(share: float) -> None:
    if not 0 < share <= 1:
        raise InputError(f"--completeness {share:g}: give a share up to 1, such as 0.75.")


@dataclass(frozen=True)
class Pairing:
    """How a sensor's file is paired with a reference's own file, or with a stored channel."""

    reference_file: str | None = declare(
        str, "FILE", "The reference's own record, to pair with each FILE."
    )
    every: str | None = declare(str, "PERIOD", "Average both over this period, such as 1h.")
    completeness: float = declare(
        float, "SHARE", "Of its readings that a period needs. Default: 0.75.", default=0.75
    )
    stamp: str | None = declare(
        str, "start|end", "Whether a time starts its interval (default) or ends it."
    )
    reference_stamp: str | None = declare(
        str, "start|end", "The same for the reference file, if it differs."
    )
    reference_time: list[str] | None = declare(
        list[str], "COLUMN", "The reference file's time column."
    )
    reference_timezone: str | None = declare(
        str, "ZONE", "The reference file's zone, if it differs."
    )
    reference_channel: str | None = declare(
        str, "INSTRUMENT[/QUANTITY]", "Or a stored channel's corrected values, with their errors."
    )

    def __post_init__(self) -> None:
        if (self.reference_file is None) == (self.reference_channel is None) or not self.every:
            raise InputError(
                "A co-location needs --reference-file and --every, or --reference-channel and "
                "--every."
            )
        if self.reference_channel and (self.reference_time or self.reference_timezone):
            raise InputError(
                "A stored channel's times are known. Leave out --reference-time and "
                "--reference-timezone."
            )
        if not {self.stamp, self.reference_stamp} <= {"start", "end", None}:
            raise InputError("--stamp and --reference-stamp are 'start' or 'end'.")
