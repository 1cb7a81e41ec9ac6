"""A failed build of the C kernels is not silent."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from prolific_sk import __version__, kernels
from prolific_sk.cli import main

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("compiled", "words"), [(object(), "built"), (None, "not built")])
def test_the_version_says_whether_the_kernels_are_there(compiled, words, monkeypatch, capsys):
    monkeypatch.setattr(kernels, "compiled", compiled)
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith(f"prolific_sk {__version__}, C kernels: {words}")


def test_the_status_does_not_wait_for_numpy():
    code = (
        "import sys; from prolific_sk.cli.arguments import build_parsers; build_parsers(); "
        "sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="CC does not choose the compiler there")
def test_a_build_without_a_compiler_succeeds_and_says_what_is_missing(tmp_path):
    (tmp_path / "prolific_sk").mkdir()
    for name in ("setup.py", "prolific_sk/_kernels.c"):
        shutil.copy(ROOT / name, tmp_path / name)
    build = subprocess.run(
        [sys.executable, "setup.py", "build_ext"],
        cwd=tmp_path,
        env=os.environ | {"CC": str(tmp_path / "no-compiler")},
        capture_output=True,
        text=True,
    )
    assert build.returncode == 0
    assert "the C kernels of prolific_sk were not built" in build.stderr
