"""The ways in which people save a channel: its axes' order, its name and what lies beside it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.random import Generator
from numpy.typing import NDArray

from .channels import AXES, KINDS, pick, rayleigh

# By whether the file is MATLAB's. Where an order is listed twice, it is twice as likely.
_ORDERS = {
    True: (
        *("rx tx user bs", "rx tx user bs", "rx tx bs user", "tx rx user bs", "tx rx bs user"),
        *("user rx tx bs", "user bs rx tx", "bs user rx tx"),
    ),
    False: (
        *("user rx bs tx", "user bs rx tx", "user bs rx tx", "bs user rx tx", "bs user rx tx"),
        *("user bs tx rx", "bs tx user rx", "rx tx user bs"),
    ),
}
_ANY_ORDER = 0.1
_NAMES = ("H", "H", "H", "h", "Hall", "H_dl", "channel", "chan", "CSI", "G", "data", "A", "X")
_GAIN_NAMES = ("beta", "BETAA", "gainOverNoise", "pathloss", "G")
# Each author's names for the sizes. Single letters mean different things to different authors.
_COUNTS = (
    {"user": "K", "tx": "Nt", "rx": "Nr", "bs": "B", "sample": "nMonte", "subcarrier": "Nc"},
    {"user": "K", "tx": "M", "rx": "N", "bs": "L", "sample": "nbrOfRealizations"},
    {"user": "K", "tx": "N", "bs": "M", "sample": "iter"},
    {"user": "K", "tx": "N", "rx": "M", "bs": "L", "sample": "T"},
    {"user": "num_users", "tx": "num_tx_ant", "rx": "num_rx_ant", "bs": "num_bs"}
    | {"sample": "num_samples", "subcarrier": "fft_size"},
    {"user": "nUE", "tx": "nTx", "rx": "nRx", "bs": "nAP", "sample": "nTrials"},
    {"user": "I", "tx": "T", "rx": "R", "bs": "K"},
)


@dataclass(frozen=True)
class Case:
    """A file, and its right reading.

    Attributes:
        kind: The kind of channel.
        path: The file.
        variable: The channel's name, or those of its parts.
        words: The word of each axis that is longer than 1, with those of any cells first.
    """

    kind: str
    path: Path
    variable: str
    words: tuple[str, ...]


def make(seed: int, folder: Path) -> Case:
    """Write the file of this seed."""
    rng = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    channel, matlab = KINDS[kind](rng), bool(rng.random() < 0.6)
    sizes = {axis: size for axis, size in zip(AXES, channel.shape, strict=True) if size > 1}
    order = _order(rng, matlab)
    channel = channel.transpose([AXES.index(axis) for axis in order])
    words = [axis for axis in order if axis in sizes or (axis == "rx" and rng.random() < 0.15)]
    channel = channel.reshape([sizes.get(axis, 1) for axis in words])

    counts = {name: sizes[role] for role, name in pick(rng, _COUNTS).items() if role in sizes}
    stated = rng.random() < (0.4 if matlab else 0.15)
    variables: dict[str, Any] = counts | {"SNR_dB": 10, "P": 1} if stated else {}
    if rng.random() < (0.3 if matlab else 0.1):
        variables |= _workspace(rng, sizes)
    if stated and "user rx" in " ".join(words) and "rx" in sizes and rng.random() < 0.3:
        at = words.index("user")
        channel = channel.reshape(*channel.shape[:at], -1, *channel.shape[at + 2 :])
        words[at : at + 2] = [f"(user rx={sizes['rx']})"]
    name = pick(rng, _NAMES if np.iscomplexobj(channel) else _GAIN_NAMES)
    saved, words = _stored(rng, name, channel, words, matlab)
    variables |= saved

    tags = [f"{word}{size}" for word, size in counts.items()] * (rng.random() < 0.15)
    path = folder / "_".join(["channels", *tags])
    if matlab:
        scipy.io.savemat(path := path.with_suffix(".mat"), variables)
    elif len(variables) == 1 and rng.random() < 0.6:
        np.save(path := path.with_suffix(".npy"), saved.pop(name))
    else:
        np.savez(path := path.with_suffix(".npz"), **variables)
    long = [word for word in words if word != "rx" or word in sizes]
    return Case(kind, path, ",".join(saved) or "data", tuple(long))


def _order(rng: Generator, matlab: bool) -> list[str]:
    order = pick(rng, _ORDERS[matlab]).split()
    if rng.random() < _ANY_ORDER:
        rng.shuffle(order)
    order = [*order, "subcarrier"] if rng.random() < 0.7 else ["subcarrier", *order]
    return ["sample", *order] if rng.random() < (0.3 if matlab else 0.9) else [*order, "sample"]


def _stored(
    rng: Generator, name: str, channel: NDArray, words: list[str], matlab: bool
) -> tuple[dict[str, Any], list[str]]:
    """The channel as one array, as cells or as real and imaginary parts, with its axes' words."""
    chance = rng.random() if np.iscomplexobj(channel) else 1
    if chance < 0.07:
        real, imag = pick(rng, (("_real", "_imag"), ("_re", "_im"), ("r", "i"), ("_I", "_Q")))
        return {name + real: channel.real, name + imag: channel.imag}, ["part", *words]
    if chance < 0.17 and not matlab:
        at = pick(rng, (len(words), len(words), int(words[0] == "sample")))
        parts = np.stack([channel.real, channel.imag], at)
        return {name: parts}, [*words[:at], "part", *words[at:]]
    outer = [word for word in words if word in ("user", "bs")]
    if chance < 0.22 and matlab and outer and len(words) > 2:
        outer = outer[len(outer) + 2 - len(words) :] if len(words) < len(outer) + 2 else outer
        channel = np.moveaxis(channel, [words.index(word) for word in outer], range(len(outer)))
        cells = np.empty(channel.shape[: len(outer)], object)
        for index in np.ndindex(cells.shape):
            cells[index] = channel[index]
        return {name: cells}, outer + [word for word in words if word not in outer]
    return {name: channel}, words


def _workspace(rng: Generator, sizes: dict[str, int]) -> dict[str, NDArray]:
    """Some of what a script leaves beside its channel."""
    samples, users, _, stations, tx, _ = (sizes.get(axis, 1) for axis in AXES)
    beams, square = rayleigh(rng, tx * stations, users), rayleigh(rng, tx, tx)
    found = {
        pick(rng, ("W", "F", "V", "precoder", "Q")): beams / np.linalg.norm(beams, axis=0),
        pick(rng, ("R", "C", "cov")): square @ square.conj().T,
        pick(rng, ("S", "symbols", "x")): 1j ** rng.integers(4, size=(users, 1000)),
        pick(rng, ("noise", "n", "Z")): rayleigh(rng, users, 1000),
        pick(rng, ("y", "rx_signal")): rayleigh(rng, users, 1000),
        pick(rng, ("sum_rate", "SE", "results")): 10 * rng.random((samples, 7)),
        pick(rng, ("ue_pos", "userLoc", "UEpositions")): 500 * rng.random((users, 2)),
        pick(rng, ("bs_pos", "APpositions")): 500 * rng.random((stations, 2)),
        pick(rng, ("D", "dist")): 500 * rng.random((stations, users)),
        "snr_range": np.arange(0.0, 35, 5),
    }
    return {name: values for name, values in found.items() if rng.random() < 0.4}


def roles(words: tuple[str, ...]) -> tuple[str, ...]:
    """What decides the channel that is read: all batch words are alike."""
    return tuple("batch" if word.startswith(("sample", "subcarrier")) else word for word in words)
