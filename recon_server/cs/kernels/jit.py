"""How kernels are compiled: without the GIL, and cached on disk until any of their sources changes."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from recon_server.cs.kernels.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity must survive, to reveal divergence


class _Entries(IndexDataCacheFile):  # type: ignore[misc]
    """One file a signature, named for all that went into it.

    numba's own index names its files by number. A process that dies between writing the two, or one that
    races another, leaves the index pointing at other machine code.
    """

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except Exception:  # absent, or damaged in any way: compiling writes it anew
            return None

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), data)
        for file in Path(self._cache_path).glob(self._index_name.removesuffix("nbi") + "*.nbc"):
            if self._source_stamp not in file.name:
                file.unlink(missing_ok=True)

    def _name(self, key: Any) -> str:
        variant = hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()[:16]
        return f"{self._index_name.removesuffix('nbi')}{self._source_stamp}.{variant}.nbc"


class _SourcesCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = source_digest(function.__module__, Path(inspect.getfile(function)))
        self._cache_file = _Entries(self._cache_path, self._impl.filename_base, digest[:16])

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:  # a full disk must not fail the scan
            _warn_of_no_cache()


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
