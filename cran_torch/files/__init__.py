"""Users' channel files: MATLAB, NumPy, HDF5, PyTorch and text."""

from .channels import Channels
from .loading import load_channels
from .saving import save_mat

__all__ = ["Channels", "load_channels", "save_mat"]
