"""What a format's opener is given, and what it returns."""

import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader
from pathlib import Path

from ..nodes import Group, Node


@dataclass(frozen=True)
class Source:
    """A file of a format that is not yet known.

    Attributes:
        path: Where it is.
        file: Its bytes.
        start: The first 512 of them.
        max_gib: The most that may be unpacked at once.
        stack: Closes whatever is entered in it, once the reading is over.
    """

    path: Path
    file: BufferedReader
    start: bytes
    max_gib: float
    stack: ExitStack

    @cached_property
    def archive(self) -> zipfile.ZipFile | None:
        """The file as a zip archive, if it is one."""
        zipped = self.start.startswith(b"PK")
        return self.stack.enter_context(zipfile.ZipFile(self.file)) if zipped else None

    def plain_archive(self) -> zipfile.ZipFile | None:
        """The same, if it has no password and is packed as NumPy and PyTorch do.

        Python's bzip2 and LZMA readers unpack without a bound.
        """
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        members = self.archive.infolist() if self.archive else []
        usual = all(item.compress_type in plain and not item.flag_bits & 1 for item in members)
        return self.archive if usual else None


@dataclass(frozen=True)
class Opened:
    """An open file: its format in words, and what it holds."""

    format: str
    content: Node

    @property
    def root(self) -> Group:
        """The variables. A file's one unnamed array or list is called ``data``."""
        content = self.content
        return content if isinstance(content, Group) else Group({"data": lambda: content})
