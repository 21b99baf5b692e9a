"""The feed of files in the store's inbox/readings/."""

import logging
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from queue import SimpleQueue
from typing import BinaryIO

import watchfiles

from trueup import readers
from trueup.errors import InputError, StoreError
from trueup.feeds.bookmarks import Bookmark, Bookmarks
from trueup.feeds.follower import Follower, is_text
from trueup.feeds.loop import Loop
from trueup.feeds.parcels import Outcome, Parcel
from trueup.jobs import inbox
from trueup.jobs.correct import FeedFile, checked_batches, survey
from trueup.jobs.input_files import read_options
from trueup.readers.formats import json_records
from trueup.schemas.screen import Checked
from trueup.settings.file import Settings
from trueup.store import Input, Provenance
from trueup.store.changes import qc
from trueup.store.conditions import CAUSE_SUFFIX

log = logging.getLogger("trueup.feeds")


class _StoppingError(Exception):
    """The service is stopping. What is left is taken at its next start."""


@dataclass
class _Seen:
    """What this run knows of one file. Times are monotonic: a share's clock may be wrong."""

    inode: int
    state: tuple[int, int, int] | None = None
    first: float = field(default_factory=time.monotonic)
    changed: float = 0.0
    #: When to look at it again even if it has not changed.
    due: float = 0.0
    bad_since: float | None = None
    refused: bool = False
    mark: Bookmark | None = None


