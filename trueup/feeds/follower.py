"""Following a text file that a logger is still writing.

What is new in it is read as a snapshot of its first lines and the new ones.
"""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from trueup import readers
from trueup.errors import InputError
from trueup.feeds.bookmarks import Bookmark, Bookmarks, fingerprint
from trueup.jobs.intake import validate
from trueup.readers.options import JobOptions
from trueup.schemas.screen import Checked
from trueup.store import Input, Store

#: The first lines, which are read again before every later piece: header, preamble and some rows.
LEAD_LINES = 200
#: How far back an open quote may be and still begin a cell of several lines.
_QUOTED_LINES = 100
_BINARY = re.compile(rb"^(PAR1|PK\x03\x04)|[\x00-\x01\x04-\x08]")
_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def is_text(head: bytes) -> bool:
    """Whether a file that begins with these bytes is made of lines."""
    return head[:2] in _WIDE or not _BINARY.search(head)


@dataclass(frozen=True)
class LineEnds:
    """A file's way of ending lines. `codec` serves only to find them; the readers decode."""

    codec: str
    end: str

    @classmethod
    def of(cls, head: bytes) -> "LineEnds":
        only_returns = b"\n" not in head and head.count(b"\r") > 1
        return cls(_WIDE.get(head[:2], "latin-1"), "\r" if only_returns else "\n")

    def whole(self, data: bytes, more: bool) -> int:
        """How many bytes are finished rows. If `more` may follow, an open quote waits for it."""
        text = self._decode(data)
        if more:  # A copy may reserve its space first, and fill it afterwards.
            text = text.partition("\0")[0] if text.endswith("\0") else text
        stop = text.rfind(self.end) + 1
        if more and text.count('"', 0, stop) % 2:
            start, quotes = stop, 0
            for _ in range(_QUOTED_LINES):
                end, start = start, text.rfind(self.end, 0, max(start - 1, 0)) + 1
                if (quotes := quotes + text.count('"', start, end)) % 2:
                    stop = start
                    break
        # Blank lines are rows of a one-column list only once a row follows them.
        filled = len(text[:stop].rstrip("\r\n"))
        stop = text.find(self.end, filled) + 1 if filled else 0
        return len(text[:stop].encode(self.codec, "surrogatepass"))

    def lead(self, data: bytes) -> bytes:
        """The first lines of `data`, which is whole lines from the start of a file."""
        *first, rest = self._decode(data).split(self.end, LEAD_LINES)
        if not rest:
            return data
        data = self.end.join([*first, ""]).encode(self.codec, "surrogatepass")
        return data[: self.whole(data, more=True)]

    def without_holes(self, data: bytes) -> bytes:
        """Spoil only the line in which a power cut left zeros, or the file would look binary."""
        return re.sub(rb"\x00+", b"\xff", data) if self.codec == "latin-1" else data

    def _decode(self, data: bytes) -> str:
        return codecs.getincrementaldecoder(self.codec)("surrogatepass").decode(data)


#: The most bytes of one file that are read before the other files have their turn.
PIECE_BYTES = 4 << 20
#: The largest file that is read again from its start, to settle the hour that a clock repeats.
REREAD_BYTES = 64 << 20


class Follower:
    """Stores text files piece by piece. `send` returns once a batch is committed, or raises."""

    def __init__(
        self, marks: Bookmarks, store: Store, send: Callable[[Checked, Input], None]
    ) -> None:
        self._marks, self._store, self._send = marks, store, send

    def advance(
        self, mark: Bookmark, file: BinaryIO, options: readers.ReadOptions, resting: bool
    ) -> bool:
        """Store the next piece of a file; false if no whole row is new."""
        lines = LineEnds.of(_read(file, 0, 1 << 16))
        promised = mark.stop - mark.offset
        data = _read(file, mark.offset, promised or PIECE_BYTES)
        if not promised:
            full = len(data) == PIECE_BYTES
            if not (size := lines.whole(data, more=full or not resting)):
                if full:
                    raise InputError(
                        f"{mark.name}: no row ends within {PIECE_BYTES:,} bytes of byte "
                        f"{mark.offset:,}. Check that the file has one row to a line."
                    )
                return False
            data = data[:size]
        stop, lead = mark.offset + len(data), _read(file, 0, mark.lead)
        sign = fingerprint(file, stop)
        if (mark.stop and not mark.fits(file)) or _read(file, mark.offset, len(data)) != data:
            return False  # It was truncated or rewritten just now, which the next look finds.

        options = replace(JobOptions.of(options), excerpt=mark.lead < mark.offset)
        snapshot = self._marks.folder / f"snapshot{Path(mark.origin).suffix[:16]}"
        try:
            snapshot.write_bytes(lines.without_holes(lead + data))
            source = readers.describe(snapshot, options)
            received = self._receipt(mark, source.sha256)
            batches, rows = _checked(snapshot, mark, mark.lead_rows, options, received)
            if options.excerpt and stop <= REREAD_BYTES and any(map(_in_repeated_hour, batches)):
                # Only the order of all the rows before it tells which pass a row is in.
                snapshot.write_bytes(lines.without_holes(_read(file, 0, mark.offset) + data))
                if not mark.fits(file):
                    return False
                with suppress(InputError):  # a fault in rows long stored must not stop these
                    whole = replace(options, excerpt=False)
                    again, count = _checked(snapshot, mark, mark.rows, whole, received)
                    batches = again if count == rows else batches
            if not rows and not mark.offset:
                return False
            after = {"offset": stop, "rows": mark.rows + rows}
            if mark.lead == mark.offset:
                lead = lines.lead(lead + data)
                snapshot.write_bytes(lines.without_holes(lead))
                count = sum(map(len, readers.read_batches(snapshot, options)))
                after |= {"lead": len(lead), "lead_rows": count}
        except InputError as error:
            raise InputError(str(error).replace(str(snapshot), mark.name)) from error
        finally:
            snapshot.unlink(missing_ok=True)

        self._marks.save(mark, stop=stop, fingerprint=sign, received=received.isoformat())
        details = source.details | {"lead_bytes": mark.lead, "bytes": [mark.offset, stop]}
        told = [notice.replace(str(snapshot), mark.name) for notice in source.notices]
        for batch in batches:
            batch = replace(batch, notices=told + batch.notices)
            self._send(batch, Input(mark.name, source.sha256, details))
        self._marks.save(mark, **after)
        return True

    def _receipt(self, mark: Bookmark, sha256: str) -> datetime:
        """The time for readings that have none."""
        if mark.stop > mark.offset:
            return datetime.fromisoformat(mark.received)
        # A file that is sent again is no news, but a logger may repeat itself after a rotation.
        if any(other.origin == mark.origin for other in self._marks.all):
            return datetime.now(UTC)
        return self._store.inputs.received_at(sha256)


def _checked(
    snapshot: Path, mark: Bookmark, skip: int, options: readers.ReadOptions, received: datetime
) -> tuple[list[Checked], int]:
    """The rows after the first `skip`, numbered as in the whole file, and how many they are."""
    batches, rows = [], 0
    for raw in readers.read_batches(snapshot, options):
        new, skip = raw.slice(min(skip, len(raw))), max(skip - len(raw), 0)
        if len(new):
            batches.append(validate(new, mark.name, mark.rows + rows + 1, options, received))
            rows += len(new)
    return batches, rows


def _in_repeated_hour(batch: Checked) -> bool:
    return any("the clocks went back" in cause for cause in batch.rejected["cause"].to_pylist())


def _read(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)
