"""Fonts for labels that matplotlib's default cannot draw, such as Chinese and Japanese ones."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from prolific_sk.notes import tell

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.font_manager import FontEntry
    from matplotlib.text import Text

# The usual sans-serif fonts of Linux, macOS and Windows. Any other font is tried after these.
_CHINESE = ("Noto Sans CJK SC", "PingFang SC", "Hiragino Sans GB", "Microsoft YaHei")
_JAPANESE = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo")
_KANA = frozenset(map(chr, range(0x3041, 0x3100)))
_BOX = "\N{WHITE SQUARE}"


def use_fallback_fonts(figure: Artist) -> None:
    """Give each label of the figure the installed fonts that its characters need.

    Call it after the last label is set. It does not change ``rcParams``. A character that no
    font has is replaced by a box, with one note in place of matplotlib's warning for each.
    """
    lacking = {
        text: characters
        for text, _ in _labels(figure)
        if not text.get_text().isascii() and (characters := _lacking(text))
    }
    if not lacking:
        return
    families, undrawable = _find_fonts(frozenset().union(*lacking.values()))
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if undrawable:
        _replace_by_boxes(figure, undrawable)
        tell(
            "font-missing",
            "Some characters in a figure are shown as boxes, because no installed font has them. "
            "For Chinese, Japanese or Korean, install a font such as Noto Sans CJK.",
        )


def _labels(artist: Artist) -> Iterator[tuple[Text, Axis | None]]:
    """Every text of a figure, with its axis if it is a tick label.

    matplotlib's ``findobj`` would do this too, but it is slow because it lays out every tick.
    """
    from matplotlib.axis import Axis
    from matplotlib.category import StrCategoryLocator
    from matplotlib.text import Text
    from matplotlib.ticker import FixedLocator

    if isinstance(artist, Text):
        yield artist, None
    elif isinstance(artist, Axis):
        yield artist.label, None
        if isinstance(artist.get_major_locator(), FixedLocator | StrCategoryLocator):
            yield from ((text, artist) for text in artist.get_ticklabels())
    else:
        for child in artist.get_children():
            yield from _labels(child)


def _lacking(text: Text) -> frozenset[str]:
    """The characters that none of the text's own fonts has."""
    from matplotlib.font_manager import findfont

    characters = frozenset(filter(str.isprintable, text.get_text()))
    properties = text.get_fontproperties().copy()
    for family in text.get_fontfamily():
        properties.set_family(family)
        characters -= _covered(findfont(properties), characters)
    return characters


def _covered(path: str, characters: frozenset[str]) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    font = get_font(path)
    return frozenset(character for character in characters if font.get_char_index(ord(character)))


@cache
def _find_fonts(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Font families that have these characters, and the characters that none has."""
    # Chinese and Japanese fonts draw some of the same characters differently.
    preferred = _JAPANESE + _CHINESE if characters & _KANA else _CHINESE + _JAPANESE

    def rank(font: FontEntry) -> tuple[int, bool, str]:
        place = preferred.index(font.name) if font.name in preferred else len(preferred)
        return place, "Sans" not in font.name, font.name

    families = []
    for font in sorted(_installed_fonts(), key=rank):
        if not characters:
            break
        with suppress(OSError, RuntimeError):  # the file was removed, or cannot be read
            if covered := _covered(font.fname, characters):
                families.append(font.name)
                characters -= covered
    return families, characters


@cache
def _installed_fonts() -> list[FontEntry]:
    """The upright fonts, also those that were installed after matplotlib cached its list."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError):  # such as a bitmap font
            fontManager.addfont(path)
    # A "last resort" font claims every character, and draws a placeholder for it.
    return [
        font
        for font in fontManager.ttflist
        if font.style == "normal" and "lastresort" not in font.name.replace(" ", "").lower()
    ]


def _replace_by_boxes(figure: Artist, characters: frozenset[str]) -> None:
    boxes = dict.fromkeys(map(ord, characters), _BOX)
    tick_labels: dict[Axis, list[str]] = {}
    for text, axis in list(_labels(figure)):
        if axis is None:
            text.set_text(text.get_text().translate(boxes))
        else:
            tick_labels.setdefault(axis, []).append(text.get_text())
    for axis, labels in tick_labels.items():
        if characters.intersection("".join(labels)):
            shown = [label.translate(boxes) for label in labels]
            axis.set_ticks(axis.get_ticklocs(), shown[: len(axis.get_ticklocs())])
