"""The reconstruction of a 3-D Cartesian volume, as independent planes across the readout."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from recon_server import cs
from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image
from recon_server.cs.kernels import cores
from recon_server.mri.corrections.coils import Mixing
from recon_server.mri.corrections.partial_fourier import band_of
from recon_server.mri.reconstruction.espirit import LEAST_LINES
from recon_server.mri.reconstruction.formed import Formed, Previous, Solved
from recon_server.mri.reconstruction.kspace import (
    CALIBRATION_SIZE,
    Lines,
    central_block,
    fitting_size,
    place,
    resized,
)
from recon_server.mri.reconstruction.solving import Task, solve
from recon_server.mri.reconstruction.unit import MriUnit


class VolumeUnit(MriUnit):
    @property
    def shape(self) -> tuple[int, int]:
        """(z, y)."""
        (readouts,), (_, rows, depth) = self.frames, self.encoding.encoded.matrix
        return fitting_size(readouts.partitions, depth), fitting_size(readouts.lines, rows)

    @property
    def memory_bytes(self) -> int:
        (readouts,), samples = self.frames, self.encoding.encoded.matrix[0]
        voxels = self._resampled_size((self.columns, *self.shape[::-1]))
        return int(8 * (3 * len(readouts) * readouts.coils * samples + 16 * voxels))

    def _imaged(self, findings: Findings, cancelled: Callable[[], bool], previous: Previous | None) -> Formed:
        encoded, solver = self.encoding.encoded, self.settings.solver
        lines = place(self.frames[0], encoded.matrix[0])
        has_gaps = self.frames[0].has_gaps or lines.has_gaps
        direct = solver == "zero-filled" or (solver == "auto" and not has_gaps)
        mixing = Mixing.of(lines.data, lines.outer_samples(), self.whitening)
        if self.settings.coils or not direct:
            mixing = mixing.compressed(
                resized(lines.data, min(16, encoded.matrix[0]), -1), self.settings.coils
            )
        bands = {-1: band_of(lines.columns, encoded.matrix[0])}
        if not has_gaps:
            bands |= {-2: band_of(lines.lines, self.shape[1]), -3: band_of(lines.planes, self.shape[0])}
        lines = self._mixed(lines, mixing)
        fov_mm = (encoded.fov_mm[0] * self.columns / encoded.matrix[0], *encoded.fov_mm[1:])
        if self.shape != encoded.matrix[:0:-1]:
            findings.warn("the lines do not fit the encoded matrix, so it was enlarged")
        if direct:
            method = {"solver": "zero-filled" if has_gaps else "direct"}
            return Formed(
                solved=Solved(self._coil_volumes(lines), method), fov_mm=fov_mm, mixing=mixing, bands=bands
            )
        planes = self._solve_planes(lines, mixing, fov_mm, cancelled, findings)
        middle = planes[len(planes) // 2]

        images = [np.asarray(plane.images) for plane in planes]

        def components() -> Iterator[Array]:
            for index in range(max(map(len, images))):
                volume = np.zeros((len(planes), *self.shape), np.complex64)
                for x, plane in enumerate(images):
                    volume[x] = plane[index, 0] if index < len(plane) else 0
                yield np.moveaxis(volume, 0, -1)

        return Formed(
            solved=Solved(components(), middle.method, middle.history),
            fov_mm=fov_mm,
            mixing=mixing,
            bands=bands,
        )

    def _mixed(self, raw: Lines, mixing: Mixing) -> Lines:
        hybrid = raw.along_x(self.columns)
        return replace(hybrid, data=mixing(hybrid.data))

    def _coil_volumes(self, lines: Lines) -> Iterator[Array]:
        for coil in lines.data:
            yield np.moveaxis(to_image(_on_plane(lines, coil.T, self.shape)), 0, -1)

    def _solve_planes(
        self,
        lines: Lines,
        mixing: Mixing,
        fov_mm: tuple[float, ...],
        cancelled: Callable[[], bool],
        findings: Findings,
    ) -> list[Solved]:
        shape = self.shape
        mask = _on_plane(lines, np.ones(len(lines.lines), bool), shape)
        reference = lines
        if self.calibration:
            reference = self._mixed(place(self.calibration, self.encoding.encoded.matrix[0]), mixing)
        own, other = _Calibration(lines, shape), _Calibration(reference, shape)
        support = self._support_on((shape[1], self.columns), fov_mm)
        planes: dict[int, Solved] = {}

        def solve_plane(x: int) -> Solved:
            data = _on_plane(lines, lines.data[..., x], shape)
            inside = None if support is None else np.broadcast_to(support[:, x], shape)

            def model(maps: Array, coils: slice) -> cs.Problem:
                return cs.Problem(cs.CartesianPoints(maps, mask), data[coils], mixing.sigma, support=inside)

            task = Task(shape, 1, len(data), model, other.block(x), own.block(x))
            return solve(task, self.settings, cancelled, findings)

        def solve_some(part: int, first: int, stop: int) -> None:
            planes.update((x, solve_plane(x)) for x in range(first, stop))

        cores.share(solve_some, self.columns)
        return [planes[x] for x in range(self.columns)]


class _Calibration:
    """The fully sampled centre of (kz, ky), for each x."""

    def __init__(self, lines: Lines, shape: tuple[int, int]) -> None:
        self._lines = lines
        most = (min(CALIBRATION_SIZE, shape[0]), min(CALIBRATION_SIZE, shape[1]))
        self._size = central_block(_on_plane(lines, np.ones(len(lines.lines), bool), most))
        # A thin slab may have fewer partitions than a calibration should.
        self._is_enough = all(n >= min(LEAST_LINES, limit) for n, limit in zip(self._size, most, strict=True))

    def block(self, x: int) -> Array | None:
        return _on_plane(self._lines, self._lines.data[..., x], self._size) if self._is_enough else None


def _on_plane(lines: Lines, values: Array, shape: tuple[int, int]) -> Array:
    """Spread (..., n) over the central (..., kz, ky)."""
    z, y = lines.planes + shape[0] // 2, lines.lines + shape[1] // 2
    fits = (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1])
    grid = np.zeros((*values.shape[:-1], *shape), values.dtype)
    grid[..., z[fits], y[fits]] = values[..., fits]
    return grid
