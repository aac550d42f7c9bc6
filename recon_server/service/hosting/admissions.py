"""Which clients' scans are under way: how many may be, and ending them when the server stops."""

import threading
from collections.abc import Callable

from recon_server.core.errors import DeliveryError, ReconError
from recon_server.service.limits import Limits

Abort = Callable[[ReconError], None]

_ABORT_S = 5


class Admissions:
    """A scan is known by its `Abort`. It holds a place until it is reconstructed, and leaves when sent."""

    def __init__(self, limits: Limits) -> None:
        self.is_open = True
        self._limits = limits
        self._placed: set[Abort] = set()
        self._present: set[Abort] = set()
        self._changed = threading.Condition()

    def enter(self, scan: Abort) -> None:
        with self._changed:
            if not self.is_open:
                raise DeliveryError("the server is stopping; send the scan again when it is back")
            self._limits.require("scans", len(self._placed) + 1)
            self._placed.add(scan)
            self._present.add(scan)

    def free_place(self, scan: Abort) -> None:
        with self._changed:
            self._placed.discard(scan)

    def leave(self, scan: Abort) -> None:
        with self._changed:
            self._placed.discard(scan)
            self._present.discard(scan)
            self._changed.notify_all()

    def drain(self, grace_s: float) -> None:
        """Admit no more, wait for the scans under way, and cut short those that outlast the grace period."""
        with self._changed:
            self.is_open = False
            self._changed.wait_for(lambda: not self._present, grace_s)
            late = list(self._present)
        for abort in late:
            abort(DeliveryError(f"the server is stopping, and the scan outlasted grace_s = {grace_s:g}"))
        with self._changed:
            self._changed.wait_for(lambda: not self._present, _ABORT_S)
