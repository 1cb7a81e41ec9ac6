"""Sphinx settings. The pages stay plain Markdown, so whatever only Sphinx needs is added here."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import prolific_sk
from prolific_sk._cli.options import OPTIONS
from prolific_sk._cli.parser import build_parsers

DOCS = Path(__file__).parent
PUBLIC = {name: getattr(prolific_sk, name) for name in prolific_sk.__all__ if name[0] != "_"}

# The search scores every page with these words in a heading alike, so say which page comes first.
SEARCH_TERMS = {
    "estimators": ["permutation test", "grid search"],
    "results": ["confidence interval", "p-value"],
    "planning": ["sample size", "power"],
}

project = "prolific_sk"
release = prolific_sk.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["**/.ipynb_checkpoints", ".ipynb_checkpoints"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
highlight_language = "none"
smartquotes = False  # it would turn --flag into a dash

myst_heading_anchors = 4
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 600

autodoc_typehints = "none"
autosummary_generate = numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def written_methods(kind: type) -> list[str]:
    """The public methods that the package wrote, not those that it inherits from elsewhere."""
    return [
        name
        for name, member in inspect.getmembers(kind, inspect.isroutine)
        if name[0] != "_"
        and callable(member)
        and (getattr(member, "__module__", None) or "").startswith(project)
    ]


def write_reference(app) -> None:
    """A page for each public name, and one that lists them."""
    folder = DOCS / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, item in PUBLIC.items():
        lines = [name, "=" * len(name), "", f".. currentmodule:: {project}", ""]
        lines += [f".. auto{'class' if inspect.isclass(item) else 'function'}:: {name}", ""]
        if inspect.isclass(item):
            methods = sorted(written_methods(item), key=lambda method: method != "fit")
            lines += [f"   .. automethod:: {method}" for method in methods]
        (folder / f"{name}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")
    names = "".join(f"   {name}\n" for name in sorted(PUBLIC, key=str.casefold))
    (folder / "index.rst").write_text(
        f"Classes and functions\n=====================\n\n.. currentmodule:: {project}\n\n"
        f".. autosummary::\n   :nosignatures:\n\n{names}\n.. toctree::\n   :hidden:\n\n{names}",
        encoding="utf-8",
    )


def write_options(app) -> None:
    """The command's options, from their one declaration."""
    parsers, lines = build_parsers()[1], ["# Options of the command"]
    for title, options in OPTIONS.items():
        lines += [
            f"\n## {title.capitalize()}\n",
            "| option | meaning | commands |",
            "|---|---|---|",
        ]
        for option in options:
            action = parsers[option.commands[0]].options[option.name]
            values = "|".join(action.choices) if action.choices else action.metavar or ""
            typed = " ".join([option.flags[0], *([values] if isinstance(values, str) else values)])
            cells = [f"`{typed.strip()}`", action.help % vars(action), ", ".join(option.commands)]
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    (DOCS / "reference" / "options.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


def escape_shapes(app, what, name, item, options, lines: list[str]) -> None:
    """In "of shape (n_components_,)", reStructuredText would take the name for a link."""
    for place, line in enumerate(lines):
        if "of shape" in line and "``" not in line:
            lines[place] = re.sub(r"(?<=\w)_(?=[,) ])", r"\\_", line)


def linked_pages(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)", text)))


def add_contents(app, page: str, source: list[str]) -> None:
    """The sidebar has the parts in the opening page's table of contents.

    The pages on validation follow in the order in which the table of claims links to them.
    """
    if page != "index":
        return
    claims = (DOCS / "validation" / "index.md").read_text(encoding="utf-8")
    for part, links in re.findall(r"^\| ([^|]+) \| (\[.+) \|$", source[0], re.M):
        pages = linked_pages(links)
        if "validation/index" in pages:
            pages += [f"validation/{name}" for name in linked_pages(claims)]
        if "api" in pages:
            pages.insert(pages.index("api") + 1, "reference/index")
        if "command" in pages:
            pages.insert(pages.index("command") + 1, "reference/options")
        lines = ["\n```{toctree}", ":hidden:", f":caption: {part}", *pages, "```\n"]
        source[0] += "\n".join(lines)


def add_search_terms(app, page: str, source: list[str]) -> None:
    entries = [f"```{{index}} ! {term}\n```\n\n" for term in SEARCH_TERMS.get(page, [])]
    source[0] = "".join(entries) + source[0]


def link_names(app, tree: nodes.document) -> None:
    """Make each public name in code type a link to its page."""
    for literal in list(tree.findall(nodes.literal)):
        name = literal.astext().partition("(")[0]
        if name in PUBLIC and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=f"{project}.{name}"
            )
            literal.replace_self(link)


def unlink_folders(app, tree: nodes.document) -> None:
    """A git host can show a folder of the checkout; the manual only names it."""
    folder = (DOCS / app.env.docname).parent
    for link in list(tree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and (folder / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def setup(app) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("builder-inited", write_options)
    app.connect("autodoc-process-docstring", escape_shapes, priority=900)
    app.connect("source-read", add_contents)
    app.connect("source-read", add_search_terms)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", unlink_folders)
