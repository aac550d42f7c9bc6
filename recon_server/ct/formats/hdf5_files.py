"""Data Exchange and NXtomo files."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.hdf5 import open_hdf5
from recon_server.core.text import quoted
from recon_server.cs.arrays import Array
from recon_server.ct.formats.stack import Frames, Stack
from recon_server.ct.settings import AXES

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_MILLIMETRES |= {"micron": 1e-3, "micrometer": 1e-3, "micrometre": 1e-3, "millimeter": 1.0, "millimetre": 1.0}
_IMAGE_KEYS = {"sinograms": 0, "flats": 1, "darks": 2}
_DEEPEST = 4


def is_tomography(file: Any) -> bool:
    return _exchange_group(file) is not None or any(_named(file, "image_key"))


def read_tomography(path: Path, file: Any) -> Stack:
    group = _exchange_group(file)
    return _read_nxtomo(path, file) if group is None else _read_exchange(path, file, group)


def names_in(group: Any, depth: int = _DEEPEST, prefix: str = "") -> Iterator[str]:
    """The paths of what is not a group, dangling links included."""
    for name in group:
        item = _resolved(group, name)
        if not hasattr(item, "keys"):
            yield prefix + name
        elif depth:
            yield from names_in(item, depth - 1, f"{prefix}{name}/")


def frames_at(path: Path, file: Any, name: str) -> Frames:
    dataset = _dataset(path, file, name)

    def read(index: tuple[slice, ...]) -> Array:
        with open_hdf5(path) as reopened:
            return np.asarray(reopened[name][index])

    return Frames(dataset.shape or (), dataset.dtype, read, dataset.chunks)


def _exchange_group(file: Any) -> str | None:
    groups = (name for name in file if name.startswith("exchange"))
    return next(
        (name for name in groups if "data" in list(getattr(_resolved(file, name), "keys", list)())), None
    )


def _read_exchange(path: Path, file: Any, group: str) -> Stack:
    frames: dict[str, Frames] = {}
    for kind, name in (("sinograms", "data"), ("flats", "data_white"), ("darks", "data_dark")):
        if name in list(file[group]):
            found = frames_at(path, file, f"{group}/{name}")
            labels = _text(file[group][name].attrs.get("axes", "")).split(":")
            axes = [{"y": "row", "x": "column"}.get(label, "view") for label in labels]
            if sorted(axes) != sorted(AXES):
                is_sinogram = kind == "sinograms" or frames["sinograms"].shape[1] == 1
                axes = list(AXES) if len(found.shape) != 2 else ["view" if is_sinogram else "row", "column"]
            frames[kind] = found.arranged(axes)
    stated = _angles(_dataset(path, file, f"{group}/theta")) if "theta" in list(file[group]) else {}
    instrument = "measurement/instrument"
    stated |= _pitches(file, f"{instrument}/detector")
    shape = _resolved(file, f"{instrument}/source/beam_shape")
    if hasattr(shape, "dtype") and _text(shape[()]) in ("fan", "cone"):
        source, detector = (
            _millimetres(file, f"{instrument}/{part}/distance") for part in ("source", "detector")
        )
        stated |= {"source_axis_mm": source, "source_detector_mm": source and (source + (detector or 0))}
        stated["beam"] = _text(shape[()])
    return Stack(frames, stated)


def _read_nxtomo(path: Path, file: Any) -> Stack:
    """Entry and detector names vary, so the stack is the `data` beside an `image_key`."""
    places = sorted(_named(file, "image_key"), key=lambda name: "instrument" not in name)
    beside = (posixpath.dirname(name) for name in places)
    detectors = [group for group in beside if "data" in list(file[group or "/"])]
    if not detectors:
        raise InputError("the NeXus file has an image_key, but no data beside it")
    # Monitors have an image_key too, and their files are often left behind.
    detector = max(detectors, key=lambda group: getattr(_resolved(file, f"{group}/data"), "size", 0))
    stack = frames_at(path, file, f"{detector}/data").arranged(AXES)
    keys = np.ravel(_dataset(path, file, f"{detector}/image_key")[()])
    if len(keys) != stack.shape[0]:
        raise InputError(f"image_key has {len(keys)} entries for {stack.shape[0]} frames")
    # Alignment frames, taken on the way back, are marked only in this second list.
    control = _resolved(file, f"{detector}/image_key_control")
    if getattr(control, "shape", None) == keys.shape:
        keys = np.where(control[()] == -1, 3, keys)
    frames = {kind: stack.picked(np.flatnonzero(keys == key)) for kind, key in _IMAGE_KEYS.items()}
    stated = _pitches(file, detector)
    angles = _rotation(path, file, detector.split("/")[0], len(keys))
    if angles is not None:
        stated |= _angles(angles, keys == 0 if angles.size == len(keys) else slice(None))
    return Stack(frames, stated)


def _rotation(path: Path, file: Any, entry: str, frames: int) -> Any:
    """The entry's rotation_angle, or else a motor named like one that has a value for each frame."""
    names = [name for name in names_in(file) if name.startswith(f"{entry}/") or not entry]
    standard = [name for name in names if posixpath.basename(name) == "rotation_angle"]
    motors = [name for name in names if "theta" in name.lower() or "rot" in posixpath.basename(name).lower()]
    found = [name for name in standard if _resolved(file, name) is not None]
    found += [name for name in motors if getattr(_resolved(file, name), "shape", None) == (frames,)]
    return _dataset(path, file, [*found, *standard][0]) if found or standard else None


