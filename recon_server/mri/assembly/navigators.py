"""Decides which phase-correction readouts (flag 24) go with an image."""

from recon_server.mri.assembly.buckets import Key
from recon_server.mri.assembly.readouts import Readout, Readouts


class Navigators:
    """Keeps each stack's newest. Some sequences repeat them for every frame, and some take them once."""

    def __init__(self) -> None:
        self._newest: dict[Key, tuple[Key, Readouts]] = {}
        self.nbytes = 0

    def __bool__(self) -> bool:
        return bool(self._newest)

    def add(self, key: Key, readout: Readout) -> None:
        owner, readouts = self._newest.get(key.stack, (key, Readouts()))
        if owner != key:
            self.nbytes -= readouts.nbytes
            readouts = Readouts()
        readouts.append(readout)
        self.nbytes += readout.data.nbytes
        self._newest[key.stack] = key, readouts

    def of(self, key: Key) -> Readouts:
        return Readouts(self._newest[key.stack][1] if key.stack in self._newest else ())