class InboxFeed:
    """Follows files of lines where they lie, and takes other files whole."""

    def __init__(self, loop: Loop, settings: Settings) -> None:
        self._loop, self._settings, self._own = loop, settings, settings.inbox
        self.folder = Path(loop.store.path) / "inbox/readings"
        self._seen: dict[Path, _Seen] = {}
        self._fault: str | None = None
        #: When the quality tests are to run, and the earliest that they may.
        self._test_at, self._may_test_at = float("inf"), 0.0
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=job, name=f"trueup-inbox{job.__name__}", daemon=True)
            for job in (self._work, self._watch)
        ]

    @property
    def healthy(self) -> bool:
        return self._threads[0].is_alive() and self._fault is None

    def describe(self) -> str:
        return str(self.folder)

    def start(self) -> None:
        try:
            self._marks = Bookmarks(self.folder)
        except OSError as error:
            raise InputError(
                f"{self.folder} cannot be used: {error.strerror}. Check its permissions."
            ) from error
        self._follower = Follower(self._marks, self._loop.store, self._send)
        for thread in self._threads:
            thread.start()

    def stop_receiving(self) -> None:
        self._stopping.set()
        self._wake.set()

    def close(self) -> None:
        self.stop_receiving()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def _watch(self) -> None:
        try:
            for _ in watchfiles.watch(
                self.folder,
                watch_filter=None,
                debounce=200,
                stop_event=self._stopping,
                recursive=False,
            ):
                self._wake.set()
        except (OSError, RuntimeError) as error:
            log.warning("%s cannot be watched, so it is only rescanned: %s", self.folder, error)

    def _work(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._scan()
                self._test_if_due()
            except _StoppingError:
                return
            except Exception as error:
                if str(error) != self._fault:
                    log.error("Files wait in %s: %s", self.folder, error)
                self._fault = str(error)
                self._stopping.wait(min(self._own.rescan, 1.0))
            else:
                self._fault = None
                soonest = min([self._test_at, *(seen.due for seen in self._seen.values())])
                self._wake.wait(min(self._own.rescan, soonest - time.monotonic()))

    def _test_if_due(self) -> None:
        """A run seals the tail, so a file that keeps growing gets one only as often as a seal."""
        if time.monotonic() >= self._test_at:
            self._test_at = float("inf")
            for notice in qc.keep_current(self._loop.store.storage, Provenance()):
                log.warning("%s", notice)
            self._may_test_at = time.monotonic() + self._settings.store.seal_seconds

    def _scan(self) -> None:
        """Give each file that needs it one turn. A fault is raised once all have had theirs."""
        self._survey_folder()
        fault: Exception | None = None
        for path, seen in self._seen.items():
            if self._stopping.is_set():
                raise _StoppingError
            if seen.due > time.monotonic():
                continue
            try:
                self._turn(path, seen)
            except FileNotFoundError as error:
                fault = error if path.exists() else fault
            except (OSError, StoreError, MemoryError) as error:
                fault = error
        if fault:
            raise fault

    def _survey_folder(self) -> None:
        """Note what has changed, and tie each bookmark to its file or declare it lost."""
        now, known = time.monotonic(), self._seen
        found, unchanged = {}, set()
        for path, status in inbox.listing(self.folder).items():
            seen = known.get(path)
            if seen is None or seen.inode != status.st_ino:
                seen = _Seen(status.st_ino)
            if _state(status) != seen.state:
                if seen.state and status.st_size < seen.state[0]:
                    seen.bad_since, seen.refused = None, False
                seen.state, seen.changed, seen.due = _state(status), now, now
            elif seen.mark and seen.due > now:
                unchanged.add(seen.mark)
            found[path] = seen
        self._seen = found
        by_inode = {seen.inode: path for path, seen in found.items()}
        for mark in self._marks.all:
            if mark.lost or mark in unchanged:
                continue
            path = self.folder / mark.name
            if path not in found or found[path].inode != mark.inode:
                path = by_inode.get(mark.inode, path)
            if path in found and found[path].inode == mark.inode and _may_fit(mark, path):
                found[path].mark = mark
                if path.name != mark.name:
                    self._marks.save(mark, name=path.name)
                continue
            self._marks.save(mark, lost=time.time())
            if path in found and found[path].mark is mark:
                found[path] = _Seen(mark.inode, found[path].state, changed=now)
        self._marks.forget_old()

    def _turn(self, path: Path, seen: _Seen) -> None:
        now, own = time.monotonic(), self._own
        rested = now - seen.changed
        if not (seen.state and seen.state[0]):
            seen.due = float("inf")
        elif seen.refused and rested < own.settle:
            seen.due = seen.changed + own.settle
        elif seen.mark is None and rested < own.settle and now - seen.first < own.patience:
            seen.due = min(seen.changed + own.settle, seen.first + own.patience)
        else:
            try:
                seen.due = self._read(path, seen, rested)
                seen.bad_since, seen.refused = None, False
                with suppress(OSError):  # there is seldom one
                    _note_of(path).unlink()
            except (OSError, StoreError, MemoryError, _StoppingError):
                raise
            except InputError as error:
                self._set_aside(path, seen, str(error))
            except Exception as error:  # a reader's bug must not stop the other files
                log.exception("%a could not be read.", path.name)
                self._set_aside(path, seen, f"{path.name} could not be read: {error!a}")

    def _read(self, path: Path, seen: _Seen, rested: float) -> float:
        """Store what is ready in a file, and say when to look at it again."""
        own, resting = self._own, rested >= self._own.settle
        with _open(path) as file:
            status = os.fstat(file.fileno())
            if status.st_ino != seen.inode:
                return 0.0
            resting &= _state(status) == seen.state
            seen.mark = seen.mark or self._marks.adopt(path.name, seen.inode, file)
            follow, given = own.for_file(seen.mark.origin if seen.mark else path.name)
            options = read_options(given, self._settings, "feed")
            file.seek(0)
            if seen.mark or (follow and _is_lines(path, file.read(4096), options)):
                mark = seen.mark or Bookmark(path.name, path.name, seen.inode)
                try:
                    advanced = self._follower.advance(mark, file, options, resting)
                finally:
                    seen.mark = mark if mark.stop else None
                if advanced:
                    return 0.0 if mark.offset < status.st_size else float("inf")
                if not resting or rested < own.patience:
                    return seen.changed + (own.patience if resting else own.settle)
                file.seek(max(status.st_size - 2, 0))
                if not file.read(2).rstrip(b"\0").endswith((b"\n", b"\r")):
                    log.warning(
                        "The last line of %a has no line end, so it waits. If the file is "
                        "finished, add one.",
                        path.name,
                    )
                return float("inf")
        if not resting:
            return seen.changed + own.settle
        self._take_whole(path, seen, options)
        return 0.0

    def _take_whole(self, path: Path, seen: _Seen, options: readers.ReadOptions) -> None:
        """Store a finished file and move it out. A repeat after a crash changes nothing."""
        surveyed = survey(FeedFile(path.name, str(path), options)).dated(self._loop.store)
        try:
            for batch in checked_batches(surveyed):
                if _state(path.lstat()) != seen.state:
                    return
                notices = [*surveyed.notices, *batch.notices]
                self._send(replace(batch, notices=notices), surveyed.input)
        except InputError:
            if _state(path.lstat()) == seen.state:
                raise  # else it has changed meanwhile, and the next look takes it again
        if _state(path.lstat()) == seen.state:
            self._test_at = 0.0
            inbox.put_away(path)

    def _set_aside(self, path: Path, seen: _Seen, cause: str) -> None:
        """Give up on a file, once it has been bad for longer than a copy is likely to stall."""
        now = time.monotonic()
        if seen.refused:
            seen.due = float("inf")
            return
        seen.bad_since = seen.bad_since or now
        if now - seen.bad_since < self._own.patience or _state(path.lstat()) != seen.state:
            seen.due = seen.bad_since + self._own.patience
            return
        if seen.mark or seen.changed > seen.bad_since:
            # If a logger's file were moved, it would start another, as bad or with no header.
            note = _note_of(path)
            note.parent.mkdir(exist_ok=True)
            note.write_text(f"{cause}\n", encoding="utf-8", errors="backslashreplace")
            seen.refused, seen.due = True, float("inf")
        else:
            inbox.put_away(path, cause)
        log.error("%a is set aside: %s", path.name, cause)

    def _send(self, batch: Checked, source: Input) -> None:
        """Return once the batch is committed."""
        answer: SimpleQueue[Outcome] = SimpleQueue()
        parcel = Parcel("inbox", answer.put, table=(batch, source))
        if not len(parcel):
            return
        if self._stopping.is_set() or not self._loop.submit(parcel):
            raise _StoppingError
        if error := answer.get().error:
            raise error
        self._test_at = min(self._test_at, self._may_test_at)


def _note_of(path: Path) -> Path:
    """Where the cause is written, for a file that is refused but left in place."""
    return path.parent / "failed" / f"{path.name[-100:]}{CAUSE_SUFFIX}"


def _is_lines(path: Path, head: bytes, options: readers.ReadOptions) -> bool:
    """Whether a row can be read before the file's end has been written."""
    return is_text(head) and not json_records.is_document(path, head, options.encoding)


def _state(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _open(path: Path) -> BinaryIO:
    try:
        # Unbuffered, so that a second read of the same bytes sees a change.
        return path.open("rb", buffering=0)
    except PermissionError:
        raise InputError(f"{path}: permission to read it was denied. Check its mode.") from None


def _may_fit(mark: Bookmark, path: Path) -> bool:
    """False only if the file is known to have other content now."""
    try:
        with _open(path) as file:
            return mark.fits(file)
    except (OSError, InputError):
        return True
