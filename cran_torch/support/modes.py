"""Changes to a module's mode and to torch's random state that last for one block."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def evaluating(scheme: object) -> Iterator[None]:
    """Evaluation mode and no graph. Each submodule then gets its own mode back.

    It leaves Lightning's inference mode, whose tensors a solver's cache could not train with.
    """
    modules = list(scheme.modules()) if isinstance(scheme, torch.nn.Module) else []
    modes = [module.training for module in modules]
    try:
        with torch.inference_mode(False), torch.no_grad():
            if modules:
                modules[0].eval()
            yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """A seed for torch's CPU generator, so that a user's scheme may draw at random and repeat."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**64)
        yield
