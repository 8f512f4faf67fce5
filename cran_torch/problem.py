"""The path under which pickles of earlier releases name the problem."""

from .model.problem import Problem

__all__ = ["Problem"]
