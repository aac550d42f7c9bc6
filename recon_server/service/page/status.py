"""What the status page and the metrics know of scans. It holds no patient identifier."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime

from recon_server.core.errors import ReconError
from recon_server.dicom.building import Instance
from recon_server.dicom.intensity import Levels

_RECENT_SCANS, _THUMBNAILS, _THUMBNAIL_PIXELS = 30, 3, 160


@dataclass(eq=False)
class ScanStatus:
    """`state` is "running", "done", "failed" or "refused". `latency_s` runs from the last data to the end."""

    id: str
    modality: str = ""
    protocol: str = ""
    state: str = "running"
    recovered: bool = False
    started: datetime = field(default_factory=datetime.now)
    clock: float = field(default_factory=time.perf_counter)
    received: int = 0
    received_bytes: int = 0
    images: int = 0
    expected_images: int | None = None
    seconds: float = 0.0
    latency_s: float | None = None
    method: str = ""
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    suspect_images: int = 0
    error: ReconError | None = None
    thumbnails: tuple[Levels, ...] = ()
    convergence: list[float] = field(default_factory=list)

    def show(self, instance: Instance) -> None:
        """Keep a small copy of the image. Drawing it waits until someone looks."""
        stored = instance.levels.stored
        stride = -(-max(stored.shape) // _THUMBNAIL_PIXELS)
        small = replace(instance.levels, stored=stored[::stride, ::stride].copy())
        self.thumbnails = (*self.thumbnails, small)[-_THUMBNAILS:]


class Board:
    """The running scans and the latest finished ones. `observers` hear of each that ends."""

    def __init__(self) -> None:
        self.observers: list[Callable[[ScanStatus], None]] = []
        self._running: list[ScanStatus] = []
        self._recent: deque[ScanStatus] = deque(maxlen=_RECENT_SCANS)
        self._lock = threading.Lock()

    def begin(self, status: ScanStatus) -> None:
        with self._lock:
            self._running.append(status)

    def end(self, status: ScanStatus) -> None:
        with self._lock:
            self._running = [other for other in self._running if other is not status]
            self._recent.appendleft(status)
        for observe in self.observers:
            observe(status)

    def snapshot(self) -> tuple[list[ScanStatus], list[ScanStatus]]:
        """(running, recent), newest first."""
        with self._lock:
            return self._running[::-1], list(self._recent)
