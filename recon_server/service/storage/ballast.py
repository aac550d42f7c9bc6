"""Disk space that is claimed ahead and given up bit by bit, to spool raw data on a full disk."""

import os
from contextlib import suppress
from pathlib import Path


class Ballast:
    """A file with no content. Servers that share a state folder share it."""

    def __init__(self, path: Path, size: int) -> None:
        self._path, self._size = path, size

    @property
    def lacking_bytes(self) -> int:
        try:
            return max(self._size - self._path.stat().st_size, 0)
        except OSError:
            return self._size

    def refill(self) -> None:
        if hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
                try:
                    os.posix_fallocate(descriptor, 0, self._size)
                finally:
                    os.close(descriptor)

    def release(self, size: int) -> bool:
        """Whether so many bytes were freed. Write at once, before another program takes them."""
        with suppress(OSError):
            if (left := self._path.stat().st_size - size) >= 0:
                os.truncate(self._path, left)
                return True
        return False

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()
