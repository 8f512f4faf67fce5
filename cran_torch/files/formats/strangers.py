"""Say what a file of none of our formats is, and what to do about it."""

import re

from ..nodes import brief_list, printable
from .source import Source

_MARKS = {
    b"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    b"# Created by Octave": "Octave's text format: use save -v7",
    b"Octave-1-": "Octave's binary format: use save -v7",
    b"<!doctype html": "a web page: download the raw file",
    b"<html": "a web page: download the raw file",
    b"\x1f\x8b": "a gzip file: unpack it first",
    b"MATLAB": "the start of a MATLAB header that is damaged or cut short: copy or save it again",
    b"\x80": "a Python pickle, which could run code and is not read: use numpy.save",
}


def identify(source: Source) -> str:
    """Its kind and the remedy, in words."""
    start = source.start
    if not start:
        return "an empty file: copy or save it again"
    if source.archive:
        names = source.archive.namelist()
        if "[Content_Types].xml" in names:
            return "a spreadsheet or document: save it as CSV"
        return f"a zip archive of {printable(brief_list(names, 4))}: unpack it first"
    return _marked(start) or f"a file that begins {start[:8]!r}. If it is from MATLAB, use save -v7"


def is_text(start: bytes) -> bool:
    """Whether a file that begins so is text, and none of the kinds above."""
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff")) or start[1:2] == b"\0" != start[:1]
    text = start.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return bool(start) and not _marked(start) and not re.search("[\0-\b\x0e-\x19]", text)


def _marked(start: bytes) -> str | None:
    start = start.lstrip().lower()
    return next((kind for mark, kind in _MARKS.items() if start.startswith(mark.lower())), None)
