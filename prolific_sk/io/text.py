"""From a file's bytes to text and rows: compression, encoding and the delimiter."""

import codecs
import csv
import gzip
import io
import itertools
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from prolific_sk.exceptions import tell
from prolific_sk.io import options

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_SAMPLE_LINES = 200
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its name."""
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file.")
    check_bytes(path.stat().st_size, path.name)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        unpacked = io.BytesIO()
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
                while piece := stream.read(2**24):
                    check_bytes(unpacked.tell() + len(piece), path.name)
                    unpacked.write(piece)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(
                f"{path.name} is a damaged gzip file ({error}). Copy it again."
            ) from None
        content = unpacked.getvalue()
    if not content.strip():
        raise ValueError(f"{path.name} is empty.")
    return content


def check_bytes(size: int, name: str) -> None:
    if size > options.MAX_BYTES:
        raise ValueError(
            f"{name} is over the limit of {options.MAX_BYTES / 2**30:g} GiB, unpacked. Split it, "
            "or save it as Parquet."
        )


def as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Recode by the byte-order mark or ``encoding``; else it is UTF-8, or else Windows-1252."""
    chosen = next((marked for mark, marked in _MARKS if content.startswith(mark)), encoding)
    head = content[:400]
    if chosen is None and head.count(0) > len(head) / 4:
        chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if chosen is not None or not content.isascii():
        try:
            content = content.decode(chosen or "utf-8").lstrip("\ufeff").encode()
        except LookupError:
            raise ValueError(f"There is no encoding called {encoding!r}.") from None
        except UnicodeError as error:
            if chosen not in (None, "utf-8-sig"):
                raise ValueError(f"{name} is not in {chosen} ({error}). Set --encoding.") from None
            # Byte by byte, so that one pasted letter does not garble the rest of a UTF-8 file.
            escaped = content.decode("utf-8-sig", errors="surrogateescape")
            content = escaped.translate(_WINDOWS_1252).encode()
            if b"\0" not in content:
                tell(
                    f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, set "
                    "--encoding."
                )
    if b"\0" in content:
        raise ValueError(f"{name} is not a text file. Save it as CSV, Excel (.xlsx) or Parquet.")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def find_delimiter(content: bytes) -> str:
    """A tab, semicolon or bar that splits most lines alike; else the comma.

    Commas come last because decimal commas also split lines alike.
    """
    lines = [
        line.decode()
        for line in itertools.islice(io.BytesIO(content), _SAMPLE_LINES)
        if line.strip()
    ]
    if (
        lines
        and lines[0].strip().strip('"').lower().startswith("sep=")
        and len(lines[0].strip('"\n')) == 5
    ):
        return lines[0].strip('"\n')[4]
    for delimiter in "\t;|":
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter))
        if widths.total() - widths[1] > 0.6 * widths.total():
            return delimiter
    return ","


def read_rows(content: bytes, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line on which it starts."""
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: {error}. Look for an unclosed quotation mark."
        ) from None
