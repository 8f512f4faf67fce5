"""Commands and flags for the user to paste, in sh or cmd.exe."""

import os
import re
import shlex
from collections.abc import Iterable
from typing import Any


def command_line(words: Iterable[Any], windows: bool = os.name == "nt") -> str:
    """A command for the user to paste. Where they do, it has double quotes, as cmd.exe needs."""
    return " ".join(_quoted(str(word), windows) for word in words)


def _quoted(word: str, windows: bool) -> str:
    if re.fullmatch(r"[\w@+=:./-]+", word.replace("\\", "/") if windows else word):
        return word
    if windows:
        # A program halves the backslashes before a quote, and cmd.exe expands % even in quotes.
        pieces = (re.sub(r'(\\+)("|$)', r"\1\1\2", piece) for piece in word.split("%"))
        return "^%".join('"' + piece.replace('"', '""') + '"' for piece in pieces)
    return shlex.quote(word) if re.search(r'["$`!\\]', word) else f'"{word}"'
