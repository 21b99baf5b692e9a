"""From a file's own columns to those of a campaign or a feed.

A wide file has a column of readings for each quantity or each instrument. It is lengthened, so
that every row holds one reading.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trueup.correction.units import relabelling
from trueup.errors import InputError
from trueup.readers.layout import Hints
from trueup.readers.names import USUAL, find_named, find_standard, folded, matching, split_unit
from trueup.readers.options import JobOptions, listed
from trueup.schemas.cells import as_text, filled_text, plain
from trueup.schemas.columns import REFERENCE_UNIT, free_name, has_several

#: Up to this many quantities, each is also a covariate of the others. The cost is its square.
MUTUAL_COVARIATES = 12
_MAX_CELLS = 1 << 21
_SEVERAL = re.compile(r"(?i)(?:u_)?(?:reading|reference)_(?=.)")


class Channel(NamedTuple):
    """A column of readings, and the quantity or instrument that it is for, if that is stated."""

    column: str
    name: str | None = None


@dataclass
class Roles:
    """What becomes of each column, the times aside."""

    #: New names, by the file's own. A column is renamed to a standard name, or to free one.
    renamed: dict[str, str] = field(default_factory=dict)
    #: The file's column for each standard name.
    standard: dict[str, str] = field(default_factory=dict)
    channels: list[Channel] = field(default_factory=list)
    #: Columns that the header or the options supply, with a value for each channel.
    added: dict[str, list[str | None]] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)
    notices: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        """How many rows each of the file's rows gives."""
        return max(len(self.channels), 1)

    def apply(self, blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """The blocks under the standard names, each in parts if lengthening makes it large."""
        for block in blocks:
            kept = [name for name in block.column_names if name not in self.dropped]
            step = _MAX_CELLS // (self.width * (len(kept) + 1)) if self.width > 1 else len(block)
            step = max(step, 1)
            for start in range(0, max(len(block), 1), step):
                part = block.slice(start, min(step, len(block) - start))
                table = part.select(kept).rename_columns([self.renamed.get(n, n) for n in kept])
                if self.width > 1:
                    table = _lengthen(table, [part[each.column] for each in self.channels])
                for name, values in self.added.items():
                    table = table.append_column(name, _cycled(values, len(part)))
                yield table


@dataclass
class Assignment:
    """Settles the roles of the columns `names`: by the options, their names, then the hints."""

    names: list[str]
    sample: pa.Table
    hints: Hints
    options: JobOptions
    source: str
    roles: Roles = field(default_factory=Roles)
    #: The file's column for each standard name.
    found: dict[str, str] = field(default_factory=dict)

    def run(self) -> Roles:
        roles, options = self.roles, self.options
        across = "instrument_id" if listed(options.instrument_column) else "quantity"
        self._by_options()
        self._by_names()
        if not roles.channels and options.purpose != "comparison":
            hinted = [name for name in self._free() if name in self.hints.readings]
            roles.channels = self._channels(hinted, "--reading", always_named=False)
        if len(roles.channels) == 1:
            self.found["reading"] = roles.channels[0].column
            self._note_unnamed(roles.channels[0])
        if roles.channels and roles.channels[0].name is not None:
            self._name_channels(across)
        self._add_instrument_and_unit()
        self._rename()
        self._drop(across)
        return roles

    def _note_unnamed(self, channel: Channel) -> None:
        """Warn that a logger's quantities, if read one at a time, would all land on one channel."""
        named = channel.name or self.options.quantity or "quantity" in self.found
        if not named and len(self.hints.readings) > 1 and channel.column in self.hints.readings:
            name = split_unit(channel.column)[0]
            self.roles.notices.append(
                f"{self.source} has several quantities, and {channel.column!r} alone is taken as "
                f"the quantity 'value'. To keep it apart from the others, add --quantity {name!r}."
            )

    def _free(self) -> list[str]:
        taken = {*self.found.values(), *(each.column for each in self.roles.channels)}
        return [name for name in self.names if name not in taken]

    def _unit(self, column: str | None) -> str | None:
        return None if column is None else self.hints.units.get(column) or split_unit(column)[1]

    def _by_options(self) -> None:
        instruments = listed(self.options.instrument_column)
        option = "--instrument-column" if instruments else "--reading"
        given = instruments or listed(self.options.reading)
        self.roles.channels = self._channels(given, option, always_named=bool(instruments))
        references = listed(self.options.reference)
        for wanted in references:
            if len(references) > 1 or ("=" in wanted and not matching(wanted, self.names)):
                raise InputError(
                    f"{self.source}: in one file, --reference takes one COLUMN. QUANTITY=COLUMN, "
                    "and giving it several times, are for the columns of a --reference-file."
                )
            column = find_named(wanted, self.names, "--reference", self.source)
            if column not in self._free():
                raise InputError(
                    f"{self.source}: column {column!r} cannot be both the reading and the "
                    "reference. Give --reference another column."
                )
            self.found["reference"] = column

    def _channels(self, given: Sequence[str], option: str, always_named: bool) -> list[Channel]:
        """The channels for values of the form COLUMN or NAME=COLUMN.

        One that is given no name takes its column's, if there are several or if `always_named`.
        """
        names, source = self.names, self.source
        channels, spellings = [], {folded(name) for name in names}
        for text in given:
            name, wanted = split_channel(text)
            if text in names or ("=" in "".join(names) and folded(text) in spellings):
                name, wanted = "", text
            column = find_named(wanted, names, option, source)
            if not name and (always_named or len(given) > 1):
                name = split_unit(column)[0]
            channels.append(Channel(column, name or None))
        for values in ([each.column for each in channels], [each.name for each in channels]):
            for value, count in Counter(values).items():
                if count > 1:
                    raise InputError(
                        f"{source}: {value!r} is there {count} times among the readings. Give each "
                        f"column once, under a name of its own: {option} NAME=COLUMN."
                    )
        return channels

    def _by_names(self) -> None:
        purpose, channels = self.options.purpose, self.roles.channels
        several = has_several([name.lower() for name in self.names], "reading") and not channels
        for target in USUAL:
            if target in self.found or (target == "reading" and channels):
                continue
            if purpose == "feed" and target in ("reference", "u_reference", "series"):
                continue
            reserved = self.options.reserved
            if target in reserved and target in self.names:
                continue
            if purpose == "comparison" and target == "reference" and target not in reserved:
                continue
            free = [name for name in self._free() if name not in reserved]
            usual = not several
            if target == "reading" and purpose == "comparison":
                # In a wide comparison, "raw" or "measured" is an instrument's name.
                usual = find_standard("instrument_id", free, self.sample, self.source) is not None
            elif target == "instrument_id":
                usual = purpose != "comparison" or bool(channels)
            column = find_standard(target, free, self.sample, self.source, usual)
            if column is None or (target.startswith("u_") and self._in_other_unit(target, column)):
                continue
            self.found[target] = column
            if target == "reading":
                channels.append(Channel(column))
        for name in self._free() if several and not channels else ():
            if prefix := _SEVERAL.match(name):
                self.found.setdefault(prefix[0].lower() + name[prefix.end() :], name)

    def _in_other_unit(self, target: str, column: str) -> bool:
        """An uncertainty in percent must not be taken for one in the value's own unit."""
        measured = self.found.get(target[2:])
        if target == "u_reading" and self.roles.channels:
            measured = self.roles.channels[0].column
        unit = split_unit(column)[1]
        if unit is None or unit == self._unit(measured):
            return False
        self.roles.notices.append(
            f"{self.source}: column {column!r} is not used as {target!r}, as the {target[2:]} is "
            f"not stated to be in {unit}. If it is, rename the column to {target!r}."
        )
        return True

    def _name_channels(self, across: str) -> None:
        """Add the column `across`, which names each reading's quantity or instrument."""
        channels, options = self.roles.channels, self.options
        shown = ", ".join(repr(each.column) for each in channels[:20])
        option = "instrument" if across == "instrument_id" else "quantity"
        single = [across]
        if across == "quantity" and len(channels) > 1:
            single += ["unit", "u_reading"] + ([] if options.purpose == "feed" else ["reference"])
        clashes = [f"column {self.found[name]!r}" for name in single if name in self.found]
        clashes += [f"--{option}"] * (getattr(options, option) is not None)
        clashes += ["--unit"] * ("unit" in single and options.unit is not None)
        if clashes:
            other = ", or use --instrument-column if they are instruments" * (across == "quantity")
            other += ". Replicates go in one column, a row for each"
            raise InputError(
                f"{self.source}: each column of readings ({shown}) has its own {option}, so "
                f"{clashes[0]} cannot apply. Choose one column with --reading COLUMN{other}."
            )
        self.roles.added[across] = [each.name for each in channels]
        if len(channels) > 1:
            self.roles.notices.append(
                f"{self.source}: each row counts as {len(channels)}, one for each {option} "
                f"({shown}). Row numbers are the file's own."
            )

    def _add_instrument_and_unit(self) -> None:
        roles, options = self.roles, self.options
        named = "instrument_id" in {*self.found, *roles.added} or options.instrument is not None
        if self.hints.instrument and not named and options.purpose != "comparison":
            roles.added["instrument_id"] = [self.hints.instrument] * roles.width
        columns: list[str | None] = [each.column for each in roles.channels]
        units = [options.unit or self._unit(column) for column in columns or [None]]
        if (unit := self._unit(self.found.get("reference"))) and REFERENCE_UNIT not in self.names:
            roles.added[REFERENCE_UNIT] = [unit] * roles.width
        if "unit" not in self.found and any(units):
            roles.added["unit"] = units
            for column in columns:
                what = f"{self.source}: column {column!r}"
                roles.notices += relabelling(what, self._unit(column), options.unit)
        elif options.unit is not None:
            column = self.found["unit"]
            cells = filled_text(self.sample[column]).drop_null()
            first = f", which begins with {cells[0].as_py()[:80]!r}" if len(cells) else ""
            roles.notices.append(
                f"{self.source}: --unit {options.unit} is not used, as there is a column "
                f"{column!r}{first}."
            )

    def _rename(self) -> None:
        renamed = {column: target for target, column in self.found.items() if column != target}
        made = [*renamed.values(), *self.roles.added, *["reading"] * (self.roles.width > 1)]
        if self.roles.width > 1:  # Beside another quantity, a scale's "weight" is no row's weight.
            made += [each.column for each in self.roles.channels if each.column in USUAL]
        for target in made:
            if target in self.names and target not in renamed:
                renamed[target] = free_name(f"original_{target}", self.names)
        self.roles.renamed, self.roles.standard = renamed, self.found

    def _drop(self, across: str) -> None:
        roles, wanted = self.roles, listed(self.options.keep)
        if roles.width > (MUTUAL_COVARIATES if across == "quantity" else 1):
            roles.dropped = {each.column for each in roles.channels}
        if wanted:
            own = {*self.found.values(), *self.options.reserved}
            own |= {name for name in self.names if not roles.channels and _SEVERAL.match(name)}
            roles.dropped = set(self.names) - own
            roles.dropped -= {
                find_named(name, self.names, "--keep", self.source)
                for name in wanted
                if name != "none" or name in self.names
            }


def split_channel(text: str) -> tuple[str, str]:
    """NAME=COLUMN as its two parts. A bare COLUMN gets the name ""."""
    name, equals, column = (part.strip() for part in text.partition("="))
    return (name, column) if equals else ("", text)


def _lengthen(block: pa.Table, readings: Sequence[pa.ChunkedArray]) -> pa.Table:
    """Each row once for each column of readings, in the file's order, with a `reading`."""
    rows, width = len(block), len(readings)
    cells = [plain(column) for column in readings]
    if len({each.type for each in cells}) > 1:
        # A float32 must not be widened by way of its shortest spelling.
        cells = [
            as_text(c.cast(pa.float64()) if pa.types.is_floating(c.type) else c) for c in cells
        ]
    reading = pa.concat_arrays(cells).take(np.arange(rows * width).reshape(width, rows).T.ravel())
    repeats = np.repeat(np.arange(rows), width)
    columns = {name: block[name].take(repeats) for name in block.column_names}
    return pa.table(columns | {"reading": reading})


def _cycled(values: Sequence[str | None], rows: int) -> pa.Array:
    """The values in turn, once for each of the file's `rows`."""
    coded = pa.array(values, pa.string()).dictionary_encode()
    return coded.take(np.tile(np.arange(len(values)), rows))