def _named(file: Any, wanted: str) -> Iterator[str]:
    return (name for name in names_in(file) if posixpath.basename(name) == wanted)


def _resolved(group: Any, name: str) -> Any:
    try:
        return group.get(name)
    except (KeyError, OSError, RuntimeError):
        return None


def _dataset(path: Path, file: Any, name: str) -> Any:
    dataset = _resolved(file, name)
    if dataset is None:
        link = file.get(name, getlink=True)
        for _ in range(_DEEPEST):  # a soft link may lead to the external one
            if hasattr(link, "path") and not hasattr(link, "filename"):
                link = file.get(posixpath.join(posixpath.dirname(name), link.path), getlink=True) or link
        if hasattr(link, "filename"):
            raise _missing(name, link.filename)
        dataset = file[name]  # fails, and `open_hdf5` says how the file is damaged
    if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "buifc":
        raise InputError(f"{quoted(name)} in the HDF5 file is not an array of numbers")
    # HDF5 would fill in for a virtual dataset's missing source, and say nothing.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        folders = (path.parent, Path(dataset.file.filename).parent)
        if source.file_name != "." and not any((folder / source.file_name).exists() for folder in folders):
            raise _missing(name, source.file_name)
    return dataset


def _missing(name: str, filename: str) -> InputError:
    return InputError(
        f"{quoted(name)} links to {quoted(filename, 200)}, which is missing or lacks it; copy that file too"
    )


def _text(value: Any) -> str:
    item = np.ravel(value)[0] if np.size(value) else ""
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip().lower()


def _angles(dataset: Any, chosen: Any = slice(None)) -> dict[str, Any]:
    unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    stated = {"deg": "degrees", "°": "degrees", "rad": "radians"}.get(unit[:3])
    return {"angles": np.ravel(dataset[()])[chosen].tolist(), "angle_unit": stated}


def _pitches(file: Any, detector: str) -> dict[str, Any]:
    pitches = {}
    for key, axis in (("pixel_mm", "x"), ("row_mm", "y")):
        names = (f"{axis}_actual_pixel_size", f"actual_pixel_size_{axis}", f"{axis}_pixel_size")
        pitches[key] = next(filter(None, (_millimetres(file, f"{detector}/{name}") for name in names)), None)
    return pitches if pitches["row_mm"] != pitches["pixel_mm"] else {"pixel_mm": pitches["pixel_mm"]}


def _millimetres(file: Any, name: str) -> float | None:
    """A length, if it is there with a unit."""
    dataset = _resolved(file, name)
    if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "uif" or not dataset.size:
        return None
    unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).removesuffix("s")
    length = abs(float(np.ravel(dataset[()])[0])) * _MILLIMETRES.get(unit, 0)
    return length if 1e-9 <= length <= 1e9 else None
