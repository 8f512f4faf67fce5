"""Tell a file's format from its content, and open it."""

import os
import stat
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py

from ...support.checks import TooLargeError, number
from . import hdf5, mat5, python
from .nodes import FileError, Group, Node, brief_list, check_limit, printable

MAX_GIB = 2.0

_EXPECTED = "expected a MATLAB (v5 to v7.3), NumPy (.npy, .npz), HDF5 or PyTorch file"
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_WRONG_KINDS = {
    b"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    b"# Created by Octave": "Octave's text format: use save -v7",
    b"Octave-1-": "Octave's binary format: use save -v7",
    b"<!doctype html": "a web page: download the raw file",
    b"<html": "a web page: download the raw file",
    b"\x1f\x8b": "a gzip file: unpack it first",
    b"MATLAB": "the start of a MATLAB header that is damaged or cut short: copy or save it again",
    b"\x80": "a Python pickle, which could run code and is not read: use numpy.save",
}


@dataclass(frozen=True)
class Opened:
    """An open file: its format in words, and its variables."""

    format: str
    root: Group


@contextmanager
def opened(path: str | os.PathLike[str], max_gib: float) -> Iterator[Opened]:
    """Open a file. Whatever goes wrong with it in the block is one ValueError that names it."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path: expected a file's name, got {type(path).__name__}")
    max_gib = number("max_gib", max_gib, 0, strict=True)
    name = printable(os.fspath(path))
    try:
        with ExitStack() as stack:
            kind, root = _open(Path(os.path.expanduser(path)), max_gib, stack)
            yield Opened(kind, root if isinstance(root, Group) else Group({"data": lambda: root}))
    except (FileError, TooLargeError) as error:
        raise type(error)(f"{name}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{name}: too large for the free memory: save fewer samples") from None
    except Exception as error:
        # Between them, the libraries report a damaged file with a dozen kinds of exception.
        detail = printable(" ".join(str(error).split()))[:160] or type(error).__name__
        raise FileError(
            f"{name}: the file is damaged or cut short ({detail}): copy or save it again"
        ) from error


def _open(path: Path, max_gib: float, stack: ExitStack) -> tuple[str, Node]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise FileError(f"{_EXPECTED}, got a {'folder' if path.is_dir() else 'pipe or device'}")
        file = stack.enter_context(path.open("rb"))
    except OSError as error:
        raise FileError(f"cannot be opened: {error.strerror}") from None
    start = file.read(512)
    if start.startswith(b"\x93NUMPY"):
        return "NumPy .npy", python.npy_node(lambda: path.open("rb"))
    if start.startswith(b"PK"):
        return _open_zip(file, max_gib, stack)
    if start.startswith(b"\x80") and _OLD_TORCH in start[:32]:
        check_limit("the file", status.st_size, max_gib)
        return "PyTorch", python.open_torch(file)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5 to v7", mat5.open_mat5(file, max_gib)
    if h5py.is_hdf5(path):
        matlab = start.startswith(b"MATLAB")
        # Given a Python file, HDF5 takes no lock, which network drives often refuse.
        content = stack.enter_context(h5py.File(file, "r"))
        reader = hdf5.Reader(content, max_gib, matlab=matlab)
        return "MATLAB v7.3" if matlab else "HDF5", reader.node(content)
    raise FileError(f"{_EXPECTED}, got {_wrong_kind(start)}")


def _open_zip(file: BinaryIO, max_gib: float, stack: ExitStack) -> tuple[str, Node]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members, names = archive.infolist(), archive.namelist()
    # Python's bzip2 and LZMA readers unpack without a bound. NumPy and PyTorch use neither.
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if all(member.compress_type in plain and not member.flag_bits & 1 for member in members):
        if any(name.endswith("/data.pkl") for name in names):
            check_limit("the file, unpacked,", sum(m.file_size for m in members), max_gib)
            _check_sums(archive)
            return "PyTorch", python.open_torch(file)
        if not names or any(name.endswith(".npy") for name in names):
            return "NumPy .npz", python.open_npz(archive)
    if "[Content_Types].xml" in names:
        raise FileError(f"{_EXPECTED}, got a spreadsheet or document: save it with numpy.save")
    listed = printable(brief_list(names, 4))
    raise FileError(f"{_EXPECTED}, got a zip archive of {listed}: unpack it first")


def _check_sums(archive: zipfile.ZipFile) -> None:
    """PyTorch writes checksums, unless told to leave zeros, but does not check them."""
    for member in archive.infolist():
        if member.CRC:
            with archive.open(member) as stream:
                while stream.read(2**20):
                    pass


def _wrong_kind(start: bytes) -> str:
    if not start:
        return "an empty file: copy or save it again"
    for mark, kind in _WRONG_KINDS.items():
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
