"""Channels of the kinds that papers use, each as an array with named axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

#: The axes of every array here. Those that a kind lacks have length 1.
AXES = ("sample", "user", "rx", "bs", "tx", "subcarrier")
_USERS = (2, 3, 4, 4, 5, 6, 8, 8, 10, 12, 16, 20, 30)
_ARRAYS = (4, 4, 6, 8, 8, 10, 12, 16, 16, 20, 32, 32, 64, 64, 100, 128, 256)
_SAMPLES = (10, 20, 30, 50, 64, 100, 100, 100, 200, 300, 500, 500, 1000, 1000, 2000, 5000)
_SUBCARRIERS = (12, 16, 32, 52, 64, 64, 72, 128, 256, 512)
_MOST_NUMBERS = 400_000


def pick(rng: Generator, options: Any) -> Any:
    """One of them, each as likely."""
    return options[rng.integers(len(options))]


def rayleigh(rng: Generator, *shape: int) -> NDArray:
    """Independent CN(0, 1) numbers."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def _shape(rng: Generator, sampled: float, **sizes: int) -> tuple[int, ...]:
    """These sizes, and with the chance ``sampled`` some samples, if the file stays small."""
    shape = [sizes.get(axis, 1) for axis in AXES]
    fitting = [count for count in _SAMPLES if count * math.prod(shape) <= _MOST_NUMBERS]
    if fitting and rng.random() < sampled:
        shape[0] = pick(rng, fitting)
    return tuple(shape)


def _cell(rng: Generator, rx: int = 1) -> dict[str, int]:
    """One BS's sizes. One time in ten, its users may outnumber its antennas."""
    users = pick(rng, _USERS)
    fewest = 0 if rng.random() < 0.1 else users
    return {"user": users, "rx": rx, "tx": pick(rng, [n for n in _ARRAYS if n >= max(fewest, rx)])}


def _loss(rng: Generator, shape: tuple[int, ...]) -> NDArray:
    """Each link's amplitude, from random places, which each sample may draw anew."""
    samples, users, _, stations, *_ = shape
    drops = pick(rng, (1, samples))
    here, there = rng.random((drops, users, 1, 2)), rng.random((drops, 1, stations, 2))
    metres = 20 + 500 * np.linalg.norm(here - there, axis=-1)
    shadowing = pick(rng, (0, 4, 8)) * rng.standard_normal(metres.shape)
    decibels = -30 - pick(rng, (25, 30, 37.6)) * np.log10(metres) + shadowing
    return 10 ** (decibels / 20)[:, :, None, :, None, None]


def _paths(rng: Generator, shape: tuple[int, ...], count: int) -> NDArray:
    """A few paths between linear arrays, each with its own angles and delay."""
    samples, users, rx, stations, tx, subcarriers = shape
    links = (count, samples, users, 1, stations, 1, 1)
    leave, arrive = np.pi * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (2, *links)))
    delay = 2 * np.pi * rng.uniform(0, pick(rng, (0.03, 0.07, 0.25)), links)
    waves = rayleigh(rng, *links) * np.exp(1j * arrive * np.arange(rx)[:, None, None, None])
    waves = waves * np.exp(1j * leave * np.arange(tx)[:, None])
    return (waves * np.exp(-1j * delay * np.arange(subcarriers))).sum(0)


def _miso(rng: Generator) -> NDArray:
    return rayleigh(rng, *_shape(rng, 0.7, **_cell(rng)))


def _miso_with_loss(rng: Generator) -> NDArray:
    shape = _shape(rng, 0.7, **_cell(rng))
    return rayleigh(rng, *shape) * _loss(rng, shape)


def _mimo(rng: Generator) -> NDArray:
    shape = _shape(rng, 0.6, **_cell(rng, pick(rng, (2, 2, 2, 3, 4, 4))))
    return rayleigh(rng, *shape) * pick(rng, (1, _loss(rng, shape)))


def _one_link(rng: Generator) -> NDArray:
    return rayleigh(rng, *_shape(rng, 0.8, rx=pick(rng, (2, 4, 8)), tx=pick(rng, (4, 8, 16, 64))))


