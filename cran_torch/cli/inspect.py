"""``cran inspect``: what a channel file holds, and a command that reads it."""

import math
import os
import shlex
from typing import Any

from jsonargparse import ArgumentParser, Namespace

_TRIAL_SNR_DB = 20


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument("file", type=str, help="A .mat, .npy, .npz, HDF5 or .pt file.")
    parser.add_argument(
        "--variable",
        type=str | None,
        metavar="NAME",
        help="The variable to give a command for. Default: the largest complex one.",
    )
    parser.add_argument(
        "--max_gib", type=float | None, metavar="GIB", help="The largest channel to read."
    )


def run(options: Namespace) -> None:
    """List the variables, and offer a command for the likeliest one."""
    from ..network.files.formats import MAX_GIB, opened
    from ..network.files.nodes import printable
    from ..network.files.survey import likeliest, survey

    path = os.path.expanduser(options.file)
    max_gib = MAX_GIB if options.max_gib is None else options.max_gib
    with opened(path, max_gib) as file:
        entries = survey(file.root, values=True)
    print(f"{printable(path)} ({file.format}) holds:")
    width = min(48, max((len(entry.name) for entry in entries), default=0))
    print("\n".join(f"  {entry.name:<{width}}  {entry.text}" for entry in entries) or "  nothing")

    variable = options.variable
    if variable is None:
        if not any(entry.size for entry in entries):
            raise ValueError(f"{printable(path)}: expected an array of numbers, but can read none")
        variable = likeliest([entry for entry in entries if entry.size])[0].name
    print(_advice(path, variable, max_gib, given_limit=options.max_gib is not None))


def _advice(path: str, variable: str, max_gib: float, *, given_limit: bool) -> str:
    from ..network.files.axes import GLOSSARY
    from ..network.files.formats import opened
    from ..network.files.guessing import guess
    from ..network.files.selection import Selection, select

    with opened(path, max_gib) as file:
        whole = select(file.root, variable)
        readings = {"To try": guess(whole, max_gib)}
        if len(whole.pieces) > 1:
            first = Selection(whole.pieces[0][0], (), whole.pieces[:1])
            readings = {
                "To try the arrays joined as one network": readings["To try"],
                "To try one of them alone": guess(first, max_gib),
            }
    limit = {"max_gib": max_gib} if given_limit else {}
    blocks = [
        f"\n{title}{_trial(path, reading | limit)}"
        for title, reading in readings.items()
        if reading is not None
    ]
    return "\n".join(
        [
            *blocks,
            "\nThe axes are only a guess from the shape: put them in the file's true order.",
            f"The words are {GLOSSARY}.",
            "Put in your own power and noise, linear or as --power_dbm and --noise_dbm.",
        ]
    )


def _trial(path: str, reading: dict[str, Any]) -> str:
    """What a reading gives, and its command. It is loaded first, so that the command works."""
    from ..network.files import load_channels
    from ..network.files.channels import sizes
    from ..network.recorded import RecordedDrop
    from ..support.checks import TooLargeError

    found = load_channels(path, **reading)
    drop = RecordedDrop(found)
    strongest = drop.strength_db.amax(-1)
    heard = strongest[strongest > -math.inf]
    decades = round((float(heard.median()) - _TRIAL_SNR_DB) / 10) if len(heard) else 0
    flags = {"channels": path, **reading, "power": 1, "noise": f"{10.0**decades:g}"}
    command = "solve"
    try:
        drop.batch()
    except TooLargeError:  # A simulation takes the samples one at a time.
        command = "simulate"
    words = " ".join(_flag(name, str(value)) for name, value in flags.items())
    return f" ({sizes(found.channel.shape, found.antennas, found.batch_axes)}):\n  cran {command} {words}"


def _flag(name: str, value: str) -> str:
    return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"
