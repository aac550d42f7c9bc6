"""How kernels are compiled: cached on disk, without the GIL.

The cache watches only a kernel's own file. After changing what it calls in another file, delete the
`__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity must survive, to reveal divergence


def kernel(function: Function) -> Function:
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile in every process
        return cast(Function, numba.njit(**options)(function))


def inline(function: Function) -> Function:
    """A piece of a kernel."""
    return cast(
        Function, numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False)(function)
    )
