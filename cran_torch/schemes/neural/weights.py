"""The file of trained weights: plain arrays by name, with a ``format_version``."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ...support.storage import StrPath, check_version, save_npz

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("weights.npz")


def save_weights(network: nn.Module, path: StrPath = SHIPPED) -> None:
    """Write a network's weights, in single precision."""
    arrays = {name: x.float().numpy(force=True) for name, x in network.state_dict().items()}
    save_npz(path, {"format_version": FORMAT_VERSION, **arrays})


def read_weights(path: StrPath = SHIPPED) -> dict[str, Tensor]:
    """What :func:`save_weights` wrote, for ``load_state_dict``."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    check_version(path, arrays.pop("format_version", None), FORMAT_VERSION)
    return {name: torch.from_numpy(values) for name, values in arrays.items()}
