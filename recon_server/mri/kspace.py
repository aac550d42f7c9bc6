"""Cartesian readouts put in their places, and the grids that they are put on."""

from dataclasses import dataclass, field

import numpy as np

from recon_server.core.errors import InputError
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.mrd.layout import ACQUISITION_HEADER, Flag


@dataclass
class Readouts:
    """Readouts as they came. `lines` counts from the centre of k-space; `numbers` from the scan's start."""

    heads: list[bytes] = field(default_factory=list)
    data: list[Array] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    nbytes: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    def __add__(self, other: "Readouts") -> "Readouts":
        return Readouts(*(getattr(self, name) + getattr(other, name) for name in vars(self)))

    def append(self, head: bytes, data: Array, line: int, number: int) -> None:
        self.heads.append(head)
        self.data.append(data)
        self.lines.append(line)
        self.numbers.append(number)
        self.nbytes += data.nbytes

    @property
    def coils(self) -> int:
        return len(self.data[0])

    def headers(self) -> Array:
        return np.frombuffer(b"".join(self.heads), ACQUISITION_HEADER)

    def central_header(self) -> Array:
        head: Array = np.frombuffer(self.heads[int(np.argmin(np.abs(self.lines)))], ACQUISITION_HEADER)[0]
        return head

    def with_coils(self, coils: int) -> "Readouts":
        kept = Readouts()
        for head, data, line, number in zip(self.heads, self.data, self.lines, self.numbers, strict=True):
            if len(data) == coils:
                kept.append(head, data, line, number)
        return kept


@dataclass(frozen=True)
class Lines:
    """`data` is (coil, line, kx), centred in kx, with repeats averaged. `lines` ascends, 0 at the centre."""

    data: Array
    lines: Array
    sampled_columns: Array

    def centre(self, most_lines: int, most_columns: int) -> Array:
        """The fully sampled block (coil, ky, kx) around k = 0."""
        width = self.data.shape[-1]
        rows = min(central_run(self.lines), most_lines)
        columns = min(central_run(np.flatnonzero(self.sampled_columns) - width // 2), most_columns)
        first, left = int(np.searchsorted(self.lines, -(rows // 2))), width // 2 - columns // 2
        return self.data[:, first : first + rows, left : left + columns]

    def outer_samples(self) -> Array:
        """(coil, sample) from the corners of the sampled k-space."""
        columns = np.flatnonzero(self.sampled_columns)
        far_columns = columns[np.argsort(-np.abs(columns - self.data.shape[-1] // 2), kind="stable")]
        far_lines = np.argsort(-np.abs(self.lines), kind="stable")[: len(self.lines) // 2 + 1]
        corners = self.data[:, far_lines[:, None], far_columns[: len(columns) // 4 + 1]]
        return corners.reshape(len(corners), -1)

    def on_grid(self, data: Array, rows: int) -> Array:
        """Spread (coil, line, x) over `rows` rows."""
        grid = np.zeros((len(data), rows, data.shape[-1]), np.complex64)
        grid[:, self.lines + rows // 2] = data
        return grid


def central_run(lines: Array | list[int]) -> int:
    """The length n of the longest complete run -(n // 2) .. (n - 1) // 2."""
    present, count = set(np.asarray(lines).tolist()), 0
    while (-(count + 1) // 2 if count % 2 else count // 2) in present:
        count += 1
    return count


def place(readouts: Readouts, columns: int) -> Lines:
    """Drop discarded samples, turn reversed readouts, and put k = 0 at `columns // 2`."""
    lines, slots = np.unique(readouts.lines, return_inverse=True)
    total = np.zeros((readouts.coils, len(lines), columns), np.complex64)
    counts = np.zeros((len(lines), columns), np.float32)
    fields = readouts.headers()[["flags", "center_sample", "discard_pre", "discard_post"]].tolist()
    for data, slot, (flags, centre, first, last) in zip(readouts.data, slots, fields, strict=True):
        samples = data.shape[1]
        stop, is_stated = samples - last, 0 < centre < samples or (centre == 0 and samples < columns * 0.6)
        if flags & Flag.REVERSED:
            data, centre, first, stop = data[:, ::-1], samples - 1 - centre, last, samples - first
        if not is_stated:
            centre = (first + stop) // 2
        shift = columns // 2 - centre
        first, stop = max(first, -shift), min(stop, columns - shift)
        if first < stop:
            total[:, slot, first + shift : stop + shift] += data[:, first:stop]
            counts[slot, first + shift : stop + shift] += 1
    if not np.isfinite(total.view(np.float32)).all():
        _refuse_non_finite(readouts)
    if counts.max() > 1:
        total /= np.maximum(counts, 1)
    return Lines(total, lines, counts.max(axis=0) > 0)


def _refuse_non_finite(readouts: Readouts) -> None:
    for head, data, number in zip(readouts.headers(), readouts.data, readouts.numbers, strict=True):
        for coil, sample in np.argwhere(~np.isfinite(data))[:1]:
            raise InputError(
                f"readout {number} (line {head['idx']['kspace_encode_step_1']}) holds a NaN or infinite "
                f"value at channel {coil}, sample {sample}"
            )
    raise InputError("the samples are too large to average in single precision")


def resized(array: Array, size: int, axis: int) -> Array:
    """Cropped or zero-padded about index n // 2."""
    length = array.shape[axis]
    if size <= length:
        start = length // 2 - size // 2
        return array[(slice(None),) * (axis % array.ndim) + (slice(start, start + size),)]
    padding = [(0, 0)] * array.ndim
    padding[axis] = (size // 2 - length // 2, size - length - (size // 2 - length // 2))
    return np.pad(array, padding)


def to_recon_axis(image: Array, axis: int, encoded_fov: float, recon_fov: float, size: int) -> Array:
    """Resample a complex image to the recon space's pixel size, and crop or pad it to `size`."""
    length = image.shape[axis]
    fine = max(round(size * encoded_fov / recon_fov), 1)
    if fine != length:
        image = to_image(resized(to_kspace(image, (axis,)), fine, axis), (axis,)) * (fine / length) ** 0.5
    return resized(image, size, axis)
