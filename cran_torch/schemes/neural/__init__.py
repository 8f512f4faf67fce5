"""A graph network that steers WMMSE."""

from .scheme import NeuralWMMSE

__all__ = ["NeuralWMMSE"]
