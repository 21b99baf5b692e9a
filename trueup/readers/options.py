"""The options that say how a file is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.schemas.cells import blank_out, is_numeric, mask, parse_numbers, plain, trimmed_text
from trueup.schemas.columns import BROKEN, free_name, missing_column
from trueup.schemas.screening import NAMES, TEXTS
from trueup.schemas.times import find_zone

_COLUMN_OPTIONS = {"time": "timestamp", "reading": "reading", "reference": "reference"}


@dataclass(frozen=True)
class ReadOptions:
    """The file options of the commands; `time`, `reading` and `reference` name columns.

    An option that can be repeated on the command line takes one value or a sequence of them.
    """

    instrument: str | None = None
    quantity: str | None = None
    timezone: str | None = None
    time: str | Sequence[str] | None = None
    reading: str | Sequence[str] | None = None
    reference: str | None = None
    missing: str | float | Sequence[str | float] | None = ()
    dayfirst: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.timezone is not None:
            find_zone(self.timezone)
        for option in _COLUMN_OPTIONS:
            if len(_listed(getattr(self, option))) > 1:
                raise InputError(f"--{option} takes one column. Give it once.")

    def apply(self, raw: pa.Table, source: str) -> pa.Table:
        """The table with its columns renamed and its `missing` values made null."""
        raw = raw.rename_columns(self._names(raw.column_names, source))
        if missing := _listed(self.missing):
            for position, name in enumerate(raw.column_names):
                # An instrument may well be called 9999.
                if name not in (*NAMES, *TEXTS, *BROKEN, "timestamp"):
                    raw = raw.set_column(position, name, _without(plain(raw[name]), missing))
        return raw

    def _names(self, names: list[str], source: str) -> list[str]:
        renamed: dict[str, str] = {}
        for option, target in _COLUMN_OPTIONS.items():
            for name in _listed(getattr(self, option)):
                if name not in names:
                    raise missing_column(source, name, names, f"Check the --{option} option.")
                if name in renamed:
                    raise InputError(
                        f"{source}: column {name!r} cannot be both the {renamed[name]} and the "
                        f"{target}. Give --{option} another column."
                    )
                renamed[name] = target
        for target in list(renamed.values()):
            if target in names and target not in renamed:
                renamed[target] = free_name(f"original_{target}", names)
        return [renamed.get(name, name) for name in names]


def _listed(value: str | float | Sequence[str | float] | None) -> list[str]:
    if value is None:
        return []
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [str(value)]
    return [str(item) for item in value]


def _without(values: pa.Array, missing: list[str]) -> pa.Array:
    """Null for the missing values. Numbers match by value, so -9999 also finds -9999.0."""
    words = pa.array([word.strip() for word in missing])
    numbers = parse_numbers(words).values.drop_null()
    if pa.types.is_float32(values.type):  # As a float32, -999.9 is another number.
        numbers = numbers.cast(pa.float32()).cast(pa.float64())
    found = mask(pc.is_in(parse_numbers(values).values, numbers))
    if not is_numeric(values.type):
        found = found | mask(pc.is_in(trimmed_text(values), words))
    return blank_out(values, found)
