"""Reconstructs spooled scans whose images never arrived, and keeps the spool within its age."""

import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path

from recon_server.core.errors import DeliveryError
from recon_server.core.files import private_folder
from recon_server.core.protocol import Protocol
from recon_server.mrd.stream_file import read_stream_file, spooled_protocol
from recon_server.service.service import Service
from recon_server.service.session import Session, as_recon_error, scan_log
from recon_server.service.storage.outputs import FolderSink
from recon_server.service.storage.spool import Spool, SpoolFile

# The wait before each attempt. A scan that brings the server down must not do so for ever, and a server that
# keeps dying young for another reason must not use up a scan's attempts.
DELAYS_S = (0, 0, 10, 60, 300)
_TIDY_INTERVAL_S = 60


class Recovery:
    """Images go to the service's outputs, with the names and UIDs that they had; or else to `fallback`."""

    def __init__(self, service: Service, spool: Spool, fallback: Path) -> None:
        self._service, self._spool, self._fallback = service, spool, fallback
        self._due: dict[SpoolFile, float] = {}
        self._changed = threading.Condition()
        self._session: Session | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name="recovery", daemon=True)
        for file in spool.undelivered():
            self.add(file)

    @property
    def waiting(self) -> int:
        return len(self._due) + (self._session is not None)

    def add(self, file: SpoolFile) -> None:
        delay_s = DELAYS_S[file.attempts] if file.attempts < len(DELAYS_S) else 0
        with self._changed:
            self._due[file] = time.monotonic() + delay_s
            self._changed.notify()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()
        if session := self._session:
            session.cancel(DeliveryError("the server is stopping; the next start takes this scan up again"))
        if self._thread.is_alive():
            self._thread.join(5)
        with self._changed:
            while self._due:
                self._due.popitem()[0].leave()

    def _work(self) -> None:
        while not self._stopping:
            self._tidy()
            if file := self._next():
                self._recover(file)

    def _next(self) -> SpoolFile | None:
        """A scan that is due; or None, after waiting for a while."""
        with self._changed:
            if self._stopping:
                return None
            file = min(self._due, key=self._due.__getitem__, default=None)
            wait_s = self._due[file] - time.monotonic() if file else _TIDY_INTERVAL_S
            if file and wait_s <= 0:
                del self._due[file]
                return file
            self._changed.wait(min(wait_s, _TIDY_INTERVAL_S))
        return None

    def _recover(self, file: SpoolFile) -> None:
        log = scan_log(file.scan_id)
        if file.attempts >= len(DELAYS_S):
            file.retire([])
            log.error("not recovered in %d attempts; try `recon-server replay %s`", file.attempts, file.path)
            return
        file.count_attempt()
        try:
            scan, protocol = read_stream_file(file.path), spooled_protocol(file.path) or Protocol()
            sinks = [] if self._service.sinks else [FolderSink(private_folder(self._fallback))]
            session = self._service.open(
                scan.header, protocol, lambda event: None, live=False, scan_id=file.scan_id, sinks=sinks
            )
        except Exception as error:
            log.error("cannot be recovered: %s", as_recon_error(error, log))
            file.leave()
            return
        self._session, session.status.recovered = session, True
        log.warning("recovering from the spool%s", f" into {self._fallback}" if sinks else "")
        session.add_all(scan)
        if session.worth_retrying:
            file.leave()
        else:
            file.retire([path for sink in session.sinks for path in sink.written])
        self._session = None

    def _tidy(self) -> None:
        self._spool.prune()
        with suppress(OSError):
            for series in self._fallback.glob("*_series*"):
                if time.time() - series.stat().st_mtime > self._spool.most_age_s:
                    shutil.rmtree(series)
