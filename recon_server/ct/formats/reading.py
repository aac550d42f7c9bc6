"""Recognises CT files, and opens them as scans."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.array_files import container_of
from recon_server.core.errors import InputError, ProtocolError
from recon_server.core.hdf5 import is_hdf5, open_hdf5
from recon_server.core.modality import Match
from recon_server.core.scan import Scan
from recon_server.ct.formats import array_files, hdf5_files, side_files, tiff_files
from recon_server.ct.formats.header import CtHeader
from recon_server.ct.formats.stack import Frames, Stack, as_scan
from recon_server.ct.settings import AXES, CtSettings, chosen

_TELLING_KEYS = {
    *("angles", "angle_range", "angle_step", "angles_file", "angle_unit", "center", "flats", "darks"),
    *("source_axis_mm", "source_detector_mm", "water_per_mm", "contour", "rings"),
}


def recognise(path: Path, values: Mapping[str, Any]) -> Match:
    if path.is_dir():
        return Match.LIKELY if tiff_files.tiffs_in(path) else Match.NO
    if tiff_files.is_tiff(path):
        return Match.CERTAIN
    if is_hdf5(path):
        with open_hdf5(path) as file:
            if hdf5_files.is_tomography(file):
                return Match.CERTAIN
    kind = container_of(path)
    is_hinted = bool(_TELLING_KEYS & set(values)) or values.get("solver") == "fbp"
    if kind is None or (kind == "hdf5" and not is_hinted):
        return Match.NO
    try:
        arrays = array_files.arrays_in(path)
    except InputError:
        return Match.CERTAIN if is_hinted else Match.NO
    names = array_files.images_among(arrays)
    if not names or any(arrays[name].dtype.kind not in "buif" for name in names):
        return Match.NO
    if is_hinted or any(array_files.SINOGRAM_NAME.search(name) for name in names):
        return Match.CERTAIN
    return Match.LIKELY if "sino" in path.name.lower() else Match.POSSIBLE


def read(path: Path, settings: CtSettings) -> Scan:
    listed = side_files.read_angles(settings.angles_file) if settings.angles_file else None
    stack = _stack(path, settings, len(listed or settings.angles or ()))
    views, height, columns = stack.frames["sinograms"].shape
    if views * height * columns == 0:
        raise InputError("the scan holds no projections")
    frames = {kind: found for kind, found in stack.frames.items() if found.shape[0]}
    for kind, name in (("flats", settings.flats), ("darks", settings.darks)):
        if name:
            frames[kind] = side_files.read_references(kind, name, height)
        if kind in frames and frames[kind].shape[1:] != (height, columns):
            raise InputError(
                f"the {kind} are {frames[kind].shape[1:]} (rows, columns), "
                f"but the projections {(height, columns)}; set {kind} to frames from the same detector"
            )
    mask, size = side_files.read_mask(settings.mask) if settings.mask else None, settings.size or columns
    if mask is not None and mask.shape not in ((size, size), (height, size, size)):
        raise InputError(
            f"the mask is {mask.shape}, but must be {(size, size)} as the image is, or one a row"
        )
    if mask is not None and mask.ndim == 3:
        frames["mask"], mask = Frames.of(mask.swapaxes(0, 1)), None
    rows = chosen(settings.rows, height)
    if not rows or rows.step != 1:
        raise ProtocolError(
            f"rows must be ROW or START:STOP within the detector's {height} rows, counted from 0"
        )
    stated = stack.stated | {"views": views, "rows": len(rows), "columns": columns, "first_row": rows.start}
    if len(rows) < height:
        stated["detector_rows"] = height
    if listed or settings.angles or settings.angle_range or settings.angle_step:
        stated |= {"angles": listed, "angle_unit": None}
    header = CtHeader.of(stated, "the file").under(settings)
    return as_scan(Stack({kind: found.cropped(rows) for kind, found in frames.items()}), header, mask)


def _stack(path: Path, settings: CtSettings, angles: int) -> Stack:
    """`angles` is how many the protocol lists, if any."""
    if path.is_dir():
        roles = tiff_files.by_role(path)
        files = roles.pop("sinograms")
        is_sinograms = len(files) > 1 and all(file.name.lower().startswith("sino") for file in files)
        axes = settings.axes or ("row,view,column" if is_sinograms else None)
        frames = {"sinograms": _arranged(tiff_files.tiff_frames(files), axes, angles)}
        line = ("view" if frames["sinograms"].shape[1] == 1 else "row", "column")
        for kind, found in ((kind, tiff_files.tiff_frames(files)) for kind, files in roles.items()):
            frames[kind] = found.arranged(AXES if len(found.shape) == 3 else line)
        return Stack(frames)
    if tiff_files.is_tiff(path):
        return Stack({"sinograms": _arranged(tiff_files.tiff_frames([path]), settings.axes, angles)})
    if is_hdf5(path) and settings.variable is None:
        with open_hdf5(path) as file:
            if hdf5_files.is_tomography(file):
                return hdf5_files.read_tomography(path, file)
    arrays = array_files.arrays_in(path)
    main, stated = array_files.main_array(arrays, settings.variable), array_files.stated_in(arrays)
    return Stack(
        {"sinograms": _arranged(main, settings.axes, angles or len(stated.get("angles", ())))}, stated
    )


def _arranged(frames: Frames, axes: str | None, angles: int) -> Frames:
    """Views are on the first axis, unless only another has as many entries as there are angles."""
    if axes is not None:
        return frames.arranged(axes.split(","))
    names = ["row", "column"] if len(frames.shape) == 3 else ["column"]
    matching = np.flatnonzero(np.equal(frames.shape, angles))
    names.insert(matching[0] if len(matching) else 0, "view")
    return frames.arranged(names)
