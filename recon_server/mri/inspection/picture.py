"""The sampling pattern of an MRI scan, for `inspect --png`."""

from collections import defaultdict

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.scan import Scan
from recon_server.cs.arrays import Array
from recon_server.mrd.header import MrdHeader
from recon_server.mrd.layout import READOUTS, Flag, split_readouts

_DECADES = 4  # of amplitude, from the echo's peak down to the dimmest grey
_DIMMEST = 0.25  # so that a weak sample still differs from none
_TRAJECTORY_PIXELS = 384
_MOST_FRAMES = 256

Taken = list[tuple[int, int, Array, Array | None]]  # line, partition, amplitudes, trajectory


def sampling_picture(scan: Scan) -> tuple[str, Array]:
    """Of the first slice and contrast. Black was not sampled; grey is the logarithm of the amplitude."""
    encoding = MrdHeader(scan.header.text).encodings[0]
    frames = _first_stack(scan, is_volume=encoding.encoded.matrix[2] > 1)
    if not frames:
        raise InputError("the scan has no imaging readouts to draw")
    first = frames[0]
    paths = [path for *_, path in first if path is not None and path.shape[1] > 1]
    if len(paths) == len(first) and (encoding.trajectory != "cartesian" or np.ptp(paths[-1][:, 1])):
        return "trajectory of the first frame: ky down, kx across", _along_trajectory(first)
    if len({partition for _, partition, *_ in first}) > 1:
        points = [(partition, line, amplitudes.max()) for line, partition, amplitudes, _ in first]
        return "sampling: partitions down, lines across", _drawn(*np.array(points).T)
    if len(frames) > 1:
        points = [(line, t, samples.max()) for t, frame in enumerate(frames) for line, _, samples, _ in frame]
        return "sampling: lines down, frames across", _drawn(*np.array(points).T)
    lines = np.concatenate([np.full(len(amplitudes), line) for line, _, amplitudes, _ in first])
    samples = np.concatenate([np.arange(len(amplitudes)) for _, _, amplitudes, _ in first])
    rows = encoding.encoded.matrix[1] if encoding.trajectory == "cartesian" else 1
    return "sampling: lines down, samples across", _drawn(lines, samples, _amplitudes(first), rows)


def _first_stack(scan: Scan, is_volume: bool) -> list[Taken]:
    frames: dict[tuple[int, int], Taken] = defaultdict(list)
    stack = None
    for chunk in (chunk for chunk in scan.chunks() if chunk.kind == READOUTS):
        heads, data, paths = split_readouts(chunk)
        is_other = heads["flags"] & (Flag.NOISE | Flag.NOT_IMAGING & ~Flag.COIL_SURVEY) > 0
        for index in np.flatnonzero(~is_other & (data[0].size > 0)):
            line, partition, _, slice_, contrast, phase, repetition, set_, *_ = heads["idx"][index].tolist()
            stack = stack or (slice_, contrast, set_)
            has_room = (repetition, phase) in frames or len(frames) < (1 if is_volume else _MOST_FRAMES)
            if (slice_, contrast, set_) == stack and has_room:
                amplitudes = np.nan_to_num(np.abs(data[index]).max(axis=0), posinf=0)
                path = None if paths is None else np.nan_to_num(paths[index], posinf=0, neginf=0)
                frames[repetition, phase].append((line, partition, amplitudes, path))
    return [frames[time] for time in sorted(frames)]


def _amplitudes(frame: Taken) -> Array:
    return np.concatenate([amplitudes for _, _, amplitudes, _ in frame])


def _along_trajectory(frame: Taken) -> Array:
    points = np.concatenate([np.asarray(path)[:, :2] for *_, path in frame]).astype(float)
    columns, rows = np.rint((points / (np.abs(points).max() or 1) + 1) / 2 * (_TRAJECTORY_PIXELS - 1)).T
    return _drawn(rows, columns, _amplitudes(frame), _TRAJECTORY_PIXELS, _TRAJECTORY_PIXELS)


def _drawn(rows: Array, columns: Array, amplitudes: Array, height: int = 1, width: int = 1) -> Array:
    # Counters that were written as signed numbers wrap around.
    rows, columns = (steps.astype(np.uint16).view(np.int16).astype(int) for steps in (rows, columns))
    rows, columns = rows - min(rows.min(), 0), columns - min(columns.min(), 0)
    picture = np.zeros((max(height, rows.max() + 1), max(width, columns.max() + 1)), np.float32)
    level = np.log10(np.maximum(amplitudes / (amplitudes.max() or 1), 10.0**-_DECADES)) / _DECADES + 1
    np.maximum.at(picture, (rows, columns), (amplitudes > 0) * (_DIMMEST + (1 - _DIMMEST) * level))
    return picture
