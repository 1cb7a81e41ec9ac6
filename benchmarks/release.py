"""Running a program on a release from the clone's history, and on today's source."""

import compileall
import io
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.study import ROOT

COMMITS = {"0.2.0": "69fe27b"}
_OPENING = """
import json, os, pickle, sys, time
import prolific_sk as sk

assert os.path.samefile(os.path.dirname(sk.__file__), "prolific_sk")
task = pickle.load(sys.stdin.buffer)
"""


@contextmanager
def released_source(version: str) -> Iterator[Path]:
    commit = COMMITS[version]
    command = ["git", "archive", "--format=zip", commit, "prolific_sk"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"Skipped: this needs a git clone that has commit {commit}.")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        # Both sides get the same C kernels.
        for kernels in (ROOT / "prolific_sk").glob("_kernels*"):
            shutil.copy(kernels, Path(folder, "prolific_sk"))
        compileall.compile_dir(folder, quiet=1)  # as today's source is
        yield Path(folder)


def run_on(source: Path, program: str, *task: object) -> Any:
    """The JSON that ``program`` prints, in a process of its own that has ``sk`` and ``task``."""
    command = [sys.executable, "-W", "ignore::UserWarning", "-c", _OPENING + program]
    return json.loads(subprocess.check_output(command, cwd=source, input=pickle.dumps(task)))
