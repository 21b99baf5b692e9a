"""A file's times: which columns hold them, how they are written, and their conversion.

The format is settled once for the whole file, and then each block is converted. The result is
ISO 8601 text, in UTC where the zone is known. It is text so that a cell with no time can stay in
its place as written, for the schemas to quarantine. Timestamps that need no work are left alone.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.errors import InputError
from trueup.readers import summer_time
from trueup.readers.layout import TimeDetails
from trueup.readers.time_formats import (
    DAY,
    EPOCHS,
    SECOND,
    SERIAL,
    Wall,
    day_number,
    floats,
    in_milliseconds,
    number_format,
    read_clocks,
    read_days,
    read_numbers,
    read_stamps,
    unordered_dates,
    words,
)
from trueup.schemas.cells import as_text, blank_out, filled_text, mask, plain
from trueup.schemas.columns import free_name, missing_column
from trueup.schemas.times import TIME, UNRESOLVED, cast_times, outside_years
from trueup.times import find_zone

Blocks = Callable[[], Iterator[pa.Table]]
_NATIVE, _ISO, _TEXT = "timestamp", "ISO 8601", "text"
_NAIVE = pa.timestamp("us")
_SAMPLE = 1000
_YEARS = np.array(["1678", "2262"], "M8[us]").astype(np.int64)
# Words in the names of time columns.
_DATE = r"date|datum|data|fecha|day|dato"
_TIME = r"time|zeit|uhrzeit|heure|hora|ora|tijd|tid"
_STAMP = (
    rf"time ?stamp|({_DATE}) ?(and |y |et |e |und )?({_TIME})"
    r"|zeitstempel|ts|epoch|unix ?(time)?|utc"
)
# Only words that say how a time is written: "calibration date" is not when a row was read.
_HOW = r"utc|gmt|local|lst|iso|unix|epoch|[a-z]{1,3}[sd]t|cet|\d+|[dmyhsj]+|[nuµ]s|sec(onds)?|am|pm"


def _named(name: str, stem: str) -> bool:
    return bool(re.fullmatch(rf"(({_HOW}) )*({stem})( ({_HOW}))*", words(name)))


def _content(name: str, column: pa.ChunkedArray) -> str | None:
    """What the first cells are: "stamp", "date", "clock", "fraction" (of a day), or None."""
    values = plain(column.drop_null()[:200])
    text = filled_text(values).drop_null()
    if len(text) == 0:
        return None
    for dayfirst in (True, False):
        wall = read_stamps(text, dayfirst)
        if wall.valid.mean() >= 0.5:
            days = read_stamps(text, dayfirst, date_only=True)
            return "date" if (wall.micros == days.micros)[wall.valid].all() else "stamp"
    numbers = floats(values)
    if number_format(name, values):
        return "date" if not (numbers % 1 > 0).any() and not (numbers > 1e6).any() else "stamp"
    if pa.types.is_duration(values.type) or read_clocks(text).valid.mean() >= 0.5:
        return "clock"
    return "fraction" if ((numbers >= 0) & (numbers <= 1)).all() else None


def find_columns(names: Sequence[str], sample: pa.Table) -> tuple[str, ...]:
    """The time column; or the date, the time and perhaps milliseconds; or () if there is none.

    Both the name and the cells must fit, so elapsed seconds under "Time" are not taken.
    """
    if "timestamp" in names:
        return ("timestamp",)
    stems = (_STAMP, _TIME, _DATE)
    stamps, times, dates = ([n for n in names if _named(n, stem)] for stem in stems)
    held = {
        n: _content(n, sample.column(sample.column_names.index(n))) for n in stamps + times + dates
    }
    if whole := [n for n in stamps + times if held[n] == "stamp"]:
        return (whole[0],)
    days = [n for n in dates + stamps + times if held[n] in ("date", "stamp")]
    if not days:
        return ()
    clocks = [n for n in times + stamps if held[n] in ("clock", "fraction")]
    if not clocks:
        # A time column that cannot be read must be refused, rather than all be taken as midnight.
        clocks = [n for n in times if held[days[0]] == "date" and n in times and n not in days]
        return (days[0], *clocks[:1])
    following = list(names)[list(names).index(clocks[0]) + 1 :][:1]
    fraction = [
        n
        for n in following
        if (n.isalpha() and in_milliseconds(n) and n != "mS") or words(n).startswith("time fract")
    ]
    return (days[0], clocks[0], *fraction)


class Clock:
    """How one file writes the times in its `columns`: one column, or date, time and fraction.

    To settle that, the file is read as far as its first time. Only for dates such as 01/03/2024,
    in which either number could be the month, is it read to the end.

    channels: the columns that tell one channel from another, which matters when the order of the
        rows must settle a repeated hour.
    unbroken: False where rows are missing between those given, so that their order proves nothing.
    """

    def __init__(
        self,
        blocks: Blocks,
        columns: tuple[str, ...],
        *,
        timezone: str | None,
        dayfirst: bool | None,
        source: str,
        channels: tuple[str, ...] = (),
        unbroken: bool = True,
    ) -> None:
        self.blocks, self.columns = blocks, columns
        self.channels, self.unbroken = channels, unbroken
        self.zone, self.dayfirst = None if timezone is None else find_zone(timezone), dayfirst
        self.kind, self.details, self.notices = _TEXT, TimeDetails(), list[str]()
        #: The schemas can take the column as it is.
        self.untouched = False
        sample = _sample(blocks, columns, source)
        first = plain(sample[columns[0]])
        if pa.types.is_timestamp(first.type) or pa.types.is_date(first.type):
            self.kind = _NATIVE
            zoned = getattr(first.type, "tz", None) is not None
            self.untouched = len(columns) == 1 and (zoned or timezone is None)
        elif len(sample):
            self._settle_spelling(sample, source)
        #: The second column is a fraction of a day.
        self.day_fraction = False
        if len(columns) > 1 and len(sample):
            self.day_fraction = _is_day_fraction(plain(sample[columns[1]]), self.kind)
        if not self.untouched and self.kind != _ISO and len(sample):
            self._refuse_if_no_times(sample, source)
        self.details |= {"columns": list(columns), "format": self.kind, "timezone": timezone}

    def _settle_spelling(self, sample: pa.Table, source: str) -> None:
        name, single = self.columns[0], len(self.columns) == 1
        values = plain(sample[name])
        text = filled_text(values)
        if mask(pc.match_substring_regex(text, r"^\d{4}-\d\d-\d\d")).mean() > 0.5:
            self.kind = _ISO
            # With no zone to apply there is nothing to add to what the schemas do.
            if single and self.zone is None:
                self.untouched = cast_times(text, TIME, _NAIVE) is not None
            if self.untouched or not any(unordered_dates(text)):
                return
        elif kind := number_format(name, values, is_date=not single):
            self.kind = kind
            first = np.datetime64(int(np.median(read_numbers(values, kind).micros)), "us")
            self.details["around"] = str(first.astype("M8[D]"))
            return
        if any(unordered_dates(text)):
            self._settle_order(source)

    def _settle_order(self, source: str) -> None:
        """Decide between day first and month first from every date in the file."""
        name = self.columns[0]
        dates: dict[str, None] = {}
        for block in self.blocks():
            cells = filled_text(block[name]).unique()
            dates |= dict.fromkeys(unordered_dates(cells))
        read = {d: (day_number(d, True), day_number(d, False)) for d in dates}
        day = next((d for d, (a, b) in read.items() if a is not None and b is None), None)
        month = next((d for d, (a, b) in read.items() if a is None and b is not None), None)
        where = f"{source}: column {name!r}"
        if day and month:
            raise InputError(
                f"{where} has dates with the day first ({day!r}) and with the month first "
                f"({month!r}). Write them all one way, best as 2024-03-01."
            )
        short_years = [d for d in dates if re.search(r"\D\d\d$", d)]
        fields = [[int(n) for n in re.findall(r"\d+", d)] for d in short_years]
        yearly = [a[:2] == b[:2] and abs(a[2] - b[2]) == 1 for a, b in pairwise(fields)]
        if self.dayfirst is None and 2 * sum(yearly) > len(yearly):
            raise InputError(
                f"{where} has dates such as {next(iter(dates))!r} that seem to start with the "
                "year. Write the year in four digits, or give --dayfirst or --monthfirst if it "
                "comes last."
            )
        if proof := day or month:
            if self.dayfirst not in (None, bool(day)):
                right = "day" if day else "month"
                raise InputError(
                    f"{where} has {proof!r}, with the {right} first. Use --{right}first."
                )
            self.dayfirst = bool(day)
            self.details["order_shown_by"] = proof
        elif self.dayfirst is None and (unclear := [d for d, (a, b) in read.items() if a != b]):
            raise InputError(
                f"{where}: in dates such as {unclear[0]!r} either number could be the month. "
                "Give --dayfirst or --monthfirst."
            )
        if fields and len(dates) == 1:
            only = next(iter(dates))
            self.notices.append(f"{where}: the last number of {only!r} is taken as the year.")
        self.details["dayfirst"] = self.dayfirst

    def _refuse_if_no_times(self, sample: pa.Table, source: str) -> None:
        if self.kind == _NATIVE and len(self.columns) == 1:
            return
        if len(self.columns) == 1 and np.isnan(floats(plain(sample[0]))).all():
            return  # The schemas refuse or quarantine such text, knowing whether times are needed.
        if not self.wall(sample).valid.any():
            raise InputError(
                f"{source}: {' and '.join(map(repr, self.columns))} cannot be read as times: the "
                f"first is {str(self.written(sample)[0].as_py())[:80]!r}. Elapsed times and "
                "counters do not say when a reading was taken. Write dates and times such as "
                "2024-03-01T12:00:00Z, or name other columns with --time COLUMN."
            )

    def apply(self, blocks: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """All the file's blocks, in order, with `timestamp` in place of the time columns."""
        start = 0
        for block in blocks:
            times = block[self.columns[0]] if self.untouched else self._convert(block, start)
            start += len(block)
            block = block.drop_columns(list(self.columns[1:]))
            names = block.column_names
            if "timestamp" in names and self.columns[0] != "timestamp":
                block = block.rename_columns({"timestamp": free_name("original_timestamp", names)})
            yield block.set_column(names.index(self.columns[0]), "timestamp", times)

    def wall(self, block: pa.Table) -> Wall:
        """What the clock showed in each row."""
        first, *others = (plain(block[name]) for name in self.columns)
        micros, valid, zoned = self._dates(first, date_only=bool(others))
        if others:
            clock = self._clocks(others[0])
            micros = micros // DAY * DAY + clock.micros
            valid, zoned = valid & clock.valid, clock.zoned
        if len(others) == 2:
            unit = 1000 if in_milliseconds(self.columns[2]) else SECOND
            part = np.rint(floats(others[1]) * unit)
            fits = (part >= 0) & (part < SECOND)
            valid = valid & (fits | mask(filled_text(others[1]).is_null()))
            # Some loggers give the fraction in both columns.
            micros = micros + np.where(fits & (micros % SECOND == 0), part, 0).astype(np.int64)
        valid = valid & (micros >= _YEARS[0]) & (micros < _YEARS[1])
        return Wall(np.where(valid, micros, 0), valid, zoned)

    def _dates(self, values: pa.Array, date_only: bool) -> Wall:
        if self.kind == _NATIVE and not date_only:
            return _native(blank_out(values, outside_years(values)).cast(_NAIVE, safe=False))
        if self.kind == SERIAL or self.kind in EPOCHS:
            return read_numbers(values, self.kind)
        if self.kind == _ISO and (times := cast_times(as_text(values), _NAIVE)) is not None:
            return _native(times)
        return read_stamps(filled_text(values), self.dayfirst, date_only=date_only)

    def _clocks(self, values: pa.Array) -> Wall:
        if self.day_fraction:
            return read_days(values, 0, 1)
        if pa.types.is_duration(values.type):
            wall = _native(values.cast(pa.duration("us"), safe=False))
            return wall._replace(valid=wall.valid & (wall.micros >= 0) & (wall.micros <= DAY))
        # A spreadsheet gives a bare time of day the date of its own day zero.
        text = pc.replace_substring_regex(filled_text(values), r"^1899-12-3[01][T ]", "")
        return read_clocks(text)

    @cached_property
    def _repeated(self) -> pd.Series:
        """The instant of each row in an hour that the clock repeated, where the rows' order tells.

        This costs a pass over the file, so it is worked out only when such a row is met.
        """
        if not self.unbroken:
            return pd.Series(dtype="int64")
        walls = ((block, self.wall(block)) for block in self.blocks())
        return summer_time.resolve(walls, self.zone or UTC, self.channels)

    def _convert(self, block: pa.Table, start: int) -> pa.Array | pa.ChunkedArray:
        if self.kind == _NATIVE and self.zone is UTC and len(self.columns) == 1:
            return block[self.columns[0]].cast(_in_utc(block[self.columns[0]].type))
        if self.kind == _ISO and len(self.columns) == 1:
            text = block[self.columns[0]]
            if text.type == pa.string() and _has_offsets(text):
                return text
        micros, valid, zoned = self.wall(block)
        causes = {}
        if self.zone is not None:
            local = valid & ~zoned
            early, late, exists = summer_time.instants(micros, self.zone)
            micros, twice = np.where(local & exists, early, micros), local & (early != late)
            if twice.any():
                rows = np.flatnonzero(twice)
                rows = rows[np.isin(rows + start, self._repeated.index)]
                micros[rows], twice[rows] = self._repeated.loc[rows + start].to_numpy(), False
            causes = {
                f"does not exist in {self.zone} (the clocks went forward)": local & ~exists,
                f"occurs twice in {self.zone} (the clocks went back), and the order of the rows "
                "does not tell which: add its offset": twice,
            }
            zoned = valid
        text = pa.array(micros, _NAIVE).cast(pa.string())
        text = pc.binary_join_element_wise(text, pc.if_else(pa.array(zoned), "Z", ""), "")
        if not valid.all():
            written = self.written(block)
            if len(self.columns) > 1:  # A date whose time is missing must not pass for midnight.
                written = pc.binary_join_element_wise(written, "no date and time", UNRESOLVED)
            text = pc.if_else(pa.array(valid), text, written)
        for cause, rows in causes.items():
            if rows.any():
                marked = pc.binary_join_element_wise(self.written(block), cause, UNRESOLVED)
                text = pc.if_else(pa.array(rows), marked, text)
        return text

    def written(self, block: pa.Table) -> pa.Array:
        """Each row's time as the file has it."""
        cells = [filled_text(block[name]).fill_null("") for name in self.columns]
        text = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*cells, " "))
        return blank_out(text, pc.equal(text, ""))


