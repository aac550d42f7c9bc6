"""The service as a server runs it: with its site's protocols, spool, outbox and workers."""

import hashlib
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Self

from recon_server.core.errors import DeliveryError, InputError, ProtocolError
from recon_server.core.files import private_folder
from recon_server.core.protocol import Catalogue, Protocol
from recon_server.core.records import RecordStore
from recon_server.dicom.storing import Pacs
from recon_server.service.hosting.admissions import Admissions
from recon_server.service.hosting.configuration import ServerSettings
from recon_server.service.modalities import MODALITIES, modality_named, settings_for
from recon_server.service.service import Service
from recon_server.service.storage.outbox import Outbox, OutboxSink
from recon_server.service.storage.outputs import FolderSink, prepare_folder
from recon_server.service.storage.recovery import Recovery
from recon_server.service.storage.spool import Spool
from recon_server.service.workers.executor import Executor, LocalExecutor


class Site:
    """Use it in a `with` block. `resume` takes up what the last run left undone."""

    def __init__(self, settings: ServerSettings) -> None:
        self.settings = settings
        self.spool: Spool | None = None
        self.outbox: Outbox | None = None
        self.recovery: Recovery | None = None
        self.admissions = Admissions(settings.limits)
        self._pacs = Pacs.parse(settings.store, settings.ae_title) if settings.store else None
        if self._pacs and not settings.state_dir:
            raise InputError("store needs a state_dir, for its outbox")
        self._has_started = False
        self._running = ExitStack()

    @property
    def state(self) -> str:
        if not self.admissions.is_open:
            return "stopping"
        if not self._has_started:
            return "starting"
        return "ready" if self.service.executor.workers else "no workers"

    @property
    def scratch(self) -> Path | None:
        """For large temporary files, since the system's own folder may be held in memory."""
        return self.spool.folder if self.spool else None

    def __enter__(self) -> Self:
        settings = self.settings
        catalogue = catalogue_of(settings)
        with ExitStack() as stack:
            service = Service(executor=executor_of(settings), catalogue=catalogue, limits=settings.limits)
            self.service = stack.enter_context(service)
            if settings.output:
                prepare_folder(settings.output, settings.formats)
                service.sinks.append(partial(FolderSink, settings.output, settings.formats))
            try:
                self._open_state(stack)
            except DeliveryError as error:
                raise DeliveryError(f"{error}; choose another --state-dir (RECON_SERVER_STATE_DIR)") from None
            self._running = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    def resume(self) -> None:
        self._has_started = True
        if self.recovery:
            self.recovery.start()

    def _open_state(self, stack: ExitStack) -> None:
        settings, state = self.settings, self.settings.state_dir
        if state is None:
            return
        self.service.records = RecordStore(folder=private_folder(state / "noise"))
        if self._pacs:
            import_module("pynetdicom")  # now, rather than while the first scan is being reconstructed
            self.outbox = stack.enter_context(Outbox(state / "outbox" / self._owner(), self._pacs))
            self.service.sinks.append(partial(OutboxSink, self.outbox))
        if settings.spool:
            self.spool = Spool(
                state / "spool", self._owner(), settings.spool_bytes, settings.spool_days * 86400
            )
            self.recovery = Recovery(self.service, self.spool, state / "recovered")
            stack.callback(self.recovery.stop)

    def _owner(self) -> str:
        """A server is known by its MRD port; one with no fixed port, by where its images go."""
        if self.settings.port:
            return f"port{self.settings.port}"
        output = self.settings.output and self.settings.output.resolve()
        return hashlib.sha256(ascii((str(output), self.settings.store)).encode()).hexdigest()[:8]


def executor_of(settings: ServerSettings) -> Executor:
    if settings.scheduler:
        from recon_server.service.workers.cluster import ClusterExecutor

        return ClusterExecutor(settings.scheduler)
    return LocalExecutor(settings.workers, settings.limits.scan_memory_bytes)


def catalogue_of(settings: ServerSettings) -> Catalogue:
    """With the site's protocols checked now, rather than when a patient is on the table."""
    folder, protocols = settings.protocol_dir, []
    if folder and not folder.is_dir():
        raise InputError(f"the protocol_dir {folder} is not a folder")
    for path in sorted(folder.iterdir()) if folder else ():
        if path.suffix.lower() == ".toml" and not path.name.startswith("."):
            protocols.append(Protocol.from_file(path))
            errors: list[str] = []
            if not modalities_for(protocols[-1], errors):
                raise ProtocolError(f"{path}: {min(errors, key=len)}")
    return Catalogue(protocols, settings.aliases)


def modalities_for(protocol: Protocol, errors: list[str]) -> list[str]:
    """The modalities that accept a protocol. The others' reasons are added to `errors`."""
    names = []
    for name in [str(protocol.values["modality"])] if "modality" in protocol.values else MODALITIES:
        try:
            settings_for(modality_named(name), protocol)
        except ProtocolError as error:
            errors.append(str(error))
        else:
            names.append(name)
    return names
