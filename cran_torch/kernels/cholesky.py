"""Cholesky solves for eight small Hermitian matrices at once.

A matrix is its lower triangle, row after row, from entry ``base`` of a lane buffer. A factor
holds the reciprocals of its diagonal. A vector starts at entry ``at`` of its buffer.
"""

import numpy as np
from numpy.typing import NDArray

from .compiling import leaf, routine
from .lanes import WIDTH, dot, inner, inverse_root, load, real_in, scaled, splat, store

# A diagonal entry this many times its pivot marks a matrix as nearly singular.
ILL_CONDITIONED = 1e6


@leaf
def triangle(size: int) -> int:
    """The entries of a lower triangle, which is also where row ``size`` starts."""
    return size * (size + 1) >> 1


@routine
def factorise(matrix: NDArray, base: int, size: int) -> None:
    """Overwrite a matrix with its factor. Pivots lost to rounding are raised to stay positive."""
    for i in range(size):
        row = base + triangle(i)
        diagonal = load(matrix, row + i)
        pivot = diagonal
        for j in range(i):
            above = base + triangle(j)
            entry = load(matrix, row + j)
            for p in range(j):
                entry = entry - inner(load(matrix, above + p), load(matrix, row + p))
            entry = scaled(entry, load(matrix, above + j))
            store(matrix, row + j, entry)
            pivot = pivot - dot(entry, entry)
        store(matrix, row + i, inverse_root(pivot, scaled(diagonal, splat(1e-15))))


@routine
def forward(factor: NDArray, base: int, size: int, vector: NDArray, at: int, first: int) -> None:
    """Overwrite x with L⁻¹ x, where x is taken as zero before entry ``first``."""
    for i in range(first, size):
        row = base + triangle(i)
        entry = load(vector, at + i)
        for p in range(first, i):
            entry = entry - load(factor, row + p) * load(vector, at + p)
        store(vector, at + i, scaled(entry, load(factor, row + i)))


@routine
def substitute(factor: NDArray, base: int, size: int, vector: NDArray, at: int) -> None:
    """Overwrite x with (L Lᴴ)⁻¹ x."""
    forward(factor, base, size, vector, at, np.int64(0))
    for i in range(size - 1, -1, -1):
        row = base + triangle(i)
        entry = scaled(load(vector, at + i), load(factor, row + i))
        store(vector, at + i, entry)
        for p in range(i):
            store(vector, at + p, load(vector, at + p) - inner(load(factor, row + p), entry))


@routine
def nearly_singular(matrix: NDArray, factor: NDArray, base: int, size: int) -> int:
    """The lanes whose matrix is, as the bits of a number."""
    found = 0
    for i in range(size):
        inverse = load(factor, base + triangle(i) + i)
        ratio = scaled(scaled(load(matrix, base + triangle(i) + i), inverse), inverse)
        for lane in range(WIDTH):
            found |= (real_in(ratio, lane) > ILL_CONDITIONED) << lane
    return found
