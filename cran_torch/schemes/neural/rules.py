"""The plain rules' settings that differ between training and use."""

from typing import NamedTuple


class Rules(NamedTuple):
    """How long the rules hold on to links and users.

    No gradient shows what a user that has dropped out would have added, so the network learns to
    serve too few. In use, the rules make up for that.

    Attributes:
        first_links: The links that a user starts with, where users outnumber antennas.
        tightening: How far tight backhaul lowers the first logits.
        frozen_from: The share of the iterations after which the gates stop moving.
        favour: The early iterations weigh users by this power of 1/rate.
    """

    first_links: int
    tightening: float
    frozen_from: float
    favour: float


IN_TRAINING = Rules(first_links=3, tightening=3, frozen_from=0.75, favour=0)
IN_USE = Rules(first_links=6, tightening=2, frozen_from=0.9, favour=0.45)
