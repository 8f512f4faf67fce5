"""Say what a file of none of our formats is, and what to do about it."""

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
            return "a spreadsheet or document: save it with numpy.save"
        return f"a zip archive of {printable(brief_list(names, 4))}: unpack it first"
    for mark, kind in _MARKS.items():
        if start.lstrip().lower().startswith(mark.lower()):
            return kind
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = start.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "".join(text.split()).isprintable():
        return (
            f"text that begins {text[:24]!r}: read it into an array, "
            "and save that with numpy.save or MATLAB's save"
        )
    return f"a file that begins {start[:8]!r}. If it is from MATLAB, use save -v7"
