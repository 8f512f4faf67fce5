"""One kernel calls another by its address, so that neither is compiled into the other."""

from typing import Any

from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import Decorator

# Callers leave out the first argument of such a function, which numba supplies.
_primitive: Decorator = intrinsic


def address(kernel: Any, *arguments: Any) -> int:
    """Where the kernel's code for such arguments is, once it is loaded or compiled."""
    signature = tuple(map(typeof, arguments))
    kernel.compile(signature)
    compiled = kernel.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@_primitive
def call(_: Any, target: Any, arguments: Any, like: Any) -> Any:
    """Run the kernel at an :func:`address`. ``like`` has the type of what it returns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        kernel = builder.inttoptr(args[0], convention.get_function_type(like, kinds).as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, result = convention.call_function(builder, kernel, like, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return like(types.int64, arguments, like), generate
