"""Opening HDF5 files, truncated ones included."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from recon_server.core.errors import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


class _Truncated(io.FileIO):
    """Claims to be endless, so that HDF5 opens it, and fails on the first read of what is missing."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(1 << 40) if whence == os.SEEK_END else super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        if count < len(buffer):
            raise OSError("read past the end of a truncated file")
        return count


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An `h5py.File`. A truncated file serves what it still holds; beyond that, reads raise `InputError`."""
    import h5py

    damage = "damaged"
    with ExitStack() as stack:
        try:
            try:
                file = h5py.File(path, "r", locking=False)
            except OSError as error:
                if "truncated" not in str(error):
                    raise
                damage = f"truncated (it ends after {path.stat().st_size} bytes)"
                file = h5py.File(stack.enter_context(_Truncated(path)), "r")
            yield stack.enter_context(file)
        except (OSError, KeyError, RuntimeError, SystemError):
            raise InputError(f"the HDF5 file is {damage}; copy it again") from None
