"""Fonts for labels in any script."""

import warnings
from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text


def cover(text: Text) -> None:
    """Add installed fonts for the characters that the text's own lack, or warn of those left."""
    missing = {x for x in text.get_text() if x.isprintable() and not x.isascii()}
    if not missing:
        return
    own = [(None, font_manager.findfont(text.get_fontproperties()))]
    others = [(x.name, x.fname) for x in font_manager.fontManager.ttflist if _suits(x)]
    for family, path in [*own, *sorted(others)]:
        found = {x for x in missing if font_manager.get_font(path).get_char_index(ord(x))}
        if found and family and family not in text.get_fontfamily():
            text.set_fontfamily([*text.get_fontfamily(), family])
        if not (missing := missing - found):
            return
    _warn_once(text.get_text())


def _suits(font: font_manager.FontEntry) -> bool:
    regular = (font.weight, font.style, font.stretch) == (400, "normal", "normal")
    # Last Resort has a box for every character, and the cm fonts keep TeX's symbols at any code.
    return regular and not font.name.startswith(("Last Resort", ".Last", "cm"))


@cache
def _warn_once(label: str) -> None:
    warnings.warn(
        f"for want of a font, the label {label!r} shows boxes; install one that has its "
        "characters, such as Noto Sans, and delete matplotlib's font cache",
        stacklevel=1,
    )
