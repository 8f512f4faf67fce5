"""TensorBoard logs."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import FileWriter, SummaryWriter

from ..model.problem import Problem
from ..model.solution import History
from ..support.storage import StrPath, shown_as


def open_writer(folder: StrPath) -> SummaryWriter:
    """A writer of a new event file in ``folder``. It holds nothing open, and nothing back."""
    return _Writer(str(folder))


class _Writer(SummaryWriter):
    """TensorBoard's own writes in a thread, where a full disk is a traceback that names no file."""

    file_writer: Any

    def _get_file_writer(self) -> FileWriter:
        if self.file_writer is None:
            self.file_writer = FileWriter.__new__(FileWriter)
            self.file_writer.event_writer = _EventFile(Path(self.log_dir))
        return self.file_writer


class _EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a run's files in the order of their names.
        self.path = folder / "events.out.tfevents.{:010}.{:09}".format(
            *divmod(time.time_ns(), 10**9)
        )
        self.add_event(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def add_event(self, event: Event) -> None:
        with shown_as(self.path), self.path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())


def add_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int = 0) -> None:
    """Log a figure as an image. Unlike the writer's own method, this does not load pyplot."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def add_verbatim(writer: SummaryWriter, tag: str, text: str, step: int = 0) -> None:
    """Log text as a code block, so that TensorBoard does not read it as Markdown or HTML."""
    writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), step)


def add_history(
    writer: SummaryWriter, problem: Problem, history: History, bandwidth_mhz: float
) -> None:
    """Log a solve's figures by iteration, as means over its batch. Step 0 is the start."""
    curves = {
        "weighted_sum_rate_mbps/delivered": history.weighted_sum_rate * bandwidth_mhz,
        "weighted_sum_rate_mbps/air": history.air_weighted_sum_rate * bandwidth_mhz,
        "pool/users": history.users,
        "pool/links": history.links,
        "pool/links_per_user": history.links / history.users.clamp(min=1),
        "time/seconds": step_seconds(history),
    }
    limits = problem.backhaul[..., None, :]
    limited = limits.isfinite() & (limits > 0)
    if limited.any():
        fullest = (history.air_load / limits).where(limited, 0).amax(-1)
        curves["backhaul/fullest_air_load_over_limit"] = fullest
    for tag, values in curves.items():
        means = values.double().reshape(-1, values.shape[-1]).mean(0)
        for step, value in enumerate(means.tolist()):
            writer.add_scalar(tag, value, step)


def step_seconds(history: History) -> Tensor:
    """The wall time of each iteration, ``[T]``, from a sample that ran to the end."""
    seconds = history.seconds.reshape(-1, history.seconds.shape[-1])
    # A sample that has stopped repeats its last entry.
    return seconds[(seconds.diff() != 0).sum(-1).argmax()]
