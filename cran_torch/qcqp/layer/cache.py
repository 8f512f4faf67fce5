"""Compiled layers, kept outside the module tree: inside it they break ``deepcopy`` and DDP."""

import threading
from collections import OrderedDict

import torch
from torch import Tensor

from .program import Program
from .sparsity import Sparsity, nonzeros

# What a compiled layer keeps for each nonzero of its cone program, and for each BS. Measured.
_BYTES_PER_NONZERO = 250
_BYTES_PER_STATION = 100_000


def layer_bytes(antennas: tuple[int, ...], candidates: Tensor, whole_beam: bool) -> Tensor:
    """The memory that the layer keeps, ``[...]``, for masks ``[..., K, L]``."""
    entries = nonzeros(antennas, candidates, whole_beam)
    return _BYTES_PER_NONZERO * entries + _BYTES_PER_STATION * len(antennas)


class Cache:
    """The most recently used layers, at most ``count`` of them and ``size`` bytes in all.

    The newest stays whatever its size, since the next iteration needs it.
    """

    def __init__(self, count: int, size: float) -> None:
        self.count = count
        self.size = size
        self._entries: OrderedDict[tuple, tuple[Program, float]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, antennas: tuple[int, ...], candidates: Tensor, whole_beam: bool) -> Program:
        """The layer for the ``[K, L]`` mask ``candidates``, which is on the CPU."""
        key = (antennas, whole_beam, candidates.numpy().tobytes())
        with self._lock:
            if key not in self._entries:
                size = float(layer_bytes(antennas, candidates, whole_beam))
                self._make_room(size)
                # Indices made in inference mode could never take part in a later graph.
                with torch.inference_mode(False):
                    program = Program.build(Sparsity.of(antennas, candidates, whole_beam))
                self._entries[key] = program, size
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def _make_room(self, size: float) -> None:
        held = sum(entry_size for _, entry_size in self._entries.values())
        while self._entries and (len(self) >= self.count or held + size > self.size):
            _, (_, freed) = self._entries.popitem(last=False)
            held -= freed
