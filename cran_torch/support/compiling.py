"""The kernels' decorators, and a cache that is keyed on all that a kernel is built from.

numba's own cache sees only the file that defines a function, so it would go on running a kernel
after a change to a function or a constant that the kernel imports.
"""

import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from numba import config, njit
from numba.core import caching

Decorator = Callable[[Callable[..., Any]], Any]


def _compiler(stored: bool, **options: Any) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        if stored and not config.DISABLE_JIT:
            try:
                compiled._cache = _Cache(function)
            except RuntimeError:
                _warn_uncached()
        return compiled

    return decorate


# What Python calls. Its cached code holds that of everything it calls.
kernel = _compiler(True)
# For code that allocates nothing. On small problems, counting references and passing arrays cost
# more than the maths. Only compiled code may call it.
_LEAF: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
leaf = _compiler(False, **_LEAF)
# A leaf whose sums may be reordered, so that they vectorise.
summing = _compiler(False, fastmath={"reassoc", "contract"}, **_LEAF)


def stamp(module: ModuleType) -> str:
    """A hash of the module's source and constants, and of its package's modules that it uses."""
    package, digest, found = module.__name__.partition(".")[0], hashlib.sha256(), [module]
    for each in found:
        digest.update(_source(each))
        for name, value in vars(each).items():
            if isinstance(value, int | float | complex | tuple):
                digest.update(f"{name}={value!r}".encode())
            home = inspect.getmodule(getattr(value, "py_func", value))
            if home and home not in found and home.__name__.partition(".")[0] == package:
                found.append(home)
    return digest.hexdigest()[:20]


@cache
def _source(module: ModuleType) -> bytes:
    return Path(inspect.getfile(module)).read_bytes()


class _Stamped:
    def __init__(self, function: Callable[..., Any], path: str) -> None:
        super().__init__(function, path)  # type: ignore[call-arg]
        self.stamp = stamp(sys.modules[function.__module__])

    def get_source_stamp(self) -> str:
        return self.stamp


class _Chosen(_Stamped, caching.UserProvidedCacheLocator):
    """Under ``NUMBA_CACHE_DIR``, where installations with the same kernels share them."""

    def get_cache_path(self) -> str:
        return str(Path(config.CACHE_DIR, f"cran_torch_{self.stamp}"))


class _Beside(_Stamped, caching.InTreeCacheLocator):
    """In ``__pycache__``."""


class _AtHome(_Stamped, caching.UserWideCacheLocator):
    """In the user's cache folder."""


class _Files(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar[list[type]] = [_Chosen, _Beside, _AtHome]


class _Cache(caching.FunctionCache):
    _impl_class = _Files

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            _warn_uncached()


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "cran_torch cannot store its compiled kernels, so each process compiles them again; set "
        "NUMBA_CACHE_DIR to a folder that is writable and has room",
        stacklevel=1,
    )
