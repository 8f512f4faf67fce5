"""A training as a job of a scheduler such as Slurm: whose processes it has, and how it is ended."""

import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from .folder import LAST

TERMINATED = 128 + signal.SIGTERM
# SIGUSR1 is Slurm's usual warning of a time limit. Windows has none.
_ENDING = (signal.SIGTERM, getattr(signal, "SIGUSR1", signal.SIGTERM))


class Terminated(SystemExit):
    """SIGTERM or SIGUSR1 has ended a training. Uncaught, this leaves Python with status 143."""

    def __init__(self) -> None:
        super().__init__(TERMINATED)


def own_environment() -> LightningEnvironment:
    """An environment in which this process is the first, whatever a scheduler's variables say."""
    environment = LightningEnvironment()
    environment.set_global_rank(0)
    return environment


def is_launched(trainer: Trainer) -> bool:
    """Whether the trainer's processes are those that a scheduler or torchrun has started.

    Lightning takes any Slurm task for one of them, even where each task is a training of its own.
    """
    count = trainer.num_devices * trainer.num_nodes
    tasks = int(os.environ.get("SLURM_NTASKS", count))
    return count > 1 and (tasks == count or trainer.num_nodes > 1)


def join(trainer: Trainer) -> None:
    """Wait for the other processes, if a scheduler or torchrun was to start them."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, LightningEnvironment | None) or torch.distributed.is_initialized():
        return
    environment.validate_settings(trainer.num_devices, trainer.num_nodes)
    print(
        f"Process {trainer.global_rank + 1} of {trainer.world_size} is waiting for the others at "
        f"{environment.main_address}:{environment.main_port}. Under Slurm, they come only if srun "
        "starts this command, with --ntasks-per-node equal to the trainer's devices.",
        file=sys.stderr,
        flush=True,
    )
    # The wait is in C++, where a handler of Python's would never run.
    with _handling((signal.SIGINT, *_ENDING), signal.SIG_DFL):
        trainer.strategy.setup_environment()


class Termination(Callback):
    """Ends a training on SIGTERM or SIGUSR1: with a checkpoint after the step, or else at once.

    Lightning's own handler saves nothing, and exits with 0.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.received, self.unsaved = folder, False, False

    def __call__(self, *_: Any) -> None:
        self.received = True
        if not self.unsaved:
            raise Terminated

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around ``fit``. Ctrl-C and SIGTERM leave it as KeyboardInterrupt and as Terminated."""
        try:
            # Lightning changes the handler of Ctrl-C, and does not put it back.
            with _handling([signal.SIGINT], None), _handling(_ENDING, self):
                yield
        except (SystemExit, SystemError) as error:
            # A kernel wraps what is raised in it, and Lightning answers Ctrl-C by leaving Python.
            if self.received:
                raise Terminated from None
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        _handle(dict.fromkeys(_ENDING, self))

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.unsaved = True

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.received, all=False):
            self.received = True
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)
            self.saved()

    def saved(self) -> None:
        """Note that the latest step is in a checkpoint, so that SIGTERM need not wait."""
        self.unsaved = False
        if self.received:
            raise Terminated


@contextmanager
def _handling(names: Iterable[signal.Signals], handler: Any) -> Iterator[None]:
    earlier = {name: signal.getsignal(name) for name in names}
    _handle(dict.fromkeys(earlier, handler))
    try:
        yield
    finally:
        _handle(earlier)


def _handle(handlers: dict[signal.Signals, Any]) -> None:
    if threading.current_thread() is threading.main_thread():
        for name, handler in handlers.items():
            if handler is not None:
                signal.signal(name, handler)
