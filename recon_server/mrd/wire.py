"""Exact reads from a byte stream, with a bound on what one message may ask for."""

import struct
from typing import Any, Protocol

import numpy as np

from recon_server.core.errors import InputError, LimitError
from recon_server.cs.arrays import Array

DEFAULT_MESSAGE_LIMIT = 1 << 30


class Readable(Protocol):
    def readinto(self, buffer: Any, /) -> int | None: ...


class StreamEnded(InputError):
    """The bytes stopped before the close message."""


class Reader:
    """`stream` must be buffered, so that a short read means its end."""

    def __init__(self, stream: Readable, message_limit: int = DEFAULT_MESSAGE_LIMIT) -> None:
        self._stream, self.message_limit = stream, message_limit
        self.position = 0

    def admit(self, size: int, what: str, limit: int | None = None) -> None:
        limit = self.message_limit if limit is None else limit
        if size > limit:
            raise LimitError(f"{what} of {size} bytes is over the size limit of {limit} bytes")

    def array(self, dtype: Any, shape: tuple[int, ...], what: str) -> Array:
        size = np.dtype(dtype).itemsize
        for length in shape:
            size *= length
        self.admit(size, what)
        raw = np.empty(size, np.uint8)
        self._fill(raw, size, what)
        return np.ndarray(shape, dtype, raw)

    def take(self, size: int, what: str, limit: int | None = None) -> bytes:
        self.admit(size, what, limit)
        raw = bytearray(size)
        self._fill(raw, size, what)
        return bytes(raw)

    def unpack(self, layout: str, what: str) -> tuple[Any, ...]:
        size = struct.calcsize(layout)
        return struct.unpack(layout, self.take(size, what, size))

    def sized(self, length_layout: str, what: str, limit: int | None = None) -> bytes:
        """A length, then that many bytes."""
        return self.take(self.unpack(length_layout, what)[0], what, limit)

    def _fill(self, buffer: Any, size: int, what: str) -> None:
        count = (self._stream.readinto(buffer) or 0) if size else 0
        self.position += count
        if count < size:
            raise StreamEnded(
                f"the data is truncated: it ended at byte {self.position}, while reading {what}"
            )
