"""Files of plain named arrays: .npy, .npz, .mat and HDF5 of no known layout."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.errors import InputError, ProtocolError
from recon_server.core.hdf5 import open_hdf5
from recon_server.core.text import quoted, suggestion
from recon_server.cs.arrays import Array
from recon_server.ct.hdf5_files import frames_at, names_in
from recon_server.ct.stack import Frames

SINOGRAM_NAME = re.compile(r"sino|proj|ctdata", re.IGNORECASE)
_ANGLES_NAME = re.compile(r"(^|[./])(angles?|thetas?)(_?(deg|rad)\w*)?$", re.IGNORECASE)
# The names that the Helsinki group's scans use; the first of each that is present counts.
_LENGTHS = {
    "source_axis_mm": ("distanceSourceOrigin",),
    "source_detector_mm": ("distanceSourceDetector",),
    "pixel_mm": ("pixelSizePost", "pixelSize"),
}
_STARTS = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
}


def container_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    kind = next((kind for mark, kind in _STARTS.items() if start.startswith(mark)), None)
    return None if kind == "npz" and path.suffix.lower() != ".npz" else kind


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:  # zip, zlib and the parsers each have errors of their own
        raise InputError(f"the .{kind} file is truncated or damaged, or holds more than arrays") from None


def arrays_in(path: Path) -> dict[str, Frames]:
    """The file's numeric arrays by name. Only .npy and HDF5 stay on disk."""
    kind = container_of(path)
    if kind in ("hdf5", "mat73"):
        with open_hdf5(path) as file:
            names = [name for name in names_in(file) if _is_numeric(file.get(name))]
            found = {name: frames_at(path, file, name) for name in names}
        return {name: _reversed(frames) for name, frames in found.items()} if kind == "mat73" else found
    if kind is None:
        raise InputError("not a Data Exchange, NXtomo, TIFF, .npy, .npz or .mat file")
    with _reading(kind):
        if kind == "npy":
            mapped = np.load(path, mmap_mode="r")
            # Mapped anew for each slab, so that the pages read do not stay resident.
            return {"": Frames(mapped.shape, mapped.dtype, lambda index: np.array(np.load(path, "r")[index]))}
        if kind == "npz":
            with np.load(path) as archive:
                return dict(_flattened(dict(archive)))
        import scipy.io

        return dict(_flattened(scipy.io.loadmat(path, simplify_cells=True)))


def _is_numeric(item: Any) -> bool:
    return hasattr(item, "dtype") and item.dtype.kind in "buifc"


def _reversed(frames: Frames) -> Frames:
    """MATLAB's HDF5 files hold the axes backwards."""
    block = frames.block and frames.block[::-1]
    return Frames(frames.shape[::-1], frames.dtype, lambda index: frames.read(index[::-1]).T, block)


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Frames]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, int | float | np.generic | np.ndarray) and _is_numeric(np.asarray(value)):
            yield prefix + name, Frames.of(np.asarray(value))


def whole(frames: Frames) -> Array:
    return np.asarray(frames.read((slice(None),) * len(frames.shape)))


def images_among(arrays: Mapping[str, Frames]) -> list[str]:
    return [name for name, a in arrays.items() if len(a.shape) in (2, 3) and sum(n != 1 for n in a.shape) > 1]


def main_array(arrays: Mapping[str, Frames], variable: str | None) -> Frames:
    names = images_among(arrays)
    if variable is not None:
        if variable.lstrip("/") not in names:
            listed = ", ".join(map(quoted, names[:10]))
            raise ProtocolError(
                f"there is no array {quoted(variable)}{suggestion(variable, names)}; found: {listed}"
            )
        return arrays[variable.lstrip("/")]
    for pattern in ("sino", SINOGRAM_NAME.pattern):
        names = [name for name in names if re.search(pattern, name, re.IGNORECASE)] or names
    if not names:
        raise InputError("the file holds no array of 2 or 3 axes, as a sinogram or a stack has")
    if len(names) > 1:
        raise ProtocolError(
            f"the file holds several arrays; set variable to one of {', '.join(map(quoted, names[:10]))}"
        )
    return arrays[names[0]]


def stated_in(arrays: Mapping[str, Frames]) -> dict[str, Any]:
    """The geometry that the other arrays give."""
    stated: dict[str, Any] = {}
    real = {name: array for name, array in arrays.items() if array.dtype.kind in "uif"}
    for name, array in real.items():
        if (match := _ANGLES_NAME.search(name)) and sum(n > 1 for n in array.shape) == 1:
            unit = {"deg": "degrees", "rad": "radians"}.get((match[4] or "").lower())
            stated |= {"angles": whole(array).ravel().tolist(), "angle_unit": unit}
    scalars = {re.split("[./]", name)[-1]: array for name, array in real.items() if set(array.shape) <= {1}}
    if "distanceSourceOrigin" in scalars:
        for key, names in _LENGTHS.items():
            stated[key] = next((whole(scalars[name]).item() for name in names if name in scalars), None)
    return stated
