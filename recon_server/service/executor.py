"""Runs work units on a pool of threads. The kernels release the GIL, so threads fill the cores."""

import threading
import typing
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from threadpoolctl import threadpool_limits

from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.cs.kernels import cores


class Executor(typing.Protocol):
    @property
    def workers(self) -> int: ...

    @property
    def queued(self) -> int: ...

    def submit(
        self, scan_id: str, unit: WorkUnit, cancelled: Callable[[], bool], carry: Any
    ) -> Future[UnitResult]: ...

    def close(self) -> None: ...


_Job = tuple[Future[UnitResult], Callable[[], UnitResult]]


class LocalExecutor:
    """Scans take turns, so a short one is not starved behind a long one."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or cores.COUNT
        self._queues: dict[str, deque[_Job]] = {}
        self._changed = threading.Condition()
        self._closed = False
        # BLAS threads would compete with the workers, and change the last bits with their number.
        self._blas = threadpool_limits(1, "blas")
        for _ in range(self.workers):
            threading.Thread(target=self._work, name="worker", daemon=True).start()

    @property
    def queued(self) -> int:
        with self._changed:
            return sum(map(len, self._queues.values()))

    def submit(
        self, scan_id: str, unit: WorkUnit, cancelled: Callable[[], bool], carry: Any
    ) -> Future[UnitResult]:
        future: Future[UnitResult] = Future()
        with self._changed:
            job = (future, lambda: unit.reconstruct(cancelled, carry))
            self._queues.setdefault(scan_id, deque()).append(job)
            self._changed.notify()
        return future

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _work(self) -> None:
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._queues or self._closed)
            if not self._queues:
                return False
            scan_id = next(iter(self._queues))
            queue = self._queues.pop(scan_id)
            future, run = queue.popleft()
            if queue:
                self._queues[scan_id] = queue
        if future.set_running_or_notify_cancel():
            try:
                with cores.occupied():
                    result = run()
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(result)
        return True
