"""A numba value that holds one complex number for each of eight users.

The users' matrices are too small for LAPACK to be quick, so the kernels work on eight at once in
SIMD registers. LLVM splits the vectors to suit the processor. A :func:`buffer` holds a run of such
values, each as its real parts and then its imaginary parts.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from .compiling import Decorator, allocating, leaf

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)

# An operation on two values, as the instructions for its real and imaginary parts.
Emitter = Callable[..., tuple[Any, Any]]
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
    place = context.data_model_manager[array_type].get_field_position("data")
    data = builder.extract_value(array, place)
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [index])


def _lane_addresses(context: Any, builder: Any, array_type: Any, args: Any) -> list[Any]:
    """Of the real and the imaginary part that :func:`get` reads."""
    array, index, lane = args[:3]
    index = builder.add(index, builder.udiv(lane, lane.type(WIDTH)))
    value = _address(context, builder, array_type, array, index)
    numbers = builder.bitcast(value, ir.DoubleType().as_pointer())
    real = builder.gep(numbers, [builder.urem(lane, lane.type(WIDTH))])
    return [real, builder.gep(real, [lane.type(WIDTH)])]


def _complex(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts)


def _generator(emit: Emitter) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = emit(builder, *_parts(builder, args[0]), *_parts(builder, args[1]))
        return _joined(builder, *parts)

    return generate


def _binary(emit: Emitter) -> Any:
    def typer(_: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), _generator(emit)

    typer.__name__ = emit.__name__
    return intrinsic(typer)


def _add(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    return b.fadd(xr, yr), b.fadd(xi, yi)


def _subtract(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    return b.fsub(xr, yr), b.fsub(xi, yi)


def _multiply(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    real = b.fsub(b.fmul(xr, yr, flags=_FUSE), b.fmul(xi, yi, flags=_FUSE), flags=_FUSE)
    return real, b.fadd(b.fmul(xr, yi, flags=_FUSE), b.fmul(xi, yr, flags=_FUSE), flags=_FUSE)


@_binary
def inner(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    """conj(x) y."""
    real = b.fadd(b.fmul(xr, yr, flags=_FUSE), b.fmul(xi, yi, flags=_FUSE), flags=_FUSE)
    return real, b.fsub(b.fmul(xr, yi, flags=_FUSE), b.fmul(xi, yr, flags=_FUSE), flags=_FUSE)


@_binary
def dot(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
    """Re conj(x) y."""
    real = b.fadd(b.fmul(xr, yr, flags=_FUSE), b.fmul(xi, yi, flags=_FUSE), flags=_FUSE)
    return real, _VECTOR([0.0] * WIDTH)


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


def _as_operator(symbol: Any, emit: Emitter) -> None:
    @type_callable(symbol)
    def choose(_: Any) -> Any:
        return lambda left, right: _LANES if left == right == _LANES else None

    lower_builtin(symbol, _LANES, _LANES)(_generator(emit))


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


@_primitive
def get(_: Any, array: Any, index: Any, lane: Any) -> Any:
    """One lane of ``array[index]``. Lanes past the last run on into the following values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _lane_addresses(context, builder, array, args)
        return _complex(builder, [builder.load(address) for address in addresses])

    return types.complex128(array, types.intp, types.intp), generate


@_primitive
def put(_: Any, array: Any, index: Any, lane: Any, number: Any) -> Any:
    """Set what :func:`get` reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _lane_addresses(context, builder, array, args)
        for part, address in zip(_parts(builder, args[3]), addresses, strict=True):
            builder.store(part, address)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, types.complex128), generate


@_primitive
def picked(_: Any, numbers: Any, start: Any, places: Any, row: Any) -> Any:
    """``numbers[start + places[row]]``, for real numbers and places ``[n, WIDTH]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(numbers)(context, builder, args[0]).data
        table = context.make_array(places)(context, builder, args[2]).data
        real, top = _VECTOR(ir.Undefined), builder.mul(args[3], args[3].type(WIDTH))
        for lane in map(top.type, range(WIDTH)):
            place = builder.add(args[1], builder.load(builder.gep(table, [builder.add(top, lane)])))
            real = builder.insert_element(real, builder.load(builder.gep(data, [place])), lane)
        return _joined(builder, real, _VECTOR([0.0] * WIDTH))

    return _LANES(numbers, types.intp, places, types.intp), generate


@_primitive
def real_in(_: Any, value: Any, lane: Any) -> Any:
    """The real part of one lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), args[1])

    return types.float64(_LANES, types.intp), generate


@_primitive
def summed(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index, parts, half = ir.IntType(32), list(_parts(builder, args[0])), WIDTH
        while half := half // 2:
            swap = ir.VectorType(index, WIDTH)([lane ^ half for lane in range(WIDTH)])
            parts = [builder.fadd(v, builder.shuffle_vector(v, v, swap)) for v in parts]
        return _complex(builder, [builder.extract_element(v, index(0)) for v in parts])

    return types.complex128(_LANES), generate


@leaf
def tiles(count: int) -> int:
    """The values that ``count`` numbers fill."""
    return (count + WIDTH - 1) // WIDTH


@allocating
def buffer(length: int) -> NDArray:
    """Zeros for ``length`` values, aligned to a cache line."""
    raw = np.zeros(length * 2 * WIDTH + 8)
    return raw[(-np.int64(raw.ctypes.data) & 63) >> 3 :]
