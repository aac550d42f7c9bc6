"""What scans share: workers, protocols, stored noise and outputs."""

from collections.abc import Callable, Sequence
from types import TracebackType
from typing import Self

from recon_server.core.protocol import Catalogue, Protocol
from recon_server.core.records import RecordStore
from recon_server.core.scan import Header, Scan
from recon_server.service.events import Listener, Summary
from recon_server.service.executor import Executor, LocalExecutor
from recon_server.service.modalities import MODALITIES, modality_named
from recon_server.service.outputs import Sink
from recon_server.service.session import Session


class Service:
    """`sinks` are called once a scan, to make that scan's outputs."""

    def __init__(
        self,
        *,
        sinks: Sequence[Callable[[], Sink]] = (),
        executor: Executor | None = None,
        catalogue: Catalogue | None = None,
        records: RecordStore | None = None,
    ) -> None:
        self.sinks = list(sinks)
        self.executor = executor or LocalExecutor()
        self.catalogue = catalogue or Catalogue()
        self.records = records or RecordStore()

    def warm_up(self) -> None:
        for name in MODALITIES:
            modality_named(name).warm_up()

    def open(self, header: Header, protocol: Protocol, listener: Listener, *, live: bool = True) -> Session:
        sinks = [make() for make in self.sinks]
        return Session(
            header, protocol, listener, executor=self.executor, records=self.records, sinks=sinks, live=live
        )

    def run(self, scan: Scan, protocol: Protocol, listener: Listener) -> Summary:
        """Take a stored scan through a session."""
        session = self.open(scan.header, protocol, listener, live=False)
        try:
            for chunk in scan.chunks():
                session.add(chunk)
        except Exception as error:
            return session.finish(error)
        except BaseException:
            session.cancel()
            session.finish()
            raise
        return session.finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.executor.close()
