"""The files themselves: finding them, opening them as text, and telling whose each is."""

import bz2
import codecs
import gzip
import hashlib
import itertools
import lzma
import os
import re
import threading
import zipfile
import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias, TypeVar, cast

import pyarrow as pa

from prolific_sk._formatting import listing
from prolific_sk._io import read_options
from prolific_sk._io.read_options import HEADINGS, ReadOptions
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import label_kind

# Work on spare threads: the blocks of one large file, and the checksums of the files.

Block = TypeVar("Block")
Result = TypeVar("Result")

_MOST_THREADS = 4
_PIECE_BYTES = 2**22


def map_ahead(function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """``map``, with only a few blocks in memory. ``pyarrow.set_cpu_count`` limits the threads."""
    n_threads = min(pa.cpu_count(), _MOST_THREADS)
    if n_threads == 1:
        yield from map(function, blocks)
        return
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for block in blocks:
            waiting.append(pool.submit(function, block))
            if len(waiting) > n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class Checksums:
    """Use it in a ``with`` block: leaving the block stops the work that is left."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._stop = threading.Event()
        self._digests: dict[Path, Future[str]] = {}

    def __enter__(self) -> "Checksums":
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def start(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._digests and path.is_file():
                self._digests[path] = self._pool.submit(self._digest, path)

    def wait_for(self, paths: Iterable[Path]) -> dict[Path, str]:
        return {path: self._digests[path].result() for path in paths}

    def _digest(self, path: Path) -> str:
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while (piece := file.read(_PIECE_BYTES)) and not self._stop.is_set():
                digest.update(piece)
        return digest.hexdigest()


# Finding the data files: as given, in folders and in zip archives.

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


# A file as UTF-8 text, a block of whole lines at a time.

BLOCK_BYTES = 2**22

_LONGEST_LINE = 2**23
# A JSON file is often a single line.
_LONGEST_JSON = 2**26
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
        return b"".join(self.blocks(_LONGEST_JSON if self.opening[:1] in "[{" else _LONGEST_LINE))

    def blocks(self, longest: int = _LONGEST_LINE) -> Iterator[bytes]:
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
            if len(waiting) > longest:
                raise ValueError(
                    f"{name} has a line over the limit of {longest // 2**20} MiB. Check that "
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


# Whose file it is, when no column says so.

_ENDINGS = re.compile(f"({'|'.join(map(re.escape, SUFFIXES))})+$", re.I)
_DATE = re.compile(r"(?:19|20)\d\d([-_]?)[01]\d\1[0-3]\d(?:t\d{6}z(?:-\d+)*)?|(?:19|20)\d\d-[01]\d")
# Words that say what a file or folder holds, or when it was recorded, and not whose it is.
_OCCASION = re.compile(r"(day|week|month|period|visit|session|phase|batch|wave)\W?_?\d+|\d+sec")
_WORDS = re.compile(
    r"(takeout|fitbit|google|health|my|global|user|site|physical|exports?|data|files?|downloads?"
    r"|raw|csv|json|steps?|activity|counts?|calories|distance|altitude|heart|rate|glucose|minutes?"
    r"|hourly|narrow|wide|merged|recordings?|curves?|placebo|control|drug|active|baseline|washout"
    r"|first|second|third|before|after|pre|post|followup|treatment|exported|uploads?"
    r"|january|february|march|july|august|september|october|november|december)*"
)
_DOWNLOAD = re.compile(r"takeout-\d{8}T\d{6}Z")
_ACCOUNTS = "myfitbitdata"
_ASK = "Say which part of the path is the subject with --subject-pattern."

_PATTERN, _INSIDE, _NAME, _FOLDER = (
    "--subject-pattern",
    "the id in the file",
    "the file's name",
    "the folder",
)


def _is_generic(name: str) -> bool:
    if re.fullmatch(r"\d+(-\d+)?", name):  # 20010105 and 2001-01 may be ids
        return False
    rest = plain_name(_OCCASION.sub("", _DATE.sub("", name.casefold())))
    return len(rest) < 60 and _WORDS.fullmatch(rest) is not None


@dataclass(frozen=True)
class Owner:
    """A file that needs a subject, and the ``identity`` written in it, if any."""

    source: Source
    identity: str = ""

    @cached_property
    def stem(self) -> str:
        return _ENDINGS.sub("", self.source.name) or self.source.name

    @property
    def names(self) -> tuple[str, str]:
        return self.stem, re.split(r"[_ (]", self.stem)[0]

    @cached_property
    def folders(self) -> tuple[str, ...]:
        """From the top down, those that might be somebody's."""
        return tuple(name for name in self.source.place.parts[1:-1] if not _is_generic(name))

    @property
    def shown(self) -> str:
        folders = self.source.given_folders or self.source.place.parts[-2:-1]
        shortened = [*folders[:2], "..."] if len(folders) > 2 else folders
        return "/".join([*shortened, self.source.name])


def name_subjects(
    owners: Sequence[Owner], planned: Iterable[str], pattern: str | None
) -> list[str]:
    """Each file's subject, with a note on the rule that gave it.

    The pattern comes first; then an id of the schedule that the identity, name or a folder spells;
    then the identity; then the name, or the folder if that is what tells the files apart.
    """
    spelled = {subject.casefold(): subject for subject in planned}
    named: dict[Owner, tuple[str, str]] = {}
    for owner in owners:
        if pattern:
            subject = _by_pattern(owner, pattern)
            named[owner] = spelled.get(subject.casefold(), subject), _PATTERN
        elif known := _in_schedule(owner, spelled):
            named[owner] = known
        elif owner.identity:
            named[owner] = owner.identity, _INSIDE
    named |= _by_path([owner for owner in owners if owner not in named])
    by_rule = defaultdict(list)
    for owner, (subject, rule) in named.items():
        by_rule[rule].append((subject, owner.shown))
    for rule, pairs in by_rule.items():
        examples = [f"{subject!r} for {shown}" for subject, shown in dict(pairs[::-1]).items()][
            ::-1
        ]
        more = f", and {len(examples) - 3:,} more" if len(examples) > 3 else ""
        tell(
            "subjects-from-files",
            f"Subjects were taken from {rule}: {', '.join(examples[:3])}{more}.",
        )
    return [named[owner][0] for owner in owners]


def _by_pattern(owner: Owner, pattern: str) -> str:
    """The pattern's first group, or all that it matches: in the name, or else in the path."""
    source = owner.source
    paths = [source.name, "/".join([*source.given_folders, source.name]), source.place.as_posix()]
    match = next(filter(None, (re.search(pattern, path) for path in paths)), None)
    subject = match and match[1 if match.re.groups else 0]
    if not subject:
        raise ValueError(f"--subject-pattern {pattern} does not match {owner.shown}. Correct it.")
    return subject


def _in_schedule(owner: Owner, spelled: dict[str, str]) -> tuple[str, str] | None:
    def known(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(spelled[n.casefold()] for n in names if n.casefold() in spelled))

    nearby = [*owner.source.given_folders, *owner.source.place.parts[-3:-1], *owner.folders[-2:]]
    in_file = known([owner.identity, *owner.names])
    subjects = in_file or known(nearby)
    if len(subjects) > 1:
        raise ValueError(
            f"{owner.shown} could belong to subjects {listing(subjects)}, going by the id in it, "
            f"its name and its folder. Rename the file or folder, or correct the id. {_ASK}"
        )
    rule = _INSIDE if known([owner.identity]) else _NAME if in_file else _FOLDER
    return (subjects[0], rule) if subjects else None


def _by_path(owners: Sequence[Owner]) -> dict[Owner, tuple[str, str]]:
    """By name, unless the names do not tell people apart and the folders do."""
    places = defaultdict(set)
    for owner in owners:
        places[owner.stem].add(owner.folders)
    several_folders = len({owner.folders for owner in owners}) > 1
    by_folder = []
    for owner in owners:
        if _is_generic(owner.stem):
            if several_folders or _DATE.search(owner.stem.casefold()):
                by_folder.append(owner)
        elif len(places[owner.stem]) > 1 and len(places) == 1:
            by_folder.append(owner)
        elif len(places[owner.stem]) > 1:
            folders = sorted("/".join(path[-1:]) for path in places[owner.stem])
            raise ValueError(
                f"The folders {listing(folders)} each have a file {owner.source.name}, so either "
                f"the folder or the file may name the subject. {_ASK}"
            )
    by_name = {owner: (owner.stem, _NAME) for owner in owners}
    return by_name | {o: (name, _FOLDER) for o, name in zip(by_folder, _telling_folders(by_folder))}


def _telling_folders(owners: Sequence[Owner]) -> list[str]:
    """For each file, the topmost of its folders that tells all the different paths apart."""
    paths = {owner.folders for owner in owners}
    downloads = {stamp for o in owners for stamp in _DOWNLOAD.findall(str(o.source.place))}
    if len(paths) == 1 and len(downloads) > 1:
        raise ValueError(
            f"The downloads of {listing(sorted(downloads))} may be of different people. Put each "
            "in a folder that is named for its subject, and give a schedule or --subject-pattern."
        )
    if len(paths) <= 1:
        return [_only_folder(owner) for owner in owners]
    shortest = min(map(len, paths))
    for depth in [*range(shortest), -1] if shortest else []:
        if len({path[depth] for path in paths}) == len(paths):
            return [owner.folders[depth] for owner in owners]
    examples = {owner.folders: owner.shown for owner in owners}.values()
    raise ValueError(f"No one folder tells the subjects of {listing(examples, 4)} apart. {_ASK}")


def _only_folder(owner: Owner) -> str:
    """The nearest folder. For a Fitbit account, the folder in which the download was saved."""
    given = [plain_name(name) for name in owner.source.given_folders]
    above = owner.source.given_folders[: given.index(_ACCOUNTS)] if _ACCOUNTS in given else ()
    folders = [name for name in above if not _is_generic(name)] or owner.folders
    return folders[-1] if folders else owner.stem