def _in_utc(kind: pa.DataType) -> pa.DataType:
    """The type for these times in UTC. It keeps their unit, so that no time overflows."""
    return pa.timestamp(kind.unit if pa.types.is_timestamp(kind) else "ms", "UTC")


def _native(values: pa.Array) -> Wall:
    micros = np.asarray(values.cast(pa.int64()).fill_null(0))
    return Wall(micros, mask(values.is_valid()), np.zeros(len(values), bool))


def _has_offsets(text: pa.ChunkedArray) -> bool:
    """Whether the schemas can read this block as it is, whatever zone they are given."""
    if pc.all(pc.ends_with(text, "Z")).as_py():
        return not pc.any(pc.match_substring(text, "T24")).as_py()
    return cast_times(text, TIME) is not None


def _sample(blocks: Blocks, columns: tuple[str, ...], source: str) -> pa.Table:
    """The first rows that have something in the first of the columns."""
    for block in blocks():
        for name in columns:
            if name not in block.column_names:
                raise missing_column(source, name, block.column_names, "Name it with --time.")
        block = block.select(columns)
        if pa.types.is_timestamp(block[0].type):
            return block[:_SAMPLE]
        for start in range(0, len(block), _SAMPLE):
            rows = block.slice(start, _SAMPLE)
            if len(rows := rows.filter(filled_text(rows[0]).is_valid())):
                return rows
    return block[:0]


def _is_day_fraction(values: pa.Array, kind: str) -> bool:
    if pa.types.is_temporal(values.type):
        return False
    numbers = floats(values)
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < len(values) / 2 or ((numbers >= 0) & (numbers <= 1)).mean() < 0.9:
        return False
    # Beside a written date, 00.30 is half past midnight.
    dotted = pc.all(pc.match_substring_regex(filled_text(values), r"^\d\d?\.[0-5]\d$")).as_py()
    return kind == SERIAL or not dotted
