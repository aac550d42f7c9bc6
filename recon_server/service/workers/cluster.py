"""Runs work units on dask.distributed."""

import logging
import pickle
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import Any

from threadpoolctl import threadpool_limits

from recon_server.core import progress
from recon_server.core.errors import DeliveryError, InputError, ReconError
from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.core.text import quoted
from recon_server.core.version import VERSION
from recon_server.cs.kernels import cores
from recon_server.service.plugins import load_solvers

_log = logging.getLogger("recon_server.cluster")
_CONNECT_S, _POLL_S = 10, 0.5
_DASK_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB"}


@cache
def _prepare_worker() -> None:
    load_solvers()
    threadpool_limits(1, "blas")


def run_unit(version: str, payload: bytes) -> bytes:
    """What a worker runs. Both ways the data is opaque, so that dask neither walks nor prints it."""
    if version != VERSION:
        raise DeliveryError(f"a worker has recon-server {VERSION}, not {version}; install one release on all")
    _prepare_worker()
    unit, carry = pickle.loads(payload)
    with ExitStack() as stack:
        for _ in range(cores.COUNT):  # dask hands out the cores, so a kernel must not borrow any
            stack.enter_context(cores.occupied())
        return pickle.dumps(unit.reconstruct(lambda: False, carry), pickle.HIGHEST_PROTOCOL)


class _Task:
    """A unit as dask sees it. Its name, which dask logs on failure, says nothing of the patient."""

    def __init__(self, unit: WorkUnit, carry: Any) -> None:
        self.version, self.payload = VERSION, pickle.dumps((unit, carry), pickle.HIGHEST_PROTOCOL)

    def __call__(self) -> bytes:
        return run_unit(self.version, self.payload)


class ClusterExecutor:
    """Units travel through the scheduler, which keeps each until it is done, and so survives lost workers.

    With no worker for `patience_s`, units fail rather than wait.
    """

    def __init__(self, address: str, patience_s: float = 60) -> None:
        self.workers = self.sent_bytes = self.received_bytes = 0
        self._address, self._patience_s = address, patience_s
        self._tasks: dict[Future[UnitResult], tuple[str, Any]] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._client = self._connect()
        self._last_worker = time.monotonic()
        self._look()
        self._watcher = threading.Thread(target=self._watch, name="cluster", daemon=True)
        self._watcher.start()

    @property
    def queued(self) -> int:
        return max(len(self._tasks) - self.workers, 0)

    def submit(
        self,
        scan_id: str,
        unit: WorkUnit,
        cancelled: Callable[[], bool],
        carry: Any,
        watcher: progress.Watcher | None = None,
    ) -> Future[UnitResult]:
        future: Future[UnitResult] = Future()
        task = _Task(unit, carry)
        with self._lock:
            # A scan's later units rank below another scan's first.
            ahead = sum(owner == scan_id for owner, _ in self._tasks.values())
            try:
                remote = self._client.submit(task, key=f"unit-{secrets.token_hex(16)}", priority=-ahead)
            except Exception:
                future.set_exception(self._unreachable())
                return future
            self._tasks[future] = scan_id, remote
            self.sent_bytes += len(task.payload)
        future.add_done_callback(self._forget)
        remote.add_done_callback(partial(self._collect, future))
        return future

    def close(self) -> None:
        self._closed.set()
        self._watcher.join(2 * _POLL_S)
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_S)

    def _connect(self) -> Any:
        try:
            import dask
            import distributed
        except ImportError:
            raise InputError("--scheduler needs dask: pip install 'recon-server[cluster]'") from None
        dask.config.set(_DASK_SETTINGS)
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # what matters is reported from here
        # In two steps, so that one that fails can be closed. Left to itself, it hangs the process at exit.
        client = distributed.Client.__new__(distributed.Client)
        try:
            client.__init__(self._address, timeout=_CONNECT_S, set_as_default=False)
        except Exception as error:
            with suppress(Exception):
                client.close(timeout=1)
            client.status = "closed"
            if isinstance(error, OSError):
                raise self._unreachable() from None
            raise InputError(
                f"cannot use the scheduler {quoted(self._address)} ({error}); write tcp://HOST:PORT, "
                "or tls://HOST:PORT with dask's TLS settings"
            ) from None
        return client

    def _unreachable(self) -> DeliveryError:
        return DeliveryError(f"cannot reach the dask scheduler at {self._address}; is it running?")

    def _forget(self, future: Future[UnitResult]) -> None:
        with self._lock:
            _, remote = self._tasks.pop(future)
        remote.release()

    def _collect(self, future: Future[UnitResult], remote: Any) -> None:
        if not future.done():  # on a thread, since the unit is run again if its worker dies just now
            threading.Thread(target=self._fetch, args=(future, remote), name="fetch", daemon=True).start()

    def _fetch(self, future: Future[UnitResult], remote: Any) -> None:
        from distributed import KilledWorker

        with suppress(InvalidStateError):  # cancelled meanwhile
            try:
                payload = remote.result()
                self.received_bytes += len(payload)
                result = pickle.loads(payload)
            except KilledWorker:
                future.set_exception(ReconError("every worker that took it died; they may lack memory"))
            except BaseException as error:
                is_units = remote.status == "error" and isinstance(error, Exception)
                future.set_exception(error if is_units else self._unreachable())
            else:
                future.set_result(result)

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_S):
            self._look()

    def _look(self) -> None:
        try:
            if self._client.status == "closed":
                self._client = self._connect()
            workers = sum(self._client.nthreads().values())
        except Exception:
            workers = 0
        if workers != self.workers and not self._closed.is_set():
            _log.info("the cluster has %d worker threads", workers)
        self.workers = workers
        if workers:
            self._last_worker = time.monotonic()
        elif time.monotonic() - self._last_worker > self._patience_s:
            for future in list(self._tasks):
                with suppress(InvalidStateError):
                    future.set_exception(
                        DeliveryError(f"the cluster at {self._address} has no worker; start one")
                    )
