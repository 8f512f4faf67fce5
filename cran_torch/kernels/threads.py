"""Sharing a batch's samples among as many threads as torch has."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy.typing import NDArray

# The least work that pays for starting a thread, in complex multiplications.
_LEAST_WORK = 2e6
# Samples differ in cost, so a thread that is done early takes more parts.
_PARTS_PER_THREAD = 8


def share(
    run: Callable[[NDArray], None], samples: NDArray, work: float, most: float = np.inf
) -> None:
    """Call ``run``, which releases the GIL, on parts of ``samples`` in at ``most`` so many threads.

    The threads last for this call alone, so a process that forks leaves none behind.
    """
    threads = int(min(torch.get_num_threads(), len(samples), work / _LEAST_WORK, most))
    if threads < 2:
        return run(samples)
    count = int(min(_PARTS_PER_THREAD * threads, len(samples), 2 * work / _LEAST_WORK))
    parts = iter(np.array_split(samples, count))

    def drain() -> None:
        for part in parts:
            run(part)

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(drain) for _ in range(threads - 1)]
        try:
            drain()
        finally:
            list(parts)  # After an interrupt, the helpers start no further part.
        for helper in helpers:
            helper.result()
