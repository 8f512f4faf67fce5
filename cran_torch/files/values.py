"""What a file's numbers stand for: amplitudes, or power gains."""

import numpy as np
from numpy.typing import NDArray

from .nodes import Array, FileError

# With how each is described, if the file is real.
VALUES = {"amplitude": "real-valued", "power": "power gains", "power_db": "power gains in dB"}


def parse_values(values: str) -> str:
    """One of ``VALUES``, in any letter case."""
    key = values.strip().lower().replace("-", "_") if isinstance(values, str) else ""
    if key not in VALUES:
        raise ValueError(f"values: expected one of {', '.join(VALUES)}, got {values!r}")
    return key


def amplitudes(name: str, array: Array, values: str, dtype: np.dtype) -> NDArray:
    """Read the array as finite amplitudes, for a channel of type ``dtype``."""
    given = result = array.read()
    expected, remedy = "finite numbers", "Write 0 where there is no link"
    with np.errstate(over="ignore", invalid="ignore"):
        if values == "power":
            result = np.sqrt(given, dtype=np.finfo(dtype).dtype, casting="same_kind")
            expected = "finite power gains of at least 0"
            remedy = "Gains in dB take --values power_db"
        elif values == "power_db":
            result = (10 ** (given.astype(float) / 20)).astype(np.finfo(dtype).dtype)
            expected, remedy = "power gains in dB", "Write -inf where there is no link"
        elif given.dtype.char in "gG":  # A long double may be finite here and not as a double.
            result = given.astype(complex if given.dtype.kind == "c" else float)
    good = np.isfinite(result)
    if not good.all():
        index = np.unravel_index(good.argmin(), good.shape)
        numbers = ",".join(str(number + array.matlab) for number in index)
        place = f"({numbers})" if array.matlab else f"[{numbers}]"
        raise FileError(
            f"channel: expected {expected}, got {given[index]} at {name}{place}, with "
            f"{good.size - good.sum():,} such in all. {remedy}"
        )
    return result


def value_note(channel: NDArray, values: str) -> str | None:
    """What to know about a channel that was read from real numbers."""
    low, high = channel.real.min(), channel.real.max()
    if values != "amplitude":
        return "Note: power gains have no phase, so all antennas' signals arrive in phase"
    if low >= 0 and high > 0:
        return (
            "Note: the numbers are real and never negative, and are read as amplitudes; "
            "if they are power gains, add --values power, or power_db for dB"
        )
    if low < 0 and high <= 0:
        return (
            "Note: the numbers are real and never positive, and are read as amplitudes; "
            "if they are gains in dB, add --values power_db"
        )
    return None
