"""Single numbers in compiled code."""

from .compiling import leaf


@leaf
def squared(value: complex) -> float:
    """|value|², with no square root."""
    return value.real * value.real + value.imag * value.imag
