"""One scan, from its header to its summary."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future
from datetime import datetime
from queue import Queue
from typing import Any

import numpy as np

from recon_server.core.errors import ReconError, error_of_kind
from recon_server.core.modality import Context, UnitResult, WorkUnit
from recon_server.core.protocol import Protocol
from recon_server.core.records import RecordStore
from recon_server.core.scan import Chunk, Header
from recon_server.cs import Diverged, OptionError
from recon_server.dicom.building import ScanBuilder
from recon_server.service.events import Listener, Notice, Progress, Summary
from recon_server.service.executor import Executor
from recon_server.service.modalities import modality_named, settings_for
from recon_server.service.outputs import Sink

_log = logging.getLogger("recon_server.scan")
_PROGRESS_INTERVAL_S = 0.25
_MOST_WARNINGS = 100


def new_scan_id(started: datetime) -> str:
    return f"{started:%Y%m%d-%H%M%S}-{secrets.token_hex(4)}"


def as_recon_error(error: BaseException, log: logging.LoggerAdapter[Any] | logging.Logger) -> ReconError:
    """What a client may be told of any exception. A bug's traceback goes to the log."""
    if isinstance(error, ReconError):
        return error
    if isinstance(error, OptionError):
        return error_of_kind("protocol", str(error))
    if isinstance(error, Diverged):
        return ReconError(f"the solver failed: {error}")
    if isinstance(error, MemoryError):
        return ReconError("the server ran out of memory")
    log.error("internal error", exc_info=error)
    return ReconError(f"internal error ({type(error).__name__}); the server's log has the details")


class Session:
    """The door's thread calls `add` for each chunk, then `finish` once, whatever happened.

    Units are reconstructed as they complete and delivered in that order, on a thread of the session's own.
    `add` blocks while too many are pending, which holds a fast sender back.
    """

    def __init__(
        self,
        header: Header,
        protocol: Protocol,
        listener: Listener,
        *,
        executor: Executor,
        records: RecordStore,
        sinks: Sequence[Sink],
        live: bool,
    ) -> None:
        self.started, self._clock = datetime.now(), time.perf_counter()
        self.id = new_scan_id(self.started)
        self.log = logging.LoggerAdapter(_log, {"scan_id": self.id})
        self._listener, self._executor, self._sinks = listener, executor, sinks
        self._warnings: list[str] = []
        self._errors: list[ReconError] = []
        self._cancelled = threading.Event()
        self._received = self._images = 0
        self._method, self._reported = "", self._clock
        modality = modality_named(header.modality)
        self.settings = settings_for(modality, protocol)
        notes = logging.LoggerAdapter(_log.getChild("note"), {"scan_id": self.id})
        context = Context(self.warn, lambda text: notes.info("%s", text), records, live=live)
        self._assembler = modality.assembler(header, self.settings, context)
        self._builder = ScanBuilder(self.id, self.started, self.settings.dicom)
        self._pending: Queue[tuple[WorkUnit, Future[UnitResult] | None] | None]
        self._pending = Queue(2 * executor.workers + 2)
        self._carries: dict[Any, Any] = {}
        self._courier = threading.Thread(target=self._deliver_all, name="courier", daemon=True)
        self._courier.start()
        self.log.info("started: %s, protocol %s", modality.name, protocol.name)

    def add(self, chunk: Chunk) -> None:
        self._submit(self._assembler.add(chunk))
        self._received += chunk.count
        if time.perf_counter() - self._reported > _PROGRESS_INTERVAL_S:
            self._report_progress()

    def warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.append(text)
            self.log.warning("%s", text)
            self._listener(Notice(text))

    def client_left(self) -> None:
        """Stop working, unless the images have somewhere else to go."""
        if not self._sinks:
            self.cancel()

    def cancel(self) -> None:
        self._cancelled.set()

    def finish(self, error: BaseException | None = None) -> Summary:
        """Reconstruct and deliver what has arrived. `error` is what cut the scan short, if anything."""
        if error is not None:
            self._fail(error)
        self._guarded(lambda: self._submit(self._assembler.finish(error is not None)))
        self._pending.put(None)
        self._courier.join()
        for sink in self._sinks:
            self._guarded(sink.close)
        if self._cancelled.is_set() and not self._errors:
            self._fail(ReconError("the scan was cancelled"))
        seconds = time.perf_counter() - self._clock
        summary = Summary(self.id, self._images, seconds, self._method, (*self._warnings,), self._verdict())
        self.log.info("finished: %d images in %.2f s", self._images, seconds)
        self._listener(summary)
        return summary

    def _verdict(self) -> ReconError | None:
        if len(self._errors) < 2:
            return self._errors[0] if self._errors else None
        return error_of_kind(
            self._errors[0].kind, f"{self._errors[0]} (and {len(self._errors) - 1} more errors)"
        )

    def _fail(self, error: BaseException, where: str = "") -> None:
        explained = as_recon_error(error, self.log)
        self._errors.append(error_of_kind(explained.kind, f"{where}: {explained}") if where else explained)
        self.log.error("%s", self._errors[-1])

    def _guarded(self, step: Callable[[], object], where: str = "") -> None:
        try:
            step()
        except Exception as error:
            self._fail(error, where)

    def _submit(self, units: Iterable[WorkUnit]) -> None:
        for unit in units:
            if not self._cancelled.is_set():
                self._pending.put((unit, self._start(unit) if unit.chain is None else None))

    def _start(self, unit: WorkUnit) -> Future[UnitResult]:
        return self._executor.submit(self.id, unit, self._cancelled.is_set, self._carries.get(unit.chain))

    def _deliver_all(self) -> None:
        while (entry := self._pending.get()) is not None:
            self._guarded(lambda entry=entry: self._deliver(*entry), entry[0].label)  # type: ignore[misc]

    def _deliver(self, unit: WorkUnit, future: Future[UnitResult] | None) -> None:
        future = future or self._start(unit)
        if self._cancelled.is_set():
            future.cancel()
        try:
            result = future.result()
        except CancelledError:
            return
        if self._cancelled.is_set():
            return
        if unit.chain is not None:
            self._carries[unit.chain] = result.carry
        for text in result.warnings:
            self.warn(text)
        for image in result.images:
            if not np.isfinite(image.pixels).all():
                raise ReconError("the solver failed: the image holds NaN or infinite values")
            instance = self._builder.add(image)
            if not (self._method or image.preview):
                self.log.info("method: %s", image.method_text)
            if not image.preview:
                self._images, self._method = self._images + 1, image.method_text
            for sink in self._sinks:
                self._guarded(lambda sink=sink, instance=instance: sink.deliver(instance))  # type: ignore[misc]
            self._listener(instance)
        self._report_progress()

    def _report_progress(self) -> None:
        self._reported = time.perf_counter()
        self._listener(Progress(self._received, self._images, self._assembler.expected_images))
