"""What ``torch.save`` writes, read without running the pickle in it."""

import pickle
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import torch

from ..nodes import (
    SPARSE,
    Array,
    Cells,
    FileError,
    Node,
    Other,
    check_limit,
    cut,
    group,
    numbers,
    printable,
)
from .source import Opened, Source
from .streams import skip

_OLD_MAGIC = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def open_pytorch(source: Source) -> Opened | None:
    """Tensors, alone or in lists and dicts, on the CPU."""
    if source.start.startswith(b"\x80") and _OLD_MAGIC in source.start[:32]:
        check_limit("the file", source.path.stat().st_size, source.max_gib)
        return Opened("PyTorch", _load(source, mapped=False))
    archive = source.plain_archive()
    if archive is None or not any(name.endswith("/data.pkl") for name in archive.namelist()):
        return None
    # A file past the limit is mapped, so that its tensors are read only where they are taken.
    members = archive.infolist()
    large = sum(member.file_size for member in members) > source.max_gib * 2**30
    mapped = large and all(member.compress_type == zipfile.ZIP_STORED for member in members)
    unpacked = [m for m in members if not (mapped and re.fullmatch(r"[^/]*/data/\d+", m.filename))]
    check_limit("the file, unpacked,", sum(m.file_size for m in unpacked), source.max_gib)
    for member in members:
        # PyTorch writes checksums, unless told to leave zeros, but does not check them.
        if member.CRC:
            with archive.open(member) as stream:
                skip(stream, member.file_size)
    return Opened("PyTorch", _load(source, mapped=mapped))


def _load(source: Source, *, mapped: bool) -> Node:
    source.file.seek(0)
    file = source.path if mapped else source.file
    try:
        with warnings.catch_warnings(action="ignore"):
            return _node(torch.load(file, map_location="cpu", weights_only=True, mmap=mapped))
    except pickle.UnpicklingError as error:
        # PyTorch's own message advises turning the protection off, so it is not passed on.
        named = re.search(r"GLOBAL (\S+)", str(error))
        found = printable(named[1]) if named else "a damaged or unusual pickle"
        raise FileError(
            f"expected tensors, alone or in lists and dicts, got {found}. Other objects could "
            "run code and are not read: save torch.as_tensor(H)"
        ) from None


def _node(value: Any) -> Node:
    if isinstance(value, torch.Tensor):
        return _tensor(value)
    if isinstance(value, dict):
        return group(value, lambda key: _node(value[key]))
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, int | float | complex) for item in items):
        array = np.asarray(value)
        return numbers(array.shape, array.dtype, lambda index: cut(array, index))
    if isinstance(value, list | tuple):
        return Cells((len(value),), lambda index: _node(value[index[0]]), "[]")
    return Other("text" if isinstance(value, str) else f"a Python {type(value).__name__}")


def _tensor(tensor: torch.Tensor) -> Array | Other:
    if tensor.layout != torch.strided:
        return SPARSE
    wide = _WIDER.get(tensor.dtype, tensor.dtype)
    name = str(wide).removeprefix("torch.")
    if tensor.is_meta or tensor.is_nested or name not in np.sctypeDict:
        return Other(f"a {name} tensor that is not plain numbers", opaque=True)
    return numbers(
        tensor.shape, np.dtype(name), lambda index: cut(tensor, index).to(wide).numpy(force=True)
    )
