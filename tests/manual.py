"""The manual's pages, their blocks of code, and how each kind of block is run."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest.mock import patch

from prolific_sk._cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("validation/*.md"))]
PAGES.remove(DOCS / "changelog.md")  # it names options that no longer exist
# test_documentation.py installs the package and runs the demo; CI runs the rest.
_RUN_ELSEWHERE = ["make demo", "make test", "make docs", "pip install ."]
_QUICK_POWER = ["--trials", "2", "--jobs", "1"]


def blocks(page):
    """Each block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def first_python(page):
    return next(text for language, text in blocks(page) if language == "python")


def run_block(language, text, names):
    """In the current folder. A page's Python blocks share their ``names``."""
    if language == "python":
        exec(text, names)
    elif language == "toml":
        Path("plan.toml").write_text(text, encoding="utf-8")
    else:
        assert language == "sh", f"nothing runs {language!r} blocks"
        for line in text.replace("\\\n", " ").splitlines():
            _run_command([os.path.expandvars(word) for word in shlex.split(line, comments=True)])


def _run_command(words):
    if words[0] == "prolific":
        assert main(words[1:] + (_QUICK_POWER if words[1] == "power" else [])) == 0
    elif words[0] == "python":
        with patch.object(sys, "argv", words[1:]):
            runpy.run_path(str(ROOT / words[1]))
    else:
        assert " ".join(words) in _RUN_ELSEWHERE


def assert_quoted(quotation, printed):
    """Every quoted line was printed, in that order. Spaces and line breaks may differ."""
    rest = " ".join(printed.split())
    for line in filter(str.strip, quotation.splitlines()):
        _, found, rest = rest.partition(" ".join(line.split()))
        assert found, f"The manual quotes\n{line}\nbut the output is\n{printed}"
