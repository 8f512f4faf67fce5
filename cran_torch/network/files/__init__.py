"""The path under which earlier releases offered :mod:`cran_torch.files`."""

from ...files import Channels, load_channels, save_mat

__all__ = ["Channels", "load_channels", "save_mat"]
