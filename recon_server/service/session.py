"""One scan, from its header to its summary."""

import logging
import secrets
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from recon_server.core.errors import DeliveryError, ReconError, error_of_kind
from recon_server.core.findings import FINDINGS, MOST_FINDINGS, Assumption, Findings
from recon_server.core.image import Image
from recon_server.core.modality import Context, UnitResult, WorkUnit
from recon_server.core.protocol import Protocol
from recon_server.core.records import RecordStore
from recon_server.core.scan import Chunk, Header, Scan
from recon_server.cs import Diverged, OptionError
from recon_server.dicom.building import Instance, ScanBuilder
from recon_server.service.events import Listener, Notice, Progress, Summary
from recon_server.service.limits import Limits
from recon_server.service.modalities import modality_named, settings_for
from recon_server.service.page.status import Board, ScanStatus
from recon_server.service.storage.outputs import Sink
from recon_server.service.workers.backlog import Backlog, Entry
from recon_server.service.workers.executor import Executor

_log = logging.getLogger("recon_server.scan")
_PROGRESS_INTERVAL_S = 0.25

Log = logging.LoggerAdapter[logging.Logger]


def new_scan_id() -> str:
    """A scan's UIDs, DICOM times and file names all follow from this."""
    return f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(4)}"


def scan_log(scan_id: str) -> Log:
    return logging.LoggerAdapter(_log, {"scan_id": scan_id})


