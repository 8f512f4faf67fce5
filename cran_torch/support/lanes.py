"""A numba value that holds one complex number for each of eight users.

The users' matrices are too small for LAPACK to be quick, so the kernels work on eight at once in
SIMD registers. LLVM splits the vectors to suit the processor. In memory a run of such values is a
C-ordered float64 array ``[n, 2, WIDTH]``: real parts, then imaginary parts.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from .compiling import Decorator, kernel

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)

# Callers leave out the first argument of such a function, which numba supplies.
_primitive: Decorator = intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _joined(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), real, 0), imag, 1)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [index])


def _binary(emit: Callable[..., tuple[Any, Any]]) -> Any:
    """An operation on two values, from the instructions for its real and imaginary parts."""

    def typer(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = emit(builder, *_parts(builder, args[0]), *_parts(builder, args[1]))
            return _joined(builder, *parts)

        return _LANES(_LANES, _LANES), generate

    typer.__name__ = emit.__name__
    return intrinsic(typer)


@_binary
def _add(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    return b.fadd(xr, yr), b.fadd(xi, yi)


@_binary
def _subtract(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    return b.fsub(xr, yr), b.fsub(xi, yi)


@_binary
def _multiply(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    real = b.fsub(b.fmul(xr, yr, flags=_FUSE), b.fmul(xi, yi, flags=_FUSE), flags=_FUSE)
    return real, b.fadd(b.fmul(xr, yi, flags=_FUSE), b.fmul(xi, yr, flags=_FUSE), flags=_FUSE)


@_binary
def inner(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    """conj(x) y."""
    real = b.fadd(b.fmul(xr, yr, flags=_FUSE), b.fmul(xi, yi, flags=_FUSE), flags=_FUSE)
    return real, b.fsub(b.fmul(xr, yi, flags=_FUSE), b.fmul(xi, yr, flags=_FUSE), flags=_FUSE)


@_binary
def scaled(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    """x Re(y)."""
    return b.fmul(xr, yr), b.fmul(xi, yr)


@_binary
def inverse_root(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    """1 / sqrt(max(Re x, Re y))."""
    root_type = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(b.module, root_type, f"llvm.sqrt.v{WIDTH}f64")
    larger = b.select(b.fcmp_ordered(">", xr, yr), xr, yr)
    return b.fdiv(_VECTOR([1.0] * WIDTH), b.call(root, [larger])), _VECTOR([0.0] * WIDTH)


def _as_operator(symbol: Any, operation: Any) -> None:
    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]
        # numba compares the two signatures, annotations included.
        if left == _LANES and right == _LANES:
            return lambda left, right: operation(left, right)
        return None


_as_operator(operator.add, _add)
_as_operator(operator.sub, _subtract)
_as_operator(operator.mul, _multiply)


@_primitive
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = ir.IntType(32)
        everywhere = ir.VectorType(index, WIDTH)([0] * WIDTH)
        firsts = [
            builder.insert_element(_VECTOR(ir.Undefined), part, index(0))
            for part in _parts(builder, args[0])
        ]
        return _joined(builder, *(builder.shuffle_vector(v, v, everywhere) for v in firsts))

    return _LANES(types.complex128), generate


@_primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _LANES(array, types.intp), generate


@_primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index] = value``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _LANES), generate


@kernel
def buffer(length: int) -> NDArray:
    """Zeros for ``length`` values, aligned to a cache line."""
    size = length * 2 * WIDTH
    raw = np.zeros(size + 8)
    skip = (64 - np.int64(raw.ctypes.data) % 64) % 64 // 8
    return raw[skip : skip + size].reshape(length, 2, WIDTH)
