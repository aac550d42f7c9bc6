"""How kernels are compiled: without the GIL, and cached on disk until any of their sources changes."""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from recon_server.cs.kernels.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity must survive, to reveal divergence


class _SourcesCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_digest(function.__module__, Path(inspect.getfile(function)))


class _QuickCache(_SourcesCache):
    """Loads machine code without first importing all of numba's compiler, which takes half a second.

    Kernels need only numba's runtime. Compiling still loads the rest.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


# This leans on numba's internals, so other releases take the ordinary way.
_CACHE = _QuickCache if numba.version_info.short == (0, 68) else _SourcesCache


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("recon_server.kernels").warning(
        "warning: there is no writable folder for compiled kernels, so every process compiles them again; "
        "set NUMBA_CACHE_DIR to one"
    )


def kernel(function: Function) -> Function:
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    try:
        compiled._cache = _CACHE(function)
    except RuntimeError:
        _warn_of_no_cache()
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A piece of a kernel."""
    return cast(
        Function, numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False)(function)
    )
