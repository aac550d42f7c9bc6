"""One client's scan on a server: admitted, spooled, reconstructed, and accounted for."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from recon_server.core.errors import DeliveryError, ReconError
from recon_server.core.protocol import Protocol
from recon_server.core.scan import Chunk, Header
from recon_server.service.events import Event, Listener, Summary
from recon_server.service.hosting.site import Site
from recon_server.service.page.status import ScanStatus
from recon_server.service.session import Session, as_recon_error, new_scan_id, scan_log
from recon_server.service.storage.spool import SpoolFile


class Intake:
    """A door calls `start` and `add` as data comes, then `finish` and, after its last reply, `close`.

    `interrupt` makes the door stop reading.
    """

    def __init__(self, site: Site, listener: Listener, interrupt: Callable[[], None]) -> None:
        self._site, self._listener, self._interrupt = site, listener, interrupt
        self.id = new_scan_id()
        self.session: Session | None = None
        self._file: SpoolFile | None = None
        self._is_spooling = False

    def start(self, header: Header, protocol: Protocol) -> Session:
        self._site.admissions.enter(self._abort)
        self.session = self._site.service.open(header, protocol, self._on_event, scan_id=self.id)
        self._begin_file(header, protocol)
        return self.session

    def add(self, chunk: Chunk) -> None:
        assert self.session is not None
        self._spool(lambda file: file.append(chunk))
        self.session.add(chunk)

    def client_left(self) -> None:
        if session := self.session:
            session.client_left()

    def finish(self, error: BaseException | None) -> None:
        """Deliver what there is, and tell the listener how it went."""
        if self.session is not None:
            if error is None:
                self._spool(SpoolFile.end)
            self.session.finish(error)
        elif error is not None:
            log = scan_log(self.id)
            explained = as_recon_error(error, log)
            log.error("refused: %s", explained)
            self._site.service.board.end(ScanStatus(self.id, state="refused", error=explained))
            self._on_event(Summary(self.id, 0, 0.0, error=explained))

    def keep(self, header: Header, chunks: Iterable[Chunk]) -> None:
        """Spool the rest of a scan that was refused or has failed: the patient cannot be asked back."""
        if self._site.spool is None:
            return
        with suppress(ReconError, OSError):
            for chunk in chunks:
                if self._file is None and self.session is None:
                    self._begin_file(header, Protocol())
                if not (self._file and self._is_spooling):
                    return
                self._file.append(chunk)
            if self._file and self._is_spooling:
                self._file.end()

    def close(self, client_has_all: bool) -> None:
        file, session, recovery = self._file, self.session, self._site.recovery
        try:
            if file is None or recovery is None:
                return
            if session and not (session.sinks or client_has_all):
                recovery.add(file)
            elif session and session.worth_retrying:
                file.leave()
                session.log.warning("the scan stays in the spool, and the next start takes it up again")
            else:
                file.retire([path for sink in session.sinks for path in sink.written] if session else [])
                if session is None or session.status.error:
                    scan_log(self.id).info("the raw data is kept in %s", file.path)
        finally:
            self._site.admissions.leave(self._abort)
            self.session = None  # it refers back to us, and a cycle would wait for a full collection

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Summary):  # before the client hears, since its next scan may follow at once
            self._site.admissions.free_place(self._abort)
        self._listener(event)

    def _abort(self, cause: ReconError) -> None:
        if session := self.session:
            session.cancel(cause)
        self._interrupt()

    def _begin_file(self, header: Header, protocol: Protocol) -> None:
        if self._site.spool is not None:
            try:
                self._file, self._is_spooling = self._site.spool.begin(self.id, header, protocol), True
            except DeliveryError as error:
                self._stop_spooling(error)

    def _spool(self, write: Callable[[SpoolFile], None]) -> None:
        if self._file and self._is_spooling:
            try:
                write(self._file)
            except DeliveryError as error:
                self._stop_spooling(error)

    def _stop_spooling(self, error: DeliveryError) -> None:
        self._is_spooling = False
        if self.session is not None:
            self.session.warn(f"the scan goes on, but its raw data is not being spooled: {error}")
