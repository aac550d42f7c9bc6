"""What every scan on a server works with: the service, the state folder, and where images go."""

import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from recon_server.service.account import ScanStatus
from recon_server.service.service import Service
from recon_server.service.storage.outbox import Outbox
from recon_server.service.storage.retention import Retention
from recon_server.service.storage.state import State

if TYPE_CHECKING:
    from recon_server.service.hosting.attempt import Attempt


@dataclass
class Station:
    """`retention` is None while the spool is off. `observers` hear how each reconstruction has ended."""

    service: Service
    state: State
    owner: str
    output: Path | None = None
    formats: Collection[str] = ()
    outbox: Outbox | None = None
    retention: Retention | None = None
    has_page: bool = False
    underway: dict[str, "Attempt"] = field(default_factory=dict)
    observers: list[Callable[[ScanStatus, str], None]] = field(default_factory=list)

    @property
    def fallback(self) -> Path | None:
        """Where images go that have neither a client nor anywhere else."""
        return self.state.recovered if self.retention and not (self.output or self.outbox) else None


def trouble_with(folder: Path) -> str:
    """Why no image could be written there now, if none could. Permissions alone do not tell."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(bytes(4096))
    except OSError as error:
        return f"the output folder cannot be written: {error.strerror}"
    return ""
