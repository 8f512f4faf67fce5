"""The path under which pickles of earlier releases name a file's channels."""

from ...files import Channels

__all__ = ["Channels"]
