"""Finding the data files: as given, in folders and in zip archives."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias, cast

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import label_kind
from prolific_sk.formatting import listing
from prolific_sk.io import read_options
from prolific_sk.io.read_options import HEADINGS, ReadOptions

PathLike: TypeAlias = str | os.PathLike[str]
Unpacker: TypeAlias = Callable[[IO[bytes]], gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile]

PACKED = (".gz", ".bz2", ".xz")
SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".json", ".awd", ".agd", ".xlsx", ".xlsm", ".xls", ".parquet",
    ".xpt", ".sas7bdat", ".dta", ".sav", ".zsav", ".rda", ".rdata", ".rds", ".zip", *PACKED,
)  # fmt: skip
_PACKINGS: list[tuple[tuple[bytes, ...], str, Unpacker]] = [
    ((b"\x1f\x8b",), "gzip", lambda stream: gzip.GzipFile(fileobj=stream)),
    (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), "bzip2", bz2.BZ2File),
    ((b"\xfd7zXZ\0",), "xz", lzma.LZMAFile),
]
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_GZIP_RATIO = 1_100  # no gzip file unpacks to more than about 1,032 times its size
_HEAD = 4_096
# A folder holds results if it has one of these tables, with this column.
_MARKERS = {"directions.csv": "pvalue", "contrasts.csv": "pvalue", "power.csv": "nsubjects"}
# These have a row for each subject, and might pass for data.
_BY_SUBJECT = ("influence.csv",)


class NoDataError(ValueError):
    """A file holds something other than the trial's data. One found in a folder is skipped."""


