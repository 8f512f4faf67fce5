"""Errors other than bad input, which raises ``ValueError``."""


class SolverError(RuntimeError):
    """A numerical solver did not reach a solution."""
