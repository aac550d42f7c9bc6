"""K-space stored as a plain array: fastMRI .h5, BART .cfl, .npy and .mat."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.array_files import StoredArray, arrays_in, container_of
from recon_server.core.errors import InputError
from recon_server.core.hdf5 import open_hdf5
from recon_server.core.modality import Match
from recon_server.core.scan import Scan
from recon_server.core.text import closest, decode_text, quoted
from recon_server.mri.formats.array_scan import AXES, cartesian_scan, noncartesian_scan
from recon_server.mri.settings import MriSettings

_CFL_AXES = {0: "x", 1: "y", 2: "z", 3: "c", 5: "e", 10: "t", 13: "s"}
_TRAJECTORY_NAMES = ("k", "traj", "trajectory", "ktraj")
_MOST_COILS = 128
_MOST_SAMPLES_PEEKED = 1 << 24


def recognise_array(path: Path, values: Mapping[str, Any]) -> Match:
    suffix = path.suffix.lower()
    if suffix in (".cfl", ".hdr"):
        return Match.CERTAIN if path.with_suffix(".cfl").is_file() or suffix == ".cfl" else Match.NO
    has_other_keys = not values.keys() <= MriSettings.model_fields.keys() | _misspelt(values)
    if container_of(path) in (None, "hdf5") or has_other_keys:
        return Match.NO
    if "axes" in values and set(str(values["axes"])) <= set(AXES):
        return Match.LIKELY
    try:
        arrays = _arrays(path)
    except InputError:
        return Match.POSSIBLE
    if _trajectory_name(arrays):
        return Match.CERTAIN
    kspace = _complex_among(arrays)
    return (Match.LIKELY if _peaks_at_centre(kspace[0]) else Match.POSSIBLE) if kspace else Match.NO


def _misspelt(values: Mapping[str, Any]) -> set[str]:
    return {key for key in values if closest(key, MriSettings.model_fields, cutoff=0.85)}


def _peaks_at_centre(stored: StoredArray) -> bool:
    """K-space has nearly all of its energy in the middle of two axes; an image or a raster does not."""
    index: list[Any] = [slice(None)] * len(stored.shape)
    for axis, size in enumerate(stored.shape):
        if math.prod(stored.shape[axis:]) > _MOST_SAMPLES_PEEKED:
            index[axis] = size // 2
    array = stored.read(tuple(index))
    power, peaked = np.nan_to_num(np.abs(array)).astype(float) ** 2, 0
    for axis, size in enumerate(power.shape):
        profile = np.moveaxis(power, axis, 0).reshape(size, -1).sum(axis=1)
        peaked += size >= 16 and profile[size * 3 // 8 : size * 5 // 8 + 1].sum() > 0.75 * profile.sum()
    return peaked >= 2


def read_array(path: Path, settings: MriSettings) -> Scan:
    if path.suffix.lower() in (".cfl", ".hdr"):
        return _read_cfl(path, settings)
    arrays = _arrays(path)
    name = _trajectory_name(arrays)
    trajectory = arrays.pop(name) if name else None
    kspace = _complex_among(arrays)
    if len(kspace) != 1:
        raise InputError(f"k-space must be the file's one complex array, but it holds {len(kspace)}")
    if trajectory is not None:
        return noncartesian_scan(kspace[0].whole(), trajectory.whole(), settings.pixel_mm)
    return cartesian_scan(kspace[0], settings.axes or _guess_axes(kspace[0].shape), settings.pixel_mm)


def is_fastmri(file: Any) -> bool:
    return "kspace" in file and hasattr(file["kspace"], "shape")


def read_fastmri(path: Path, settings: MriSettings) -> Scan:
    """`kspace` is (slice, coil, readout, phase), or lacks the coil axis. It is read a slice at a time."""
    with open_hdf5(path) as file:
        shape, kind = file["kspace"].shape, file["kspace"].dtype.kind
        raw = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
    if kind != "c" or len(shape) not in (3, 4):
        raise InputError(
            f"a fastMRI `kspace` is complex with 3 or 4 axes, and this one has the shape {shape}"
        )
    header = raw if raw is None or isinstance(raw, str) else decode_text(bytes(raw), "the header", "cp1252")

    axes = settings.axes or ("scxy" if len(shape) == 4 else "sxy")
    return cartesian_scan(arrays_in(path)["kspace"], axes, settings.pixel_mm, header)


def _arrays(path: Path) -> dict[str, StoredArray]:
    if container_of(path) is None:
        raise InputError("this is not an ISMRMRD, fastMRI, .cfl, .npy, .npz or .mat file")
    return arrays_in(path)


def _complex_among(arrays: Mapping[str, StoredArray]) -> list[StoredArray]:
    return [array for array in arrays.values() if array.dtype.kind == "c" and len(array.shape) > 1]


def _trajectory_name(arrays: Mapping[str, StoredArray]) -> str | None:
    return (
        next((name for name in arrays if name.lower() in _TRAJECTORY_NAMES), None)
        if len(arrays) > 1
        else None
    )


def _guess_axes(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "yx"
    if len(shape) == 3 and min(shape[0], shape[2]) <= _MOST_COILS and shape[0] != shape[2]:
        if shape[0] < min(shape[1:]):
            return "cyx"
        if shape[2] < min(shape[:2]):
            return "yxc"
    example = {3: "cyx", 4: "scyx"}.get(len(shape), "stcyx")
    raise InputError(
        f"the axes of an array of shape {shape} are ambiguous; name them, as in --set axes={example}"
    )


def _read_cfl(path: Path, settings: MriSettings) -> Scan:
    header, data = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    if not header.is_file():
        raise InputError(f"its dimensions belong in {header.name}, which is missing")
    lines = [
        line for line in decode_text(header.read_bytes(), header.name, "cp1252").splitlines() if line.strip()
    ]
    words = next((line.split() for line in lines if not line.lstrip().startswith("#")), [])
    if len(words) < 2 or not all(
        word.isascii() and word.isdigit() and 0 < int(word) < 1 << 16 for word in words
    ):
        raise InputError(f"{header.name} must list the dimensions, not {quoted(' '.join(words))}")
    sizes = {index: int(word) for index, word in enumerate(words) if int(word) > 1 or index < 2}
    if sizes[0] == 1 and 2 not in sizes:
        raise InputError("this is not Cartesian k-space: its first dimension is 1")
    if sizes[0] == 1:  # one plane across the readout of a volume
        sizes = {0: sizes.pop(1), 1: sizes.pop(2), **{i: n for i, n in sizes.items() if i > 2}}
    for index in sizes.keys() - _CFL_AXES.keys():
        raise InputError(
            f"BART dimension {index} is not supported; only 0 to 3, 5 (echo), 10 (time) and 13 (slice) are"
        )
    shape, expected = tuple(sizes.values())[::-1], 8 * int(np.prod(list(sizes.values()), dtype=object))
    if data.stat().st_size != expected:
        raise InputError(
            f"the file is truncated or not as {header.name} says: it should have {expected} bytes"
        )
    axes = settings.axes or "".join(_CFL_AXES[index] for index in sizes)[::-1]
    return cartesian_scan(
        StoredArray.of(np.memmap(data, np.complex64, "r", shape=shape)), axes, settings.pixel_mm
    )
