"""The report as a Word document. It has the same contents as the page, in the same order."""

import io
import itertools
import re
from collections.abc import Sequence

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Mm, Pt, RGBColor
from docx.text.paragraph import Paragraph

from prolific_sk._output.formats import Overview, PageContents
from prolific_sk._output.sections import Part, Picture, TextTable

_TEXT_WIDTH = Mm(170)
_LETTERS_A_LINE = 105
# Word refuses a document that holds one of these characters.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def word_document(title: str, overview: Overview, contents: PageContents) -> bytes:
    document = _Document(title)
    document.text(overview.verdict.subject)
    document.text("", bold=overview.verdict.headline)
    for warning in overview.warnings:
        document.text(warning, bold="Warning: ")
    document.table(overview.table, "The main result")
    document.figures(contents.figures[:1])
    for line in overview.lines:
        document.text(line.text, bold=f"{line.label}: ")
        document.table(line.table, line.label)
    document.figures(contents.figures[1:])
    if overview.notes:
        document.text("Notes", "Heading 1")
        document.items(overview.notes)
    for part in contents.parts:
        document.part(part, level=1)
    if contents.appendix:
        document.text("Appendix", "Heading 1").paragraph_format.page_break_before = True
    for part in contents.appendix:
        document.part(part, level=2)
    content = io.BytesIO()
    document.word.save(content)
    return content.getvalue()


class _Document:
    """Numbers the tables and the figures as they are added."""

    def __init__(self, title: str) -> None:
        self.word = docx.Document()
        self._tables, self._figures = itertools.count(1), itertools.count(1)
        page, about, styles = self.word.sections[0], self.word.core_properties, self.word.styles
        page.page_width, page.page_height = Mm(210), Mm(297)
        page.left_margin = page.right_margin = Mm(20)
        about.title, about.author, about.comments = _clean(title)[:255], "", ""
        styles["Normal"].font.size, styles["Title"].font.size = Pt(10), Pt(18)
        styles["Normal"].paragraph_format.space_after = Pt(5)
        styles["Caption"].font.color.rgb, styles["Caption"].font.bold = RGBColor(0, 0, 0), False
        styles["Caption"].paragraph_format.space_before = Pt(6)
        small = styles.add_style("Small", styles["Normal"].type)
        small.font.size, small.paragraph_format.space_after = Pt(8), Pt(1)
        small.font.name = styles["Normal"].font.name = "Arial"
        self._small = small.style_id
        self.text(title, "Title")

    def text(self, text: str, style: str | None = None, bold: str = "") -> Paragraph:
        paragraph = self.word.add_paragraph(style=style)
        if bold:
            paragraph.add_run(_clean(bold)).bold = True
        paragraph.add_run(_clean(text))
        return paragraph

    def items(self, items: Sequence[str]) -> None:
        for item in items:
            self.text(item, "List Bullet")

    def figures(self, pictures: Sequence[Picture]) -> None:
        for picture in pictures:
            paragraph = self.word.add_paragraph()
            paragraph.paragraph_format.keep_with_next = True
            paragraph.add_run().add_picture(io.BytesIO(picture.png), _TEXT_WIDTH)
            self.text(picture.caption, "Caption", f"Figure {next(self._figures)}. ")

    def table(self, table: TextTable | None, caption: str) -> None:
        if table is None:
            return
        heading = self.text(f"{caption}.", "Caption", f"Table {next(self._tables)}. ")
        heading.paragraph_format.keep_with_next = True
        rows = [table.headings, *table.rows]
        grid = self.word.add_table(0, len(table.headings), "Table Grid")
        for column, share in zip(grid.columns, _shares_of_width(rows)):
            column.width = Mm(_TEXT_WIDTH.mm * share)
        for number, row in enumerate(rows):
            for place, (cell, text) in enumerate(zip(grid.add_row().cells, row)):
                [paragraph] = cell.paragraphs
                # By its id, because python-docx looks up a style's name anew for every cell.
                paragraph._p.style = self._small  # noqa: SLF001
                paragraph.add_run(_clean(text)).bold = number == 0 or None
                if place >= table.n_labels:
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                if place == 0 and (number == 0 or len(rows) <= 15):
                    paragraph.paragraph_format.keep_with_next = True
        self.text(table.footnote, "Small").paragraph_format.space_after = Pt(8)

    def part(self, part: Part, level: int) -> None:
        self.text(part.title, f"Heading {level}")
        for block in part.blocks:
            if block.heading and block.table is None:
                self.text(block.heading, f"Heading {level + 1}")
            for text in filter(None, [block.aside, block.text]):
                self.text(text)
            self.table(block.table, block.heading or part.title)
            self.figures(block.pictures)
            self.items(block.items)
            for text in filter(None, ["; ".join(block.settings), block.verbatim]):
                self.text(text, "Small")


def _shares_of_width(rows: Sequence[Sequence[str]]) -> list[float]:
    """Each column has room for its longest word. What is left goes to those that would wrap."""
    least, wanted = [], []
    for heading, *cells in zip(*rows):
        words = [word for text in (heading, *cells) for word in re.split(r" |(?<=\w)-", text)]
        least.append(min(max(map(len, words)), 30) + 3)
        wanted.append(max(max(map(len, cells), default=0) + 3 - least[-1], 0))
    part = min(max(_LETTERS_A_LINE - sum(least), 0) / max(sum(wanted), 1), 1)
    sizes = [letters + part * more for letters, more in zip(least, wanted)]
    return [size / sum(sizes) for size in sizes]


def _clean(text: str) -> str:
    return _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", text)
