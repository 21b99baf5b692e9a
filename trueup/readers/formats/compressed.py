"""gzip around any other format."""

import gzip
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from trueup.errors import InputError
from trueup.readers import limits
from trueup.readers.layout import Opened

_MAGIC = b"\x1f\x8b"


def recognises(path: Path, head: bytes) -> bool:
    """By gzip's first two bytes."""
    return head.startswith(_MAGIC)


def open_gzip(path: Path, open_content: Callable[[Path], Opened]) -> Opened:
    """Unpack to a temporary file, which lasts as long as the result's `blocks`.

    Parquet and Excel need to seek, and the checksum is known good before any row is used.
    """
    content = _Unpacked(path)
    try:
        _unpack(path, content.inner)
        with _naming(path, content.inner):
            opened = open_content(content.inner)
    except BaseException:
        content.remove()
        raise

    def blocks() -> Iterator[pa.Table]:
        with _naming(path, content.inner):
            yield from opened.blocks()

    return replace(opened, blocks=blocks, details={**opened.details, "compression": "gzip"})


class _Unpacked:
    """A temporary place for the content, removed once nothing refers to it."""

    def __init__(self, path: Path) -> None:
        folder = Path(tempfile.mkdtemp(prefix="trueup-"))
        self.inner = folder / (path.stem if path.suffix.lower() == ".gz" else path.name)
        self.remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)


@contextmanager
def _naming(path: Path, inner: Path) -> Iterator[None]:
    """Errors name the user's file, not the temporary one."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(str(inner), str(path))) from None


def _unpack(path: Path, target: Path) -> None:
    allowed = max(limits.EXPANSION_FREE_BYTES, limits.MAX_EXPANSION * path.stat().st_size)
    allowed = min(allowed, limits.MAX_DECOMPRESSED_BYTES)
    try:
        with gzip.open(path) as packed, target.open("wb") as file:
            while chunk := packed.read(1 << 20):
                if not file.tell() and chunk.startswith(_MAGIC):
                    raise InputError(f"{path} is compressed twice. Unpack it once first.")
                if file.tell() + len(chunk) > allowed:
                    raise InputError(
                        f"{path} unpacks to more than the limit of {allowed:,} bytes for a file "
                        "of its size. If it is really a table, unpack it first."
                    )
                file.write(chunk)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is not a whole gzip file ({error}). Get it again from its source."
        ) from None
