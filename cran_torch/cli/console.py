"""What the commands say beside their results: warnings, notes, and commands to paste."""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any


def warn(text: str) -> None:
    """Print a warning."""
    print(f"cran: warning: {text}", file=sys.stderr, flush=True)


def note(text: str) -> None:
    """Print a remark on a run that is sound, but may not be what the user wants."""
    print(f"cran: note: {text}", file=sys.stderr, flush=True)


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
