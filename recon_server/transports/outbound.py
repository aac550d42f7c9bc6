"""Replies waiting for a client."""

from collections.abc import Iterator
from queue import SimpleQueue


class Outbound:
    """Never blocks the session: a simple client sends its whole scan before it reads a byte."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[bytes | None] = SimpleQueue()
        self._abandoned = False

    def put(self, message: bytes) -> None:
        if not self._abandoned:
            self._queue.put(message)

    def close(self) -> None:
        self._queue.put(None)

    def abandon(self) -> None:
        """Nobody will read any more."""
        self._abandoned = True
        self.close()

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._queue.get, None)
