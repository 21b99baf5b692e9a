"""Opening a file that the ledger names, wherever it has come to lie."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import pyarrow as pa
import sqlalchemy as sa

from trueup.errors import DamagedFileError, MissingFileError, StoreError
from trueup.store.files import parquet
from trueup.store.files.disk import UNSEALED, Disk, hash_in
from trueup.store.ledger.tables import files, tail

_TRIES = 5
P = ParamSpec("P")
R = TypeVar("R")


class MovedOnError(StoreError):
    """A file was joined, sealed or dropped after it was listed. A new listing is right again."""


def afresh(read: Callable[P, R]) -> Callable[P, R]:
    """Make a function that lists files and reads them start again if one has moved on."""

    @wraps(read)
    def patiently(*arguments: P.args, **options: P.kwargs) -> R:
        for _ in range(_TRIES):
            with suppress(MovedOnError):
                return read(*arguments, **options)
        return read(*arguments, **options)

    return patiently


class Shelf:
    """Finds a file in its folder, in a pack, or in the ledger's tail."""

    def __init__(
        self, disk: Disk, reading: Callable[[], AbstractContextManager[sa.Connection]]
    ) -> None:
        self._disk, self._reading = disk, reading
        self._pack = lru_cache(2)(self._read_pack)

    def where(self, folder: str, name: str) -> str:
        """A file's place, to tell a user."""
        return self._disk.where(folder, name)

    def open(self, folder: str, name: str) -> pa.NativeFile:
        """A committed file, which must have the hash whose start is in its name.

        Parquet's own checksums cover neither its footer nor a file put in another's place.
        """
        with self.as_it_lies(folder, name) as file:
            if name.endswith(UNSEALED):  # it has been checked already
                return pa.BufferReader(file.read_buffer())
            return pa.BufferReader(_matching(file, name, self.where(folder, name), hash_in(name)))

    def as_it_lies(self, folder: str, name: str) -> pa.NativeFile:
        """`open`, whatever its bytes. Only if it is not in its place is the ledger asked."""
        if name.endswith(UNSEALED):
            with self._reading() as db:
                query = sa.select(files.c.sha256, tail.c.content)
                query = query.where(tail.c.name == name, files.c.name == tail.c.name)
                commit = db.execute(query).first()
            if commit is None:
                raise MovedOnError(f"{name} was sealed while it was being read. Try again.")
            return pa.BufferReader(parquet.encode(unsealed_rows(name, *commit)))
        try:
            return self._disk.open(folder, name)
        except MissingFileError:
            with self._reading() as db:
                query = sa.select(files.c.pack, files.c.dropped_in).where(files.c.name == name)
                file = db.execute(query).first()
            where = self.where(folder, name)
            if file is None:
                raise MovedOnError(f"{where} was joined while being read. Try again.") from None
            if file.dropped_in:
                message = f"{where} is lost or has expired, as event {file.dropped_in} records."
                raise MovedOnError(message) from None
            if file.pack is None:
                raise
        try:
            member = self._pack(file.pack)[name]
        except (DamagedFileError, KeyError) as error:
            cause = getattr(error, "cause", f"lacks {name}")
            raise DamagedFileError(name, self.where("packs", file.pack), cause) from None
        return pa.BufferReader(member.as_buffer())

    def _read_pack(self, name: str) -> dict[str, pa.Scalar]:
        with parquet.opened(self._disk, "packs", name) as file:
            table = file.read(use_threads=False)
        return dict(zip(table["name"].to_pylist(), table["content"], strict=True))


def unsealed_rows(name: str, sha256: str, content: bytes) -> pa.Table:
    """The rows of a commit in the tail."""
    if hashlib.sha256(content).hexdigest() != sha256:
        raise DamagedFileError(name, f"The unsealed commit {name}", "does not match its hash")
    return pa.ipc.open_stream(content).read_all()


def verified(source: parquet.Source, folder: str, name: str, sha256: str) -> pa.Buffer:
    """A file's bytes, which must have this hash."""
    with source.open(folder, name) as file:
        return _matching(file, name, source.where(folder, name), sha256)


def _matching(file: pa.NativeFile, name: str, where: str, start: str) -> pa.Buffer:
    try:
        content = file.read_buffer()
    except OSError as error:
        raise DamagedFileError(name, where, f"cannot be read ({error})") from error
    if not hashlib.sha256(content).hexdigest().startswith(start):
        cause = "cannot be read, as it is not the file that the ledger recorded"
        raise DamagedFileError(name, where, cause)
    return content


@dataclass(frozen=True)
class InHand:
    """The bytes of one file, as a source."""

    content: pa.Buffer

    def open(self, folder: str, name: str) -> pa.NativeFile:
        return pa.BufferReader(self.content)

    def where(self, folder: str, name: str) -> str:
        return "it"