@dataclass(frozen=True)
class Source:
    """A file, or a ``member`` of the zip ``archive`` at ``path``.

    ``root`` is the path that the user gave: this one, or a folder that it was found in.
    """

    path: Path
    root: Path
    member: str | None = None
    archive: zipfile.ZipFile | None = field(default=None, compare=False)

    @cached_property
    def place(self) -> Path:
        """Where the file is, or would be with its archive unpacked into a folder of that name."""
        path = Path(os.path.abspath(self.path))
        return path if self.member is None else path.with_suffix("") / self.member.lstrip("/")

    @property
    def name(self) -> str:
        return self.place.name

    @property
    def was_found(self) -> bool:
        """Whether it was merely in a folder or an archive, and not named by the user."""
        return self.member is not None or self.path != self.root

    @cached_property
    def given_folders(self) -> tuple[str, ...]:
        """The folders from the one that the user gave down to the file."""
        return self.place.parts[len(Path(os.path.abspath(self.root)).parts) - 1 : -1]

    @cached_property
    def head(self) -> bytes:
        """The first bytes, unpacked."""
        with self.open() as stream:
            return stream.read(_HEAD)

    @cached_property
    def size_bound(self) -> int:
        """An upper bound on the unpacked size. A file over the limit is refused unread."""
        size = self._stored_size()
        read_options.check_bytes(size, self.name)
        with self._open_stored() as stream:
            packing = _packing(stream.read(16))
        if packing is None:
            return size
        if packing[0] == "gzip" and size * _GZIP_RATIO <= read_options.MAX_BYTES:
            return size * _GZIP_RATIO
        size = 0
        with self.open() as stream:
            while piece := stream.read(2**22):
                size += len(piece)
                read_options.check_bytes(size, self.name)
        return size

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, unpacked if it is compressed, whatever its name."""
        with self._open_stored() as stream:
            packing = _packing(stream.read(16))
            stream.seek(0)
            if packing is None:
                yield stream
                return
            with _damage_named(self.name, packing[0]), packing[1](stream) as unpacked:
                yield cast(IO[bytes], unpacked)

    def _stored_size(self) -> int:
        if self.archive is not None:
            return self.archive.getinfo(str(self.member)).file_size
        if not self.path.is_file():
            raise ValueError(f"{self.path}: there is no such file.")
        return self.path.stat().st_size

    @contextmanager
    def _open_stored(self) -> Iterator[IO[bytes]]:
        if self.archive is None:
            with self.path.open("rb") as stream:
                yield stream
        else:
            with (
                _damage_named(self.path.name, "zip"),
                self.archive.open(str(self.member)) as member,
            ):
                yield member


def _packing(head: bytes) -> tuple[str, Unpacker] | None:
    return next(((n, unpack) for marks, n, unpack in _PACKINGS if head.startswith(marks)), None)


@contextmanager
def _damage_named(name: str, packing: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{name} is a damaged {packing} file ({error}). Copy it again.") from None


def list_files(files: PathLike | Sequence[PathLike], design: Path | None = None) -> list[Path]:
    """The files given, and those in the folders given that may hold data, each once."""
    return [source.path for source in _on_disk(files, design, ReadOptions())[0]]


def find_sources(
    files: PathLike | Sequence[PathLike],
    design: Path | None,
    chosen: ReadOptions,
    archives: ExitStack,
) -> tuple[list[Source], list[str]]:
    """The files that may hold data, and the names of the others. ``archives`` closes the zips."""
    on_disk, skipped = _on_disk(files, design, chosen)
    sources = []
    for source in on_disk:
        if source.path.suffix.lower() != ".zip" or not source.path.is_file():
            sources.append(source)
            continue
        with _damage_named(source.name, "zip"):
            archive = archives.enter_context(zipfile.ZipFile(source.path))
        names = [name for name in sorted(archive.namelist()) if not name.endswith("/")]
        if len(set(names)) < len(names):
            raise ValueError(f"{source.name} holds several files of one name. Pack it again.")
        for name in names:
            inner = PurePosixPath(name)
            if inner.suffix.lower() == ".zip" and not _is_hidden(inner.parts):
                raise ValueError(f"{source.name} holds the archive {name}. Unpack the outer one.")
            if inner.suffix.lower() in SUFFIXES and not _is_hidden(inner.parts):
                sources.append(Source(source.path, source.root, name, archive))
            elif not _is_hidden(inner.parts):
                skipped.append(inner.name)
    return sources, skipped


def _on_disk(
    files: PathLike | Sequence[PathLike], design: Path | None, chosen: ReadOptions
) -> tuple[list[Source], list[str]]:
    sources: dict[Path, Source] = {}
    skipped: list[str] = []
    given = [Path(path) for path in ([files] if isinstance(files, str | os.PathLike) else files)]
    for root in given:
        paths = [root]
        if root.is_dir():
            paths = [
                p for p in sorted(root.rglob("*")) if not _is_hidden(p.relative_to(root).parts)
            ]
            paths = [path for path in paths if path.is_file()]
            others = _result_tables(paths, chosen) | {
                p for p in paths if p.suffix.lower() not in SUFFIXES
            }
            skipped += [path.name for path in paths if path in others]
            paths = [path for path in paths if path not in others]
        sources |= {path.resolve(): Source(path, root) for path in paths}
    if design is not None and len(sources) > 1:
        sources.pop(design.resolve(), None)
    if not sources:
        raise ValueError(f"There is no data file in {listing(map(str, given))}.")
    return list(sources.values()), skipped


def _is_hidden(parts: Sequence[str]) -> bool:
    return any(
        part.startswith((".", "~$", "__MACOSX")) and part not in (".", "..") for part in parts
    )


def _result_tables(paths: Sequence[Path], options: ReadOptions) -> set[Path]:
    """The tables that an earlier run wrote into a folder of data, known by their headings."""
    folders = {
        path.parent
        for path in paths
        if path.name in _MARKERS
        and any(_MARKERS[path.name] in plain_name(heading) for heading in _headings(path))
    }
    return {
        path
        for path in paths
        if path.parent in folders
        and path.suffix == ".csv"
        and (path.name in _BY_SUBJECT or _is_result(_headings(path), options))
    }


def _headings(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(2**16).rstrip().split(",")


def _is_result(headings: list[str], options: ReadOptions) -> bool:
    names = set(map(plain_name, headings))

    def has(role: str) -> bool:
        return bool(names & {*HEADINGS[role], plain_name(options.columns.get(role, role))})

    n_points = sum(label_kind(heading) is not None for heading in headings)
    timed = has("timestamp") or (has("date") and has("position"))
    wide = n_points >= 2 and any(map(has, ("period", "treatment", "day", "date")))
    long = has("position") and (has("value") or bool(options.channel))
    curves = has("subject") and (wide or long)
    ours = re.fullmatch("[a-z_]+", headings[0]) is not None
    return ours and not (timed or curves or n_points >= 8)
