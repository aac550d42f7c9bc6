"""How kernels are compiled: cached on disk, without the GIL.

The cache watches only a kernel's own file. After changing what it calls in another file, delete the
`__pycache__` folders.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity must survive, to reveal divergence


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all of numba's compiler, which takes half a second.

    Kernels need only numba's runtime. Compiling still loads the rest.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


# This leans on numba's internals, so other releases take the ordinary way.
_CACHE = _QuickCache if numba.version_info.short == (0, 68) else FunctionCache


def kernel(function: Function) -> Function:
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # with no writable cache folder, every process compiles
        compiled._cache = _CACHE(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A piece of a kernel."""
    return cast(
        Function, numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False)(function)
    )
