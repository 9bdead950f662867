"""Finding installed fonts for the letters that a plot's own font lacks."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text

from postcard_core.errors import listing

#: Fonts whose glyphs are not the letters that they are filed under: placeholders, and TeX's symbols.
_NOT_LETTERS = ("Last Resort", "LastResort", ".LastResort", "Adobe Blank", "cm", "STIXNonUnicode", "STIXSize")


def supply_fonts(artist: Artist) -> list[str]:
    """Give each text within `artist` the further fonts that it needs. Return the texts that still lack a letter."""
    spoilt = []
    for text in artist.findobj(Text):
        if text.get_visible() and not text.get_text().isascii() and _add_fonts(text):
            spoilt.append(" ".join(text.get_text().split()))
    return list(dict.fromkeys(spoilt))


def lost_letters(texts: Iterable[str]) -> str:
    return (
        f"No installed font has all the letters of {listing(texts)}, so the plot shows boxes for some. Install a font "
        "for that script, such as one of the Noto family, and delete matplotlib's font cache; or change the labels."
    )


def _add_fonts(text: Text) -> set[str]:
    """Return the letters that no font has."""
    families = list(text.get_fontfamily())
    lacking = {letter for letter in text.get_text() if not letter.isascii() and unicodedata.category(letter) != "Cf"}
    for family in families:
        lacking -= _in_family(text, family, lacking)
    for font in _installed() if lacking else ():
        if _in_file(font.fname, lacking) and (found := _in_family(text, font.name, lacking)):
            families.append(font.name)
            text.set_fontfamily(families)
            lacking -= found
        if not lacking:
            break
    return lacking


def _installed() -> list[Any]:
    """In a fixed order, with sans-serif fonts first, to match the default."""
    fonts = [font for font in font_manager.fontManager.ttflist if not font.name.startswith(_NOT_LETTERS)]
    return sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name))


def _in_family(text: Text, family: str, letters: set[str]) -> set[str]:
    """Those of `letters` that `family` has in the weight and style of `text`."""
    properties = text.get_fontproperties().copy()
    properties.set_family(family)
    return _in_file(font_manager.findfont(properties), letters)


def _in_file(path: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}
