"""A file as UTF-8 text, a block of whole lines at a time."""

import codecs
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from prolific_sk.io.sources import NoDataError, Source
from prolific_sk.notes import tell

BLOCK_BYTES = 2**22

_LONGEST_LINE = 2**26
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


@dataclass(frozen=True)
class Text:
    """The encoding is the one that the file marks, or ``encoding``, or UTF-8, or Windows-1252."""

    source: Source
    encoding: str | None

    @cached_property
    def opening(self) -> str:
        """The first lines, to tell whose file it is."""
        head, encoding = self.source.head, self._encoding
        text = head.decode(encoding, "ignore") if encoding else _from_utf8_or_windows(head)
        return text.replace("\r", "\n").lstrip("\ufeff").strip()

    def read(self) -> bytes:
        return b"".join(self.blocks())

    def blocks(self) -> Iterator[bytes]:
        """Every line ends in a line feed alone."""
        name, waiting = self.source.name, b""
        for piece in self._pieces():
            if b"\0" in piece:
                raise NoDataError(
                    f"{name} is not a text file. Save it as CSV, Excel (.xlsx) or Parquet."
                )
            # A carriage return at the very end may be half of a line ending.
            end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if end and len(waiting) + len(piece) >= BLOCK_BYTES:
                yield self._tidy(b"".join([waiting, memoryview(piece)[:end]]))
                waiting = piece[end:]
            else:
                waiting += piece
            if len(waiting) > _LONGEST_LINE:
                raise ValueError(
                    f"{name} has a line over the limit of {_LONGEST_LINE // 2**20} MiB. Check that "
                    "it is a table."
                )
        if last := self._tidy(waiting).rstrip(b"\x1a"):
            yield last if last.endswith(b"\n") else last + b"\n"

    @cached_property
    def _encoding(self) -> str | None:
        """None for UTF-8, in which stray bytes are forgiven."""
        head = self.source.head[:400]
        chosen = next((marked for mark, marked in _MARKS if head.startswith(mark)), self.encoding)
        if chosen is None and head.count(0) > len(head) / 4:
            chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        try:
            b"a".decode(chosen or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f"There is no encoding called {chosen!r}.") from None
        return None if chosen == "utf-8-sig" else chosen

    def _pieces(self) -> Iterator[bytes]:
        with self.source.open() as stream:
            pieces: Iterable[bytes] = iter(lambda: stream.read(BLOCK_BYTES), b"")
            if self._encoding is not None:
                pieces = (text.encode() for text in codecs.iterdecode(pieces, self._encoding))
            try:
                yield from pieces
            except UnicodeError as error:
                raise ValueError(
                    f"{self.source.name} is not in {self._encoding} ({error}). Set --encoding."
                ) from None

    def _tidy(self, block: bytes) -> bytes:
        if not block.isascii():
            # Files that were pasted together have a byte-order mark where each began.
            block = block.replace(codecs.BOM_UTF8, b"")
            try:
                block.decode()
            except UnicodeError:
                block = _from_utf8_or_windows(block).encode()
                tell(
                    "encoding-assumed",
                    f"{self.source.name} is not UTF-8 and was read as Windows-1252. If names look "
                    "wrong, set --encoding.",
                )
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _from_utf8_or_windows(content: bytes) -> str:
    """Byte by byte, so that one pasted letter does not garble the rest of a UTF-8 file."""
    text = content.decode("utf-8", "surrogateescape")
    for byte in range(128, 256):
        text = text.replace(chr(0xDC00 + byte), bytes([byte]).decode("cp1252", "replace"))
    return text


def in_blocks(content: bytes, start: int = 0, end: int | None = None) -> Iterator[bytes]:
    """A stretch of whole lines that is already in memory."""
    end = len(content) if end is None else end
    while start < end:
        stop = content.find(b"\n", start + BLOCK_BYTES, end) + 1 or end
        yield content[start:stop]
        start = stop


def after_lines(blocks: Iterable[bytes], count: int) -> Iterator[bytes]:
    """The blocks without their first lines."""
    blocks = iter(blocks)
    for block in blocks:
        *lines, rest = block.split(b"\n", count)
        count -= len(lines)
        if count == 0:
            return itertools.chain([rest] if rest else [], blocks)
    return blocks
