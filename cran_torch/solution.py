"""The path under which pickles of earlier releases name the solution."""

from .model.solution import History, Solution

__all__ = ["History", "Solution"]
