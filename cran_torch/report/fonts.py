"""Fonts for labels in any script."""

import warnings

from matplotlib import font_manager
from matplotlib.text import Text


def cover(text: Text) -> None:
    """Add installed fonts for the characters that the text's own lack, or warn of those left."""
    missing = {
        letter for letter in text.get_text() if letter.isprintable() and not letter.isascii()
    }
    if not missing:
        return
    families, style = list(text.get_fontfamily()), text.get_fontproperties().copy()
    others = sorted({font.name for font in font_manager.fontManager.ttflist if _suits(font)})
    for family in [*families, *others]:
        style.set_family([family])
        font = font_manager.get_font(font_manager.findfont(style))
        if found := {letter for letter in missing if font.get_char_index(ord(letter))}:
            missing -= found
            text.set_fontfamily(families := list(dict.fromkeys([*families, family])))
        if not missing:
            return
    warnings.warn(
        f"no font has {''.join(sorted(missing))!r}, so the label {text.get_text()!r} shows boxes; "
        "install one that does, such as Noto Sans, and delete matplotlib's font cache",
        stacklevel=1,
    )


def _suits(font: font_manager.FontEntry) -> bool:
    # Last Resort has a box for every character, and the cm fonts keep TeX's symbols at any code.
    return font.weight == 400 and not font.name.startswith(("Last Resort", ".Last", "cm"))
