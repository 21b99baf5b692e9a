"""The options that say how a file is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from trueup.errors import InputError
from trueup.schemas.times import find_zone


@dataclass(frozen=True)
class ReadOptions:
    """The file options of the commands.

    `time`, `reading`, `reference`, `instrument_column` and `keep` name columns. An option that
    can be repeated on the command line takes one value or a sequence of them.
    """

    instrument: str | None = None
    quantity: str | None = None
    timezone: str | None = None
    time: str | Sequence[str] | None = None
    reading: str | Sequence[str] | None = None
    reference: str | Sequence[str] | None = None
    missing: str | float | Sequence[str | float] | None = ()
    dayfirst: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    unit: str | None = None
    instrument_column: str | Sequence[str] | None = None
    keep: str | Sequence[str] | None = None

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


def value_columns(options: ReadOptions) -> list[str]:
    """Every way in which the options may be naming a column of readings or references."""
    values = [*listed(options.reading), *listed(options.instrument_column)]
    return [*values, *(v.partition("=")[2] for v in values), *listed(options.reference)]


Purpose = Literal["any", "feed", "comparison"]


@dataclass(frozen=True)
class JobOptions(ReadOptions):
    """The user's options, with what the job knows besides."""

    purpose: Purpose = "any"
    #: The zone is only the store's setting, which gives way to one that the file states.
    zone_is_default: bool = False
    #: Columns that the job will look up under the file's own names.
    reserved: tuple[str, ...] = ()
    #: The file is a longer one's first rows and its latest, with others left out between them.
    excerpt: bool = False

    @classmethod
    def of(cls, options: ReadOptions | None) -> "JobOptions":
        """The same options, for no job in particular unless they already name one."""
        return options if isinstance(options, cls) else cls(**vars(options or ReadOptions()))


def listed(value: str | float | Sequence[str | float] | None) -> list[str]:
    """A repeatable option's values."""
    if value is None:
        return []
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [str(value)]
    return [str(item) for item in value]
