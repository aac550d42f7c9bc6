"""What scans share: workers, protocols, limits, stored noise and outputs."""

from collections.abc import Callable, Sequence
from typing import Self

from recon_server.core.protocol import Catalogue, Protocol
from recon_server.core.records import RecordStore
from recon_server.core.scan import Header, Scan
from recon_server.service.events import Listener, Summary
from recon_server.service.limits import Limits
from recon_server.service.modalities import MODALITIES, warm_up
from recon_server.service.page.status import Board
from recon_server.service.session import Session, new_scan_id
from recon_server.service.storage.outputs import Sink
from recon_server.service.workers.executor import Executor, LocalExecutor


class Service:
    """`sinks` are called once a scan, to make that scan's outputs."""

    def __init__(
        self,
        *,
        sinks: Sequence[Callable[[], Sink]] = (),
        executor: Executor | None = None,
        catalogue: Catalogue | None = None,
        records: RecordStore | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.sinks = list(sinks)
        self.limits = limits or Limits()
        self.executor = executor or LocalExecutor(memory_bytes=self.limits.scan_memory_bytes)
        self.catalogue = catalogue or Catalogue()
        self.records = records or RecordStore()
        self.board = Board()

    def warm_up(self) -> None:
        for name in MODALITIES:
            warm_up(name)

    def open(
        self,
        header: Header,
        protocol: Protocol,
        listener: Listener,
        *,
        live: bool = True,
        scan_id: str | None = None,
        sinks: Sequence[Sink] = (),
    ) -> Session:
        """An earlier `scan_id` makes that scan's files and UIDs again. `sinks` join the service's own."""
        return Session(
            scan_id or new_scan_id(),
            header,
            protocol,
            listener,
            executor=self.executor,
            records=self.records,
            limits=self.limits,
            board=self.board,
            sinks=[*(make() for make in self.sinks), *sinks],
            live=live,
        )

    def run(self, scan: Scan, protocol: Protocol, listener: Listener, scan_id: str | None = None) -> Summary:
        """Take a stored scan through a session."""
        return self.open(scan.header, protocol, listener, live=False, scan_id=scan_id).add_all(scan)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.executor.close()
