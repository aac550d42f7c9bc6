"""Lends idle cores to a kernel, so that one slice uses the machine and many do not oversubscribe it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

COUNT = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
MOST_PARTS = min(COUNT, 4)  # beyond this the hand-over costs more than a slice's share of work
_LEAST_PIXELS = 200_000

_lock = threading.Lock()
_busy = _helpers = _lent = 0
_Outcomes = SimpleQueue[BaseException | None]
_tasks: SimpleQueue[tuple[Callable[..., None], tuple[Any, ...], _Outcomes]] = SimpleQueue()


@contextmanager
def occupied() -> Iterator[None]:
    """Mark the calling thread as using a core."""
    global _busy
    with _lock:
        _busy += 1
    try:
        yield
    finally:
        with _lock:
            _busy -= 1


def share(kernel: Callable[..., None], count: int, *arguments: Any, pixels: int = _LEAST_PIXELS) -> None:
    """Call `kernel(part, start, stop, *arguments)` on ranges that cover `range(count)`.

    `part` is below `MOST_PARTS` and picks the scratch space. The result must not depend on the split.
    `pixels` is the size of the whole job: a small one is not worth waking a thread for.
    """
    global _lent
    helpers = _borrow(min(count, MOST_PARTS) - 1) if pixels >= _LEAST_PIXELS else 0
    outcomes = _Outcomes()
    edges = [-(-count * part // (helpers + 1)) for part in range(helpers + 2)]
    for part in range(1, helpers + 1):
        _tasks.put((kernel, (part, edges[part], edges[part + 1], *arguments), outcomes))
    try:
        kernel(0, 0, edges[1], *arguments)
    finally:
        errors = [outcomes.get() for _ in range(helpers)]
        with _lock:
            _lent -= helpers
    for error in errors:
        if error is not None:
            raise error


def _borrow(wanted: int) -> int:
    """Reserve idle helpers, so that a nested or concurrent call never waits for a busy one."""
    global _helpers, _lent
    with _lock:
        granted = max(min(wanted, COUNT - max(_busy, 1) - _lent), 0)
        _lent += granted
        while _helpers < _lent:
            threading.Thread(target=_help, name="kernel-helper", daemon=True).start()
            _helpers += 1
    return granted


def _help() -> None:
    while True:
        kernel, arguments, outcomes = _tasks.get()
        try:
            kernel(*arguments)
        except BaseException as error:
            outcomes.put(error)
        else:
            outcomes.put(None)
        del arguments  # or the last scan's arrays stay alive while idle


def _forget_helpers() -> None:
    global _helpers, _lent, _tasks
    _helpers, _lent, _tasks = 0, 0, SimpleQueue()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
