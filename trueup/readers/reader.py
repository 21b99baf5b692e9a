"""Any supported file as a stream of raw batches.

A file goes through these stages. Each decides once for the whole file, in `Reader.__init__` or
`Reader.settle`, and then changes the blocks of rows as they pass, in `Reader._blocks`.

| stage   | module     | what comes out                                        |
|---------|------------|-------------------------------------------------------|
| format  | formats/   | blocks of rows under the file's own column names      |
| clock   | clock.py   | one column `timestamp`, in place of the time columns  |
| missing | missing.py | empty cells, in place of the marks for "no value"     |
| roles   | roles.py   | the standard column names, and one reading in a row   |

`Reader.batches` then cuts the blocks into batches, whose rows the schemas check.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers import clock
from trueup.readers.formats import find_format, reporting_faults
from trueup.readers.layout import Details
from trueup.readers.missing import without_missing
from trueup.readers.names import find_named
from trueup.readers.options import JobOptions, ReadOptions, listed, value_columns
from trueup.readers.roles import Assignment, Roles
from trueup.schemas.campaign import CAMPAIGN
from trueup.schemas.columns import BROKEN, CHANNEL, OWN_NAME, WIDTH, check_names
from trueup.schemas.extras import ROLE, decide_roles
from trueup.schemas.feed import FEED
from trueup.schemas.screen import NAMES, TEXTS

BATCH_ROWS = 262_144
_BATCH_BYTES = 64 << 20
_SAMPLE_ROWS = 1000
_UTC_IN_NAME = re.compile(r"(?i).*[\s_(\[](utc|gmt)[)\]]?")


class Reader:
    """One file, opened once: its format, its columns' roles and its clock.

    `details` and `notices` grow as each is settled, so they tell how far a failed `settle` got.
    """

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions | None = None) -> None:
        self.path, self.options = Path(path), JobOptions.of(options)
        with reporting_faults(self.path):
            kind = find_format(self.path)
            self.opened = kind.open(self.path, self.options)
            #: The first rows, as the file has them.
            self.sample = self._first_rows()
        check_names(str(path), self.sample.column_names)
        self.names = [name for name in self.sample.column_names if name not in BROKEN]
        self.details: Details = {"format": kind.name, **self.opened.details}
        self.notices = list(self.opened.notices)
        self.missing = [*listed(self.options.missing), *self.opened.hints.missing]
        self.time: tuple[str, ...] = ()
        self.roles = Roles()
        self._clock: clock.Clock | None = None

    def settle(self) -> "Reader":
        """Decide what each column is and how times are written, or raise `InputError`."""
        with reporting_faults(self.path):
            self.time = self._time_columns()
            others = [name for name in self.names if name not in (*self.time, "timestamp")]
            hints, source = self.opened.hints, str(self.path)
            self.roles = Assignment(others, self.sample, hints, self.options, source).run()
            self.notices += self.roles.notices
            self._record_choices()
            self._clock = self._plan_clock() if self.time else None
        return self

    def batches(self, batch_rows: int = BATCH_ROWS) -> Iterator[pa.Table]:
        """The rows of a settled file: see `read_batches`."""
        schema = self._schema()
        waiting, sent = schema.empty_table(), False
        for block in self._blocks():
            block = pa.table(block.columns, schema=schema)
            waiting = pa.concat_tables([waiting, block]) if len(waiting) else block
            while len(waiting) >= batch_rows or (len(waiting) and waiting.nbytes >= _BATCH_BYTES):
                yield waiting.slice(0, batch_rows)
                waiting, sent = waiting.slice(min(batch_rows, len(waiting))), True
        if len(waiting) or not sent:
            yield waiting

    def _blocks(self) -> Iterator[pa.Table]:
        """One pass over the file, through every stage."""
        with reporting_faults(self.path):
            blocks = self.opened.blocks()
            if self._clock:
                blocks = self._clock.apply(blocks)
            blocks = without_missing(blocks, self.missing, spared=self._text_columns())
            yield from self.roles.apply(blocks)

    def _first_rows(self) -> pa.Table:
        for block in self.opened.blocks():
            if len(block):
                break
        return block.slice(0, min(len(block), _SAMPLE_ROWS))

    def _time_columns(self) -> tuple[str, ...]:
        options, source = self.options, str(self.path)
        claimed = value_columns(options)
        if given := listed(options.time):
            columns = tuple(find_named(name, self.names, "--time", source) for name in given)
            for column in columns:
                if column in claimed or columns.count(column) > 1:
                    raise InputError(
                        f"{source}: column {column!r} cannot be both the timestamp and another "
                        "option's column. Name each column once."
                    )
            return columns
        if self.opened.hints.time:
            return self.opened.hints.time
        free = [n for n in self.names if n not in claimed]
        return clock.find_columns(free, self.sample.select(free))

    def _text_columns(self) -> set[str]:
        """The columns in which no value means "missing": an instrument may well be called 9999."""
        named = (n for n in self.names if self.roles.renamed.get(n, n) in (*NAMES, *TEXTS))
        return {*named, *BROKEN, "timestamp"}

    def _plan_clock(self) -> clock.Clock:
        options, standard = self.options, self.roles.standard
        planned = clock.Clock(
            self.opened.blocks,
            self.time,
            timezone=self._zone(),
            dayfirst=self.opened.hints.dayfirst if options.dayfirst is None else options.dayfirst,
            source=str(self.path),
            channels=tuple(standard[name] for name in CHANNEL if name in standard),
            unbroken=not options.excerpt,
        )
        self.details["time"] |= planned.details
        self.notices += planned.notices
        return planned

    def _zone(self) -> str | None:
        """The times' zone: the option, else what the file states, else the store's setting."""
        hints, given = self.opened.hints, self.options.timezone
        stated = hints.timezone or ("UTC" if _UTC_IN_NAME.fullmatch(self.time[-1]) else None)
        if stated is None or (given is not None and not self.options.zone_is_default):
            if given and (words := hints.zone_statement or stated) and given != stated:
                self.notices.append(
                    f"{self.path} states its zone as {words!r}; its times are read in {given}."
                )
            stated = given
        self.details["time"] |= {"timezone": stated}
        return stated

    def _record_choices(self) -> None:
        """Add to `details` what became of the columns, leaving out what is as usual."""
        roles, details = self.roles, self.details
        readings = [each.column for each in roles.channels]
        if self.time:
            details["time"] = {"columns": list(self.time)}
            if statement := self.opened.hints.zone_statement:
                details["time"]["zone_statement"] = statement
        if roles.renamed:
            details["renamed"] = roles.renamed
        if roles.width > 1:
            details["readings"] = readings
        if roles.added:
            details["added"] = {n: v if len(set(v)) > 1 else v[0] for n, v in roles.added.items()}
        if left_out := sorted(roles.dropped.difference(readings)):
            details["left_out"] = left_out
        if self.missing:
            details["missing"] = self.missing

    def _schema(self) -> pa.Schema:
        """The batches' schema. It looks ahead, so that an extra column has one role in them all."""
        schema = next(self._blocks()).schema
        # The input may be a feed or a campaign, so only columns known to both need no role.
        known = (FEED.columns.keys() & CAMPAIGN.columns.keys()) | set(BROKEN)
        roles = decide_roles(self._blocks(), [n for n in schema.names if n not in known])
        notes = {name: {ROLE: role} for name, role in roles.items()}
        for own, name in self.roles.renamed.items():
            notes.setdefault(name, {})[OWN_NAME] = own.encode()
        fields = [f.with_metadata(notes[f.name]) if f.name in notes else f for f in schema]
        return pa.schema(fields, {WIDTH: str(self.roles.width)} if self.roles.width > 1 else None)


def read_batches(
    path: str | os.PathLike[str], options: ReadOptions | None = None, batch_rows: int = BATCH_ROWS
) -> Iterator[pa.Table]:
    """The input's rows in order, as one or more tables of one schema, ready to be checked.

    Columns have their standard names, and each extra column carries the role that it has in
    the whole input. Every data row is there, broken lines too, so a row's number follows from
    its position; a wide file's is there once for each column of readings. A batch has
    `batch_rows` rows, or fewer if it is the last or its rows are large.
    """
    if batch_rows < 1:
        raise ValueError(f"batch_rows must be at least 1, not {batch_rows}")
    yield from Reader(path, options).settle().batches(batch_rows)
