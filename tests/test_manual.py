"""Every block of code in the manual is run, and what it is said to print is checked."""

import re

import matplotlib.pyplot as plt
import pytest

from prolific_sk._cli import main
from tests.manual import DOCS, PAGES, ROOT, assert_quoted, blocks, first_python, run_block

# These pages tell the reader to use the simulated files that another page writes.
USES_FILES_OF = {"command.md": "concentrations.md", "files.md": "steps.md"}


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    return "".join(text for language, text in blocks(page) if language != "text")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=page_id)
def test_every_block_runs(page, request, tmp_path, monkeypatch, capsys):
    if re.search(r"PROLIFIC_DATA|fetch_trial\(|--trial ", code_of(page)):
        request.getfixturevalue("public_data")
        request.getfixturevalue("trial_cache")
    monkeypatch.chdir(tmp_path)
    if page.name in USES_FILES_OF:
        run_block("python", first_python(DOCS / USES_FILES_OF[page.name]), {})
    names, printed = {}, ""
    for language, text in blocks(page):
        if language == "text":
            assert_quoted(text, printed)
        else:
            capsys.readouterr()
            run_block(language, text, names)
            printed = capsys.readouterr().out
            plt.close("all")


def test_only_validation_needs_the_folder_of_data():
    needing = [page for page in PAGES if "PROLIFIC_DATA" in code_of(page)]
    assert needing and all(page.parent.name == "validation" for page in needing)


def test_the_options_in_the_text_exist(capsys):
    for command in ("test", "check", "power", "demo"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    option = re.compile(r"(?<![\w-])--[a-z][a-z-]+")
    of_studies = {"--quick", "--write", "--scheduler", "--runs"}
    known = {*option.findall(capsys.readouterr().out), "--version", *of_studies}
    for page in PAGES:
        assert set(option.findall(page.read_text(encoding="utf-8"))) <= known, page


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere_and_no_table_is_empty(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"<!-- .+ -->\n<!-- end -->", text)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
