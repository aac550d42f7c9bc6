"""Drops readouts from a full scan, for `compare`."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from recon_server.core.scan import Chunk, Scan
from recon_server.cs.arrays import Array
from recon_server.mrd.header import Encoding, MrdHeader
from recon_server.mrd.layout import READOUTS, Flag, readouts_chunk, split_readouts
from recon_server.mri.reconstruction.kspace import CALIBRATION_SIZE

_ALWAYS_KEPT = Flag.NOISE | Flag.NOT_IMAGING | Flag.CALIBRATION


def undersample(scan: Scan, factor: float, seed: int) -> Scan:
    """Variable-density lines with a full centre, or evenly spread spokes; drawn anew for each frame."""
    encoding = MrdHeader(scan.header.text).encodings[0]

    @lru_cache(256)
    def pattern(phase: int, repetition: int) -> Array:
        return _lines(encoding, factor, np.random.default_rng([seed, phase, repetition]))

    def is_kept(line: int, partition: int, phase: int, repetition: int) -> bool:
        if encoding.trajectory not in ("cartesian", "epi"):
            return (line + phase + repetition + seed) % factor < 1
        kept = pattern(phase, repetition)
        return partition < len(kept) and line < kept.shape[1] and bool(kept[partition, line])

    def chunks() -> Iterator[Chunk]:
        for chunk in scan.chunks():
            if chunk.kind != READOUTS:
                yield chunk
                continue
            heads, data, paths = split_readouts(chunk)
            places = heads["idx"][["kspace_encode_step_1", "kspace_encode_step_2", "phase", "repetition"]]
            keep = np.array([is_kept(*place) for place in places.tolist()]) | (
                heads["flags"] & _ALWAYS_KEPT > 0
            )
            if keep.any():
                yield readouts_chunk(heads[keep], data[keep], None if paths is None else paths[keep])

    return Scan(scan.header, chunks)


def _lines(encoding: Encoding, factor: float, rng: np.random.Generator) -> Array:
    """A mask (partition, line)."""
    offsets = []
    for index in (1, 2):
        name = f"kspace_encoding_step_{index}"
        count = encoding.count(name) if name in encoding.limits else encoding.encoded.matrix[index]
        offsets.append(np.abs(np.arange(count) - encoding.centre[index - 1] + 0.25))
    y, z = np.meshgrid(*offsets)
    radius = np.hypot(y / y.max(), z / z.max() * (len(z) > 1))
    priority = rng.exponential(size=radius.shape) / (1.05 - radius / radius.max()) ** 3
    count = max(round(radius.size / factor), 1)
    priority[np.maximum(y, z) < min(CALIBRATION_SIZE, (count * 3 / 8) ** (1 / (1 + (len(z) > 1)))) / 2] = -1
    return np.asarray(priority <= np.sort(priority, axis=None)[count - 1])
