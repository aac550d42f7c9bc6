"""Tells a sender why it is waiting, and ends the wait for a server that has frozen."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from recon_server.service.events import Listener, Notice

WORD_S = 10.0  # a server at work reports every second or so
GIVE_UP_S = 600.0  # long, since one of release 0.1.0 says nothing during a solve
_UPLOAD_WORD_S = 2.0


class Vigil:
    """The transport sets `hang_up`. The sender's own work does not count as the server's silence."""

    def __init__(self, url: str, listener: Listener) -> None:
        self._url, self._listener = url, listener
        self.hang_up: Callable[[], object] = lambda: None
        self.has_given_up = False
        self._heard, self._own_work = time.monotonic(), 0
        self._refused: float | None = None
        self._has_spoken = False
        self._lock, self._ended = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._watch, name="vigil", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()

    @contextmanager
    def own_work(self) -> Iterator[None]:
        """Reading the next chunk, or taking a reply. That it came to either shows that the server lives."""
        with self._lock:
            self._own_work += 1
        try:
            yield
        finally:
            with self._lock:
                self._own_work, self._heard, self._has_spoken = self._own_work - 1, time.monotonic(), False

    def note_failure(self) -> None:
        self._refused = time.monotonic()

    def _watch(self) -> None:
        while not self._ended.wait(min(WORD_S / 4, 0.5)):
            with self._lock:
                now = time.monotonic()
                silence_s = 0.0 if self._own_work else now - self._heard
                if self._refused and now - self._refused > _UPLOAD_WORD_S:
                    self._refused = None
                    self._say(
                        "the scan has failed; the rest is being sent for the server's spool (Ctrl-C stops)"
                    )
                if silence_s > GIVE_UP_S:
                    self.has_given_up = True
                    self.hang_up()
                elif silence_s > WORD_S and not self._has_spoken:
                    self._has_spoken = True
                    self._say(
                        f"{self._url} has not answered for {WORD_S:g} s, and may be frozen; "
                        f"waiting for up to {GIVE_UP_S:g} s"
                    )

    def _say(self, text: str) -> None:
        self._listener(Notice(text))