def _cells(rng: Generator) -> NDArray:
    stations, rx = pick(rng, (2, 3, 3, 4, 4, 7, 9)), pick(rng, (1, 1, 1, 2))
    users, tx = stations * pick(rng, (1, 2, 3, 4, 5, 8, 10)), pick(rng, (2, 4, 4, 8, 16, 32, 64))
    shape = _shape(rng, 0.5, user=users, rx=rx, bs=stations, tx=tx)
    return rayleigh(rng, *shape) * (_loss(rng, shape) if rng.random() < 0.85 else 1)


def _cloud(rng: Generator) -> NDArray:
    """A few BSs that serve all users together."""
    sizes = {"bs": pick(rng, (2, 3, 4, 5, 6, 7, 8)), "tx": pick(rng, (2, 4, 8, 16, 32, 64))}
    sizes |= {"user": pick(rng, (4, 6, 8, 10, 12, 15, 20, 24, 30, 40, 50))}
    shape = _shape(rng, 0.5, rx=pick(rng, (1, 1, 1, 2)), **sizes)
    return rayleigh(rng, *shape) * _loss(rng, shape)


def _access_points(rng: Generator) -> dict[str, int]:
    stations = pick(rng, (10, 16, 20, 25, 30, 40, 50, 64, 100, 200))
    users = pick(rng, [n for n in (4, 5, 6, 8, 10, 15, 20, 30, 40) if n < stations])
    return {"user": users, "bs": stations}


def _cell_free(rng: Generator) -> NDArray:
    shape = _shape(rng, 0.5, tx=pick(rng, (1, 2, 4, 4, 8)), **_access_points(rng))
    return rayleigh(rng, *shape) * _loss(rng, shape)


def _gains(rng: Generator) -> NDArray:
    gains = _loss(rng, _shape(rng, 0.5, **_access_points(rng))) ** 2
    return pick(rng, (gains, 10 * np.log10(gains)))


def _satellite(rng: Generator) -> NDArray:
    """Each user is near one feed's beam, and all feeds reach it with one phase."""
    feeds = pick(rng, (7, 7, 9, 19, 37))
    shape = _shape(rng, 0.3, user=feeds * pick(rng, (1, 2, 5, 10)), tx=feeds)
    centres = rng.random((feeds, 2)) * math.sqrt(feeds)
    places = centres[np.arange(shape[1]) % feeds] + 0.2 * rng.standard_normal((*shape[:2], 2))
    pattern = 1 / (1 + 10 * ((places[:, :, None] - centres) ** 2).sum(-1))
    return (pattern * np.exp(2j * np.pi * rng.random((*shape[:2], 1)))).reshape(shape)


def _millimetre_wave(rng: Generator) -> NDArray:
    shape = _shape(rng, 0.7, **_cell(rng, pick(rng, (1, 1, 4))))
    return _paths(rng, shape, pick(rng, (1, 3, 5))) * pick(rng, (1, _loss(rng, shape)))


def _ofdm(rng: Generator) -> NDArray:
    sizes = {"user": pick(rng, (1, 2, 4, 4, 8, 10)), "tx": pick(rng, (8, 16, 32, 64))}
    sizes |= {"rx": pick(rng, (1, 1, 2)), "subcarrier": pick(rng, _SUBCARRIERS)}
    shape = _shape(rng, 0.5, **sizes)
    return _paths(rng, shape, 6) * pick(rng, (1, _loss(rng, shape)))


KINDS: dict[str, Callable[[Generator], NDArray]] = {
    "MISO": _miso,
    "MISO with path loss": _miso_with_loss,
    "multi-user MIMO": _mimo,
    "one MIMO link": _one_link,
    "several cells": _cells,
    "C-RAN": _cloud,
    "cell-free": _cell_free,
    "large-scale gains": _gains,
    "satellite": _satellite,
    "millimetre wave": _millimetre_wave,
    "OFDM": _ofdm,
}
