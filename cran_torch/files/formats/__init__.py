"""Tell a file's format from its content, and open it.

A format is one file here, with a function that opens a ``Source`` or returns ``None`` if it is of
another format, and one line in ``FORMATS``.
"""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...support.checks import TooLargeError, number
from ..nodes import FileError, printable
from .hdf5 import open_hdf5
from .mat5 import open_mat5
from .npy import open_npy, open_npz
from .pytorch import open_pytorch
from .source import Opened, Source
from .strangers import identify
from .text import open_text

MAX_GIB = 2.0

# They are tried in this order.
FORMATS: dict[str, Callable[[Source], Opened | None]] = {
    ".npy": open_npy,
    "PyTorch": open_pytorch,
    ".npz": open_npz,
    "MATLAB v5 to v7": open_mat5,
    "MATLAB v7.3 or HDF5": open_hdf5,
    "text": open_text,
}


@contextmanager
def opened(path: str | os.PathLike[str], max_gib: float) -> Iterator[Opened]:
    """Open a file. Whatever goes wrong with it in the block is one ValueError that names it."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path: expected a file's name, got {type(path).__name__}")
    max_gib = number("max_gib", max_gib, 0, strict=True)
    name = printable(os.fspath(path))
    try:
        with ExitStack() as stack:
            yield _open(Path(os.path.expanduser(path)), max_gib, stack)
    except (FileError, TooLargeError) as error:
        raise type(error)(f"{name}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{name}: too large for the free memory: take fewer samples") from None
    except Exception as error:
        # Between them, the libraries report a damaged file with a dozen kinds of exception.
        detail = printable(" ".join(str(error).split()))[:160] or type(error).__name__
        raise FileError(
            f"{name}: the file is damaged or cut short ({detail}): copy or save it again"
        ) from error


def _open(path: Path, max_gib: float, stack: ExitStack) -> Opened:
    expected = f"expected a file of arrays ({', '.join(FORMATS)})"
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise FileError(f"{expected}, got a {'folder' if path.is_dir() else 'pipe or device'}")
        file = stack.enter_context(path.open("rb"))
    except OSError as error:
        raise FileError(f"cannot be opened: {error.strerror}") from None
    source = Source(path, file, file.read(512), max_gib, stack)
    for opener in FORMATS.values():
        if found := opener(source):
            return found
    raise FileError(f"{expected}, got {identify(source)}")