def as_recon_error(error: BaseException, log: Log) -> ReconError:
    """What a client may be told of any exception. A bug's traceback goes to the log."""
    if isinstance(error, ReconError):
        return error_of_kind(error.kind, str(error))  # without the traceback, which holds the scan's data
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
    `add` blocks while too many are pending. `worth_retrying` says that images were lost through no fault
    of the data.
    """

    def __init__(
        self,
        scan_id: str,
        header: Header,
        protocol: Protocol,
        listener: Listener,
        *,
        executor: Executor,
        records: RecordStore,
        limits: Limits,
        board: Board,
        sinks: Sequence[Sink],
        live: bool,
    ) -> None:
        self.id, self.log, self.sinks, self.worth_retrying = scan_id, scan_log(scan_id), sinks, False
        self._listener, self._executor, self._limits, self._board = listener, executor, limits, board
        modality = modality_named(header.modality)
        self.status = ScanStatus(scan_id, modality.name, protocol.name)
        self._errors = 0
        self._cancelled = threading.Event()
        self._reported = self._last_data = self.status.clock
        self.settings = settings_for(modality, protocol)
        for key, value in self.settings:
            if live and key.endswith("iterations") and isinstance(value, int):
                limits.require("iterations", value)
        notes = logging.LoggerAdapter(_log.getChild("note"), {"scan_id": scan_id})
        self._scan_assumptions: tuple[str, ...] = ()
        self._context = Context(
            self.warn,
            lambda text: notes.info("%s", text),
            records,
            limits.require,
            live,
            self._assume_of_scan,
        )
        self._assembler = modality.assembler(header, self.settings, self._context)
        started = datetime.fromisoformat(scan_id[:15])
        self._builder = ScanBuilder(scan_id, started, self.settings.dicom, records)
        self._backlog = Backlog(lambda: 2 * executor.workers + 3, limits.scan_memory_bytes)
        self._carries: dict[Any, Any] = {}
        self._courier = threading.Thread(target=self._deliver_all, name="courier", daemon=True)
        self._courier.start()
        board.begin(self.status)
        self.log.info("started: %s, protocol %s", modality.name, protocol.name)

    def add(self, chunk: Chunk) -> None:
        if chunk.kind == FINDINGS:
            self._context.report(Findings.of_chunk(chunk))
            return
        self._last_data, size = time.perf_counter(), chunk.nbytes
        self._limits.require("scan_memory_bytes", self._assembler.held_bytes + size)
        self._submit(self._assembler.add(chunk))
        self.status.received += chunk.count
        self.status.received_bytes += size
        if self._last_data - self._reported > _PROGRESS_INTERVAL_S:
            self._report_progress()

    def add_all(self, scan: Scan) -> Summary:
        """Add a stored scan's chunks, and finish."""
        try:
            for chunk in scan.chunks():
                if self._cancelled.is_set():
                    break
                self.add(chunk)
        except Exception as error:
            return self.finish(error)
        except BaseException:
            self.cancel()
            self.finish()
            raise
        return self.finish()

    def warn(self, text: str) -> None:
        warnings = self.status.warnings
        if text not in warnings and len(warnings) < MOST_FINDINGS:
            warnings.append(text)
            self.log.warning("%s", text)
            with suppress(ReconError):  # a client that cannot take it now finds it in the summary
                self._listener(Notice(text))

    def _assume(self, assumption: Assumption) -> None:
        assumptions = self.status.assumptions
        if str(assumption) not in assumptions and len(assumptions) < MOST_FINDINGS:
            assumptions.append(str(assumption))
            self.log.info("assumed: %s", assumption)

    def _assume_of_scan(self, assumption: Assumption) -> None:
        """A reader's or the assembler's guess also goes into the images of every later unit."""
        self._assume(assumption)
        if str(assumption) not in self._scan_assumptions and len(self._scan_assumptions) < MOST_FINDINGS:
            self._scan_assumptions += (str(assumption),)

    def client_left(self) -> None:
        """Stop working, unless the images have somewhere else to go."""
        if not self.sinks:
            self.cancel()

    def cancel(self, cause: ReconError | None = None) -> None:
        if cause is not None and self.status.state == "running":
            self._fail(cause)
        self._cancelled.set()
        self._backlog.cancel()

    def finish(self, error: BaseException | None = None) -> Summary:
        """Reconstruct and deliver what has arrived. `error` is what cut the scan short, if anything."""
        if error is not None and not (self._cancelled.is_set() and self._errors):
            self._fail(error)
        with self._guarded():
            self._submit(self._assembler.finish(error is not None or self._cancelled.is_set()))
        self._backlog.close()
        self._courier.join()
        del (
            self._assembler,
            self._carries,
            self._context,
        )  # a cycle would keep their arrays until a full collection
        for sink in self.sinks:
            with self._guarded():
                sink.close()
        if self._cancelled.is_set():
            self.worth_retrying = True
            if not self._errors:
                self._fail(ReconError("the scan was cancelled"))
        return self._conclude()

    def _conclude(self) -> Summary:
        status, now = self.status, time.perf_counter()
        if status.error and self._errors > 1:
            more = f"{status.error} (and {self._errors - 1} more errors)"
            status.error = error_of_kind(status.error.kind, more)
        status.seconds = now - status.clock
        status.latency_s = now - self._last_data if status.images else None
        status.state = "failed" if status.error else "done"
        self._board.end(status)
        self.log.info("finished: %d images in %.2f s", status.images, status.seconds)
        summary = Summary(
            self.id,
            status.images,
            status.seconds,
            status.method,
            (*status.warnings,),
            status.error,
            (*status.assumptions,),
            status.suspect_images,
        )
        self._listener(summary)
        return summary

    def _fail(self, error: BaseException, where: str = "") -> None:
        explained = as_recon_error(error, self.log)
        if where:
            explained = error_of_kind(explained.kind, f"{where}: {explained}")
        self.worth_retrying |= isinstance(error, DeliveryError | MemoryError)
        self.status.error, self._errors = self.status.error or explained, self._errors + 1
        self.log.error("%s", explained)

    @contextmanager
    def _guarded(self, where: str = "") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(error, where)

    def _submit(self, units: Iterable[WorkUnit]) -> None:
        for unit in units:
            entry = Entry(unit, unit.memory_bytes, assumptions=self._scan_assumptions)
            self._limits.require("scan_memory_bytes", entry.memory_bytes)
            self._backlog.wait_for_room(entry.memory_bytes)
            if not self._cancelled.is_set():
                entry.future = self._start(unit) if unit.chain is None else None
                self._backlog.put(entry)

    def _start(self, unit: WorkUnit) -> Future[UnitResult]:
        return self._executor.submit(self.id, unit, self._cancelled.is_set, self._carries.get(unit.chain))

    def _deliver_all(self) -> None:
        while self._backlog.take(self._deliver):
            pass
        with self._guarded():
            self._hand_over(self._builder.flush(), "")

    def _deliver(self, entry: Entry) -> None:
        unit = entry.unit
        with self._guarded(unit.label):
            entry.future = entry.future or self._start(unit)
            if self._cancelled.is_set():
                entry.future.cancel()
            try:
                result = entry.future.result()
            except CancelledError:
                return
            if self._cancelled.is_set():
                return
            if unit.chain is not None:
                self._carries[unit.chain] = result.carry
            for text in result.warnings:
                self.warn(text)
            self.status.convergence = result.history.get("change") or self.status.convergence
            for assumption in result.assumptions:
                self._assume(assumption)
            assumed = tuple(dict.fromkeys([*entry.assumptions, *map(str, result.assumptions)]))
            images = [
                replace(image, assumptions=assumed) for image in self._finite(result.images, unit.label)
            ]
            self._hand_over(self._builder.take(images), unit.label)
            self._report_progress()

    def _finite(self, images: list[Image], where: str) -> Iterator[Image]:
        for image in images:
            if np.isfinite(image.pixels).all():
                yield image
            else:
                self._fail(ReconError("the solver failed: the image holds NaN or infinite values"), where)

    def _hand_over(self, instances: list[Instance], where: str) -> None:
        for instance in instances:
            with self._guarded(where):
                self._deliver_instance(instance)

    def _deliver_instance(self, instance: Instance) -> None:
        image, status = instance.image, self.status
        if not image.preview:
            if not status.method:
                self.log.info("method: %s", image.method_text)
            status.images, status.method = status.images + 1, image.method_text
            status.suspect_images += image.suspect
        for sink in self.sinks:
            with self._guarded():
                sink.deliver(instance)
        self._listener(instance)
        status.show(instance)

    def _report_progress(self) -> None:
        self._reported, status = time.perf_counter(), self.status
        status.expected_images = self._assembler.expected_images
        self._listener(Progress(status.received, status.images, status.expected_images))
