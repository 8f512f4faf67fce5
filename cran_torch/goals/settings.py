"""The check on a goal's numbers."""

from typing import Any

from torch import Tensor

from ..support.checks import as_real, brief, require


def setting(name: str, value: Any, *, single: bool = False, strict: bool = False) -> Tensor:
    """A number or a flat list of at least 0, or above it if ``strict``. A tensor stays itself."""
    values = as_real(name, value)
    if values.ndim > (not single) or not values.numel():
        expected = "one number" if single else "one number, one for each tier or one for each BS"
        raise ValueError(f"{name}: expected {expected}, got {brief(value)}")
    good = values.isfinite() & (values > 0 if strict else values >= 0)
    require(name, values, good, f"finite values {'above' if strict else 'of at least'} 0")
    return values if values.is_floating_point() else values.double()
