"""The plain rules' settings that differ between training and use."""

from typing import NamedTuple


class Mode(NamedTuple):
    """How firmly the rules act.

    No gradient shows what a dropped user or link would have added. So under firm rules the network
    learns little, and under gentle ones it learns to serve too few. It trains under gentle rules,
    and in use firm ones make up for that.

    Attributes:
        first_links: The links that a user starts with, where users outnumber antennas.
        spare: The streams that start beside the greedy picks, for each antenna.
        tightening: How far tight backhaul lowers the first logits.
        frozen_from: The share of the iterations after which the gates stop moving.
        favour: The early iterations weigh users by this power of 1/rate,
        emphasis: and by this further power of their weight.
        slack_step: The share of its slack by which a logit moves.
        urge_step: The share of its urge by which the log of a user's power moves.
        damping: The share of their gradient that the beams pass on at each iteration. The whole
            gradient grows with the iterations, and its rare large values drown the rest.
    """

    first_links: int = 8
    spare: float = 2
    tightening: float = 2
    frozen_from: float = 0.9
    favour: float = 0.45
    emphasis: float = 0.9
    slack_step: float = 0.25
    urge_step: float = 0.2
    damping: float = 1


IN_USE = Mode()
IN_TRAINING = Mode(
    first_links=3,
    spare=0.5,
    tightening=3,
    frozen_from=0.75,
    favour=0,
    emphasis=0,
    slack_step=0,
    urge_step=0,
    damping=0.85,
)
