"""Where the whole lines of a text file end, while someone may still be writing it."""

import codecs
import re
from dataclasses import dataclass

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
class Lines:
    """A file's way of ending lines. `codec` serves only to find them; the readers decode."""

    codec: str
    end: str

    @classmethod
    def of(cls, head: bytes) -> "Lines":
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
