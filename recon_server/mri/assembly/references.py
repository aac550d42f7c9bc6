"""Finds the lines that calibrate an image's coils."""

from collections import defaultdict

from recon_server.core.modality import Context
from recon_server.mrd.header import Encoding
from recon_server.mri.assembly.buckets import Key
from recon_server.mri.assembly.readouts import Readout, Readouts
from recon_server.mri.reconstruction.kspace import CALIBRATION_SIZE, central_run

AMPLE_LINES = 12
_KEPT_PER_SLICE, _TRIED = 256, 4


class References:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._scans: dict[int, dict[Key, Readouts]] = defaultdict(dict)
        self._pooled: dict[Key, dict[tuple[int, int], Readout]] = defaultdict(dict)
        self.nbytes = 0

    def add(self, key: Key, readout: Readout) -> None:
        scans = self._scans[key.slice]
        scans.setdefault(key, Readouts()).append(readout)
        self.nbytes += readout.data.nbytes
        if len(scans) > _KEPT_PER_SLICE:
            self.nbytes -= scans.pop(next(iter(scans))).nbytes

    def own(self, key: Key) -> Readouts:
        return self._scans[key.slice].get(key, Readouts())

    def pool(self, key: Key, readouts: Readouts) -> None:
        """The newest copy of each central line calibrates the frames that lack their own."""
        for readout in readouts:
            if max(abs(readout.line), abs(readout.partition)) <= CALIBRATION_SIZE // 2:
                self._pooled[key.stack][readout.line, readout.partition] = readout

    def forget(self, key: Key) -> None:
        """No further frame of this stack is expected."""
        self._pooled.pop(key.stack, None)

    def calibration(self, key: Key, readouts: Readouts, encoding: Encoding) -> Readouts:
        """The first source with an ample centre, or else the best. Empty means the image's own lines."""
        scans = self._scans[key.slice]
        nearest = sorted(scans, key=lambda other: (other == key, other.stack == key.stack, other.repetition))
        separate, sources = [], [Readouts()]
        for other in reversed(nearest[-_TRIED:]):
            reference = scans[other].with_coils(readouts.coils)
            if not reference:
                self._context.warn("reference readouts with another channel count were set aside")
            elif encoding.calibration_mode in ("separate", "external") or other.encoding != key.encoding:
                separate.append(_recentred(reference))
            else:
                sources += [reference + readouts, _recentred(reference)]
        sources.append(Readouts(self._pooled[key.stack].values()).with_coils(readouts.coils))
        return max(separate + sources, key=lambda source: min(central_lines(source or readouts), AMPLE_LINES))


def central_lines(readouts: Readouts) -> int:
    return central_run(readout.line for readout in readouts if readout.partition == 0)


def _recentred(reference: Readouts) -> Readouts:
    """A separate reference scan has its own numbering. Maps do not depend on the exact centre."""

    def middle(steps: list[int]) -> int:
        present = sorted(set(steps))
        is_centred = central_run(present) >= max(min(len(present) - 1, CALIBRATION_SIZE), 1)
        return 0 if is_centred else present[len(present) // 2]

    line, partition = middle(reference.lines), middle(reference.partitions)
    return Readouts(r._replace(line=r.line - line, partition=r.partition - partition) for r in reference)
