"""Which encoding a text file is in."""

import codecs
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import pyarrow as pa

from trueup.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CHUNK = 1 << 20
#: Western text has accents here and there, not whole words of them, nor signs within words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[¡-ÿ]{5}|[a-z][¹³¥£¿¯¾¼][a-z]|[\ufffd\x00]|[ƒ„†‡ˆ‹][^\x00-\x7f]"
)
_UNDECODED = re.compile("[\ud800-\udfff]")


def _keep_bytes(error: UnicodeError) -> tuple[str, int]:
    """Like surrogateescape, which fails on the low bytes of damaged UTF-16."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "".join(chr(0xDC00 + b) for b in error.object[error.start : error.end]), error.end


codecs.register_error("trueup.keep", _keep_bytes)


@dataclass(frozen=True)
class Text:
    """The bytes from `start` to `end` of a file, as text."""

    path: Path
    encoding: str
    start: int
    end: int
    notices: tuple[str, ...] = ()

    def open(self) -> TextIO:
        """The text with its own line endings; `is_decoded` finds bytes that did not decode."""
        file = pa.OSFile(os.fsencode(self.path))
        raw = io.BufferedReader(file.get_stream(self.start, max(self.end - self.start, 0)), 1 << 16)
        return io.TextIOWrapper(raw, self.encoding, "trueup.keep", newline="")

    @property
    def fault(self) -> str:
        """The cause given for a line that did not decode."""
        return f"the line is not in {self.encoding.upper()} (see --encoding)"


def is_decoded(text: str) -> bool:
    """Whether all the bytes behind the text were valid."""
    return text.isascii() or _UNDECODED.search(text) is None


def shown(text: str) -> str:
    """The text with undecoded bytes as escapes, fit to be stored."""
    return _UNDECODED.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def _marked(head: bytes) -> tuple[str | None, int]:
    """The encoding that a byte-order mark or UTF-16's zeros show, and the mark's length."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, len(mark)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.02 * len(head):
        return ("utf-16-be" if even > odd else "utf-16-le"), 0
    return None, 0


def glimpse(head: bytes) -> str:
    """A file's first bytes as text, well enough to tell its format."""
    name, start = _marked(head)
    return head[start:].decode(name or "utf-8", "replace")


def find_text(path: Path, given: str | None) -> Text:
    """The file as text, in the encoding that its byte-order mark shows, or else in the one given.

    With neither, it is UTF-8 if it decodes as that. If not, a guess is made, with a notice.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        name, start = _marked(file.read(4096))
        if given is not None:
            given = _known(given, path)
        if name is not None and (start or given in (None, "utf-16")):
            return Text(path, name, start, size)
        if given is not None:
            return Text(path, given + "-le" * (given in ("utf-16", "utf-32")), 0, size)
        file.seek(0)
        while (chunk := file.read(_CHUNK)) and chunk.isascii():
            pass
        chunk += file.readline(_CHUNK)
    lines = [line for line in chunk.splitlines() if not line.isascii()][:1000]
    bad = [line for line in lines if not is_decoded(line.decode("utf-8", "trueup.keep"))]
    if 2 * len(bad) <= len(lines):  # Legacy text is hardly ever valid UTF-8 by chance.
        return Text(path, "utf-8", 0, size)
    name = _legacy(b"\n".join(bad), path)
    notice = (
        f"{path.name} is not in UTF-8, and was read as {name}: "
        f"{bad[0].decode(name, 'replace')[:80]!r}. If that looks wrong, give --encoding."
    )
    return Text(path, name, 0, size, (notice,))


def _known(name: str, path: Path) -> str:
    try:
        b"a,b\n".decode(name, "trueup.keep")
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: --encoding {name!r} is not a text encoding. Give one such as utf-8 or cp1250."
        ) from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _legacy(sample: bytes, path: Path) -> str:
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    usual = ["cp1250", "cp1251", "cp1252", "cp1253", "cp850", "cp932", "gb18030", "cp949", "big5"]
    if (best := from_bytes(sample, cp_isolation=usual).best()) is None:
        raise InputError(
            f"{path} is not in UTF-8, and its encoding cannot be told. Name it with --encoding "
            "(such as cp1252), or save the file as UTF-8."
        )
    return best.encoding
