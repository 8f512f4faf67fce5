"""Cholesky solves for one Hermitian matrix, with eight of its rows to a lane value.

A matrix is its lower triangle, from entry ``base`` of a lane buffer: the columns of its first
eight rows, then those of the next eight. A factor holds the reciprocals of its diagonal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .cholesky import triangle
from .compiling import leaf, routine
from .lanes import WIDTH, get, inner, load, put, real_in, scaled, splat, store, summed, tiles


@leaf
def start(tile: int) -> int:
    """Where the rows of that tile start, which is also the length of a matrix of so many tiles."""
    return WIDTH * triangle(tile)


@routine
def factorise(matrix: NDArray, base: int, size: int) -> float:
    """Overwrite a matrix with its factor. Returns the largest diagonal entry over its pivot."""
    worst = 1.0
    for j in range(size):
        own, lane = base + start(j // WIDTH), j % WIDTH
        diagonal, scale = get(matrix, own + j, lane).real, 0.0
        for tile in range(j // WIDTH, tiles(size)):
            at = base + start(tile)
            column = load(matrix, at + j)
            for p in range(j):
                column = column - inner(splat(get(matrix, own + p, lane)), load(matrix, at + p))
            if at == own:
                scale = 1 / math.sqrt(max(real_in(column, lane), 1e-15 * diagonal))
            store(matrix, at + j, scaled(column, splat(scale)))
        for above in range(lane):
            put(matrix, own + j, above, 0.0)
        put(matrix, own + j, lane, scale)
        worst = max(worst, diagonal * scale * scale)
    return worst


@routine
def forward(factor: NDArray, base: int, size: int, vectors: NDArray, at: int, first: int) -> None:
    """Overwrite eight vectors x, one in each lane, with L⁻¹ x.

    They are taken as zero before row ``first``, which is even.
    """
    for i in range(first, size, 2):  # Two rows at a time share their loads.
        row, lane, below = base + start(i // WIDTH), i % WIDTH, min(i + 1, size - 1)
        entry, other = load(vectors, at + i), load(vectors, at + below)
        for p in range(first, i):
            entry = entry - splat(get(factor, row + p, lane)) * load(vectors, at + p)
            other = other - splat(get(factor, row + p, lane + 1)) * load(vectors, at + p)
        entry = scaled(entry, splat(get(factor, row + i, lane)))
        other = other - splat(get(factor, row + i, lane + 1)) * entry
        store(vectors, at + below, scaled(other, splat(get(factor, row + below, lane + 1))))
        store(vectors, at + i, entry)


@routine
def substitute(factor: NDArray, size: int, vectors: NDArray, at: int, first: int) -> None:
    """Overwrite such vectors with (L Lᴴ)⁻¹ x from row ``first`` on, for a factor at base 0."""
    forward(factor, np.int64(0), size, vectors, at, first)
    for i in range(size - 1 & ~1, first - 1, -2):
        row, lane, other = start(i // WIDTH), i % WIDTH, splat(0.0)
        if i + 1 < size:
            other = scaled(load(vectors, at + i + 1), splat(get(factor, row + i + 1, lane + 1)))
            store(vectors, at + i + 1, other)
        entry = load(vectors, at + i) - inner(splat(get(factor, row + i, lane + 1)), other)
        entry = scaled(entry, splat(get(factor, row + i, lane)))
        store(vectors, at + i, entry)
        for p in range(first, i):
            change = inner(splat(get(factor, row + p, lane)), entry)
            change = change + inner(splat(get(factor, row + p, lane + 1)), other)
            store(vectors, at + p, load(vectors, at + p) - change)


@routine
def substitute_one(factor: NDArray, base: int, size: int, vector: NDArray) -> None:
    """Overwrite one vector x, which runs along the lanes, with (L Lᴴ)⁻¹ x."""
    for j in range(size):
        entry = get(vector, 0, j) * get(factor, base + start(j // WIDTH) + j, j % WIDTH).real
        for tile in range(j // WIDTH, tiles(size)):
            change = load(factor, base + start(tile) + j) * splat(entry)
            store(vector, tile, load(vector, tile) - change)
        put(vector, 0, j, entry)
    for j in range(size - 1, -1, -1):
        entry, below = get(vector, 0, j), splat(0.0)
        put(vector, 0, j, 0.0)
        for tile in range(tiles(size) - 1, j // WIDTH - 1, -1):
            below = below + inner(load(factor, base + start(tile) + j), load(vector, tile))
        scale = get(factor, base + start(j // WIDTH) + j, j % WIDTH).real
        put(vector, 0, j, (entry - summed(below)) * scale)
