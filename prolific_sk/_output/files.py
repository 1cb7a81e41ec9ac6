"""Writing outputs whole or not at all, and never over an input."""

import hashlib
import os
import signal
import threading
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._notes import tell

TABLE_RECORD = ".prolific-tables.sha256"
_STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def check_outputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise unless every path can be written without touching an input."""
    present = [path for path in inputs if path.exists()]
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file to write.")
        if path.exists() and any(path.samefile(given) for given in present):
            raise ValueError(
                f"{path} is an input and will not be overwritten. Choose another name."
            )
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"{path} cannot be written: {nearest} is not a writable folder.")


def check_report_name(path: Path) -> Path:
    if path.suffix.lower() not in (".html", ".docx"):
        raise ValueError(
            f"The report is a web page or a Word document, so {path.name} would mislead. Name it "
            f"{path.stem}.html or {path.stem}.docx. Either can then be printed as a PDF."
        )
    return path


def table_files(
    folder: Path,
    tables: Mapping[str, pd.DataFrame],
    inputs: Collection[Path],
    outdated: Collection[str] = (),
) -> dict[Path, bytes]:
    """What to write for these tables, if it would replace nothing but an earlier run's files.

    The folder's ``TABLE_RECORD`` has the checksum of each file as it was written. An earlier table
    with one of the ``outdated`` names is emptied, so that it cannot pass for a result of this run.
    """
    record = folder / TABLE_RECORD
    written = set(record.read_text("utf-8").splitlines()) if record.is_file() else set()

    def entry(path: Path, content: bytes) -> str:
        return f"{hashlib.sha256(content).hexdigest()}  {path.name}"

    files = {folder / f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    check_outputs(files, inputs)
    present = {path: entry(path, path.read_bytes()) for path in files if path.exists()}
    foreign = [
        path.name
        for path, found in present.items()
        if found not in written and found != entry(path, files[path])
    ]
    if foreign:
        raise ValueError(
            f"{folder} has {listing(foreign)}, which will not be replaced: there is no record that "
            "an earlier run wrote these contents. Choose another folder, or move them away."
        )
    kept = {path.resolve() for path in inputs}
    for path in (folder / f"{name}.csv" for name in sorted(outdated) if name not in tables):
        if (
            path.is_file()
            and path.resolve() not in kept
            and entry(path, path.read_bytes()) in written
        ):
            files[path] = csv_bytes(pd.DataFrame({"term": []}))
    others = [line for line in written if folder / line.partition("  ")[2] not in files]
    lines = sorted([*others, *(entry(path, content) for path, content in files.items())])
    return files | {record: "".join(f"{line}\n" for line in lines).encode()}


def write_whole(contents: Mapping[Path, bytes], inputs: Iterable[Path] = ()) -> None:
    """Write every file beside its place, and only then move them all in."""
    check_outputs(contents, inputs)
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in contents}
    with _uninterrupted():
        try:
            for path, content in contents.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                drafts[path].write_bytes(content)
            replaced = [
                str(path) for path in contents if path.exists() and path.name != TABLE_RECORD
            ]
            _move_in(drafts)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)
        if replaced:
            tell("output-replaced", f"Replaced the earlier {', '.join(replaced)}.")


def _move_in(drafts: Mapping[Path, Path]) -> None:
    """If one file cannot be replaced, as when a spreadsheet has it open, put the others back."""
    earlier = {path: path.read_bytes() for path in drafts if path.exists()}
    moved = []
    try:
        for path, draft in drafts.items():
            draft.replace(path)
            moved.append(path)
    except OSError:
        for path in moved:
            if path in earlier:
                path.write_bytes(earlier[path])
            else:
                path.unlink()
        raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a request to stop until the block is done. Only the main thread can."""
    received: list[int] = []
    stops = _STOPS if threading.current_thread() is threading.main_thread() else []
    handlers = {
        stop: signal.signal(stop, lambda number, _: received.append(number))
        for stop in stops
        if signal.getsignal(stop) is not None
    }
    try:
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        for number in received:
            signal.raise_signal(number)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """A table in which a spreadsheet finds no formula: risky text gets a leading apostrophe."""

    def as_text(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
            else cell
        )

    table = table.reset_index(drop=not any(table.index.names))
    words = {
        name: column.astype(object).map(as_text)
        for name, column in table.items()
        if column.dtype.kind not in "biuf"
    }
    text = table.assign(**words).rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    # Excel needs the byte-order mark to see UTF-8.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
