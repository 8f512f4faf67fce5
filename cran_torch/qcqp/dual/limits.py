"""The memory limit, which both engines check once they know a step's route."""

from ...support.checks import check_memory


def check_size(size: float) -> None:
    """Refuse a step that needs ``size`` bytes, if that passes the limit."""
    check_memory("the beamformer step", size, "give each user fewer candidates, as Strongest(8)")
