"""Any supported file as a stream of raw batches."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers.formats import find_format, reporting_faults
from trueup.readers.names import find_named
from trueup.readers.options import JobOptions, ReadOptions, listed, value_columns
from trueup.readers.roles import Roles, assign
from trueup.readers.times import clock
from trueup.schemas.campaign import CAMPAIGN
from trueup.schemas.columns import BROKEN, CHANNEL, OWN_NAME, WIDTH, check_names
from trueup.schemas.extras import ROLE, decide_roles
from trueup.schemas.feed import FEED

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
        self.details: dict[str, Any] = {"format": kind.name, **self.opened.details}
        self.notices = list(self.opened.notices)
        self.time: tuple[str, ...] = ()
        self.roles = Roles()
        self._clock: clock.Clock | None = None

    def settle(self) -> "Reader":
        """Decide what each column is and how times are written, or raise `InputError`."""
        source, hints = str(self.path), self.opened.hints
        with reporting_faults(self.path):
            self.time = self._time_columns()
            others = [name for name in self.names if name not in (*self.time, "timestamp")]
            self.roles = roles = assign(others, self.sample, hints, self.options, source)
            self.notices += roles.notices
            self.details |= self._choices()
            if self.time:
                self._clock = clock.plan(
                    self.opened.blocks,
                    self.time,
                    timezone=self._zone(),
                    dayfirst=hints.dayfirst
                    if self.options.dayfirst is None
                    else self.options.dayfirst,
                    source=source,
                    channels=tuple(roles.standard[n] for n in CHANNEL if n in roles.standard),
                )
                self._clock.unbroken = not self.options.excerpt
                self.details["time"] |= self._clock.details
                self.notices += self._clock.notices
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

    def _zone(self) -> str | None:
        """The option, else what the file states, else the store's setting."""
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

    def _choices(self) -> dict[str, Any]:
        """What the ledger needs to know of the columns, leaving out what is as usual."""
        roles, hints = self.roles, self.opened.hints
        time = {"columns": list(self.time), "zone_statement": hints.zone_statement}
        choices = {
            "time": self.time and {key: value for key, value in time.items() if value},
            "renamed": roles.renamed,
            "readings": roles.width > 1 and [each.column for each in roles.channels],
            "added": {n: v if len(set(v)) > 1 else v[0] for n, v in roles.added.items()},
            "left_out": sorted(roles.dropped - {each.column for each in roles.channels}),
            "missing": roles.missing,
        }
        return {key: value for key, value in choices.items() if value}

    def _blocks(self) -> Iterator[pa.Table]:
        with reporting_faults(self.path):
            timed = self._clock.reader() if self._clock else None
            for block in self.opened.blocks():
                yield from self.roles.apply(timed(block) if timed else block)

    def _schema(self) -> pa.Schema:
        """The batches' schema, with roles decided by a look ahead that ignores batch boundaries."""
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
