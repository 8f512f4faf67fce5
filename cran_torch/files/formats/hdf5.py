"""HDF5, and MATLAB's ``save -v7.3``, which is HDF5 with the axes reversed.

HDF5 has three ways to take data from other files: external links, external storage and virtual
datasets. None of them is followed.
"""

import math
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..nodes import (
    MAX_CELLS,
    OBJECT,
    SPARSE,
    Cells,
    FileError,
    Index,
    Node,
    Other,
    as_slice,
    check_limit,
    empty,
    group,
    numbers,
    printable,
)
from .source import Opened, Source

_ELSEWHERE = Other("a link to another file, which is not followed (copy the data in)", opaque=True)
_PLAIN_CLASSES = {"", "double", "single", "cell", "struct", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NAMED_CLASSES = {
    "char": "text",
    "logical": "true or false",
    "function_handle": "a function handle",
}
_MAX_HOPS = 32
# By the numbers that The HDF Group has registered for them.
_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}


def open_hdf5(source: Source) -> Opened | None:
    """The root group."""
    if not h5py.is_hdf5(source.path):
        return None
    matlab = source.start.startswith(b"MATLAB")
    # Given a Python file, HDF5 takes no lock, which network drives often refuse.
    file = source.stack.enter_context(h5py.File(source.file, "r"))
    reader = _Reader(file, source.max_gib, matlab=matlab)
    return Opened("MATLAB v7.3" if matlab else "HDF5", reader.node(file))


class _Reader:
    """Makes nodes of an open file's objects."""

    def __init__(self, file: h5py.File, max_gib: float, *, matlab: bool) -> None:
        self.file, self.max_gib, self.matlab = file, max_gib, matlab

    def node(self, item: Any) -> Node:
        """The node for a group or dataset."""
        if isinstance(item, Other):
            return item
        if not isinstance(item, h5py.Group | h5py.Dataset):
            return Other("an HDF5 type")
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            return Other("a variable in Octave's own HDF5 layout (use save -v7)", opaque=True)
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind in _NAMED_CLASSES:
            return Other(_NAMED_CLASSES[kind])
        if "MATLAB_sparse" in item.attrs:
            return SPARSE
        if kind not in _PLAIN_CLASSES:
            return OBJECT
        if isinstance(item, h5py.Group):
            return self._group(item, struct=kind == "struct")
        return self._dataset(item, matlab=self.matlab or bool(kind))

    def _group(self, item: h5py.Group, *, struct: bool) -> Node:
        names = [name for name in item if name not in ("#refs#", "#subsystem#")]
        if struct and names and _is_column(self._open(item, names[0])):
            # A struct array keeps each field as an array of references, one for each record.
            columns = {name: self.node(self._open(item, name)) for name in names}
            cells = {name: node for name, node in columns.items() if isinstance(node, Cells)}
            if len(cells) < len(columns):
                return Other("a struct array that cannot be listed", opaque=True)
            return Cells(
                cells[names[0]].shape,
                lambda index: group(names, lambda name: cells[name].item(index)),
                "()",
            )
        separator = "." if struct or self.matlab else "/"
        return group(names, lambda name: self.node(self._open(item, name)), separator)

    def _dataset(self, item: h5py.Dataset, *, matlab: bool) -> Node:
        if item.shape is None or item.attrs.get("MATLAB_empty", 0):
            return empty(matlab=matlab)
        shape = item.shape[::-1] if matlab else item.shape

        def load(index: Index) -> NDArray:
            # HDF5 unpacks a whole chunk at once, and a chunk may be larger than its dataset.
            chunk = math.prod(item.chunks or ()) * item.dtype.itemsize
            check_limit("one HDF5 chunk", chunk, self.max_gib)
            return _unfiltered(item, index[::-1]).T if matlab else _unfiltered(item, index)

        if h5py.check_string_dtype(item.dtype):
            return Other("text")
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference and shape:
            if math.prod(shape) > MAX_CELLS:
                return Other(f"{math.prod(shape):,} cells, past the limit of {MAX_CELLS:,}", True)
            references = cache(lambda: load(tuple(map(range, shape))))
            return Cells(
                shape,
                lambda index: self.node(_local(self.file[references()[index]])),
                "{}" if matlab else "[]",
            )
        return numbers(shape, item.dtype, load, matlab=matlab)

    def _open(self, parent: Any, name: str) -> Any:
        """A group's member. Soft links are walked here, as one may lead through an external one."""
        steps, hops = [name], 0
        while steps:
            step = steps.pop(0)
            link = parent.get(step, getlink=True) if isinstance(parent, h5py.Group) else None
            if isinstance(link, h5py.HardLink):
                parent = parent[step]
            elif isinstance(link, h5py.ExternalLink):
                return _ELSEWHERE
            elif link is None or (hops := hops + 1) > _MAX_HOPS:
                return Other("a broken link")
            else:
                parent = self.file if link.path.startswith("/") else parent
                steps = [part for part in link.path.split("/") if part not in ("", ".")] + steps
        return _local(parent)


def _unfiltered(item: h5py.Dataset, index: Index) -> NDArray:
    """Part of a dataset, through ``hdf5plugin``'s filters if it needs them."""
    if _missing_filters(item):
        with suppress(ImportError):
            import_module("hdf5plugin")
    try:
        return _part(item, index)
    except OSError:
        if missing := _missing_filters(item):
            raise FileError(
                f"{printable(item.name)} is packed with the HDF5 filter {' and '.join(missing)}, "
                "which is not installed. The hdf5plugin package has the usual ones "
                "(pip install hdf5plugin); or save it with gzip"
            ) from None
        raise


def _missing_filters(item: h5py.Dataset) -> list[str]:
    settings = item.id.get_create_plist()
    filters = (settings.get_filter(at) for at in range(settings.get_nfilters()))
    return [
        f"{_FILTERS.get(code) or printable(name.decode(errors='replace'))[:40]} ({code})".strip()
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]


def _part(item: h5py.Dataset, index: Index) -> NDArray:
    lists = [axis for axis, positions in enumerate(index) if not isinstance(positions, range)]
    if len(lists) < 2:  # h5py takes one list at a time.
        return np.asarray(item[tuple(map(as_slice, index))])
    axis = min(lists, key=lambda axis: len(index[axis]))
    slabs = ((*index[:axis], range(at, at + 1), *index[axis + 1 :]) for at in index[axis])
    return np.concatenate([_part(item, slab) for slab in slabs], axis)


def _local(item: Any) -> Any:
    # Even asking for the shape of a virtual dataset can open its sources.
    if isinstance(item, h5py.Dataset) and (item.is_virtual or item.external):
        return _ELSEWHERE
    return item


def _is_column(item: Any) -> bool:
    return (
        isinstance(item, h5py.Dataset)
        and h5py.check_ref_dtype(item.dtype) is h5py.Reference
        and "MATLAB_class" not in item.attrs
    )
