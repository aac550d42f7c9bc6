"""The reconstruction of radial and spiral scans: one frame, several jointly, or a stack along z."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from recon_server import cs
from recon_server.core.errors import UnsupportedError
from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.lane_fft import fast_length
from recon_server.cs.operators.nufft import NonCartesian, density_weights
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.corrections.coils import Mixing
from recon_server.mri.corrections.gradient_delays import estimate_delays
from recon_server.mri.reconstruction.formed import Formed, Previous, Solved
from recon_server.mri.reconstruction.self_calibration import calibration_block, object_extent_mm
from recon_server.mri.reconstruction.solving import Task, solve
from recon_server.mri.reconstruction.trajectory import Convention, Samples, is_radial, pixel_mm
from recon_server.mri.reconstruction.unit import MriUnit

_MOST_OVERSAMPLING = 1.5


@dataclass(frozen=True)
class NonCartesianUnit(MriUnit):
    convention: Convention = field(kw_only=True)

    @property
    def memory_bytes(self) -> int:
        widest = (self.settings.grid_oversampling or _MOST_OVERSAMPLING) ** 2
        pixels = widest * math.prod(self.encoding.recon.matrix[:2])
        planes = max(len(self.frames), self.encoding.encoded.matrix[2], len(self.templates))
        return int(
            8 * pixels * (6 * self.frames[0].coils + 40 * planes) + 4 * sum(f.nbytes for f in self.frames)
        )

    def _imaged(self, findings: Findings, cancelled: Callable[[], bool], previous: Previous | None) -> Formed:
        is_stack = self.encoding.encoded.matrix[2] > 1
        planes = self._slices_of_stack() if is_stack else [self.convention.samples(f) for f in self.frames]
        data, radii = np.hstack([p.data for p in planes]), np.hypot(*np.vstack([p.points for p in planes]).T)
        mixing = Mixing.of(data, data[:, radii >= 0.8 * radii.max()][:, :20_000], self.whitening)
        mixing = mixing.compressed(data[:, radii <= np.quantile(radii, 0.25)], self.settings.coils)
        planes = [replace(plane, data=mixing(plane.data)) for plane in planes]
        corrections = {}
        if self.settings.delay_correction and is_radial(self.frames[0]):
            probe = planes[len(planes) // 2] if is_stack else Samples.joined(planes)
            delays = estimate_delays(probe, max(self.encoding.recon.fov_mm[:2]) * _MOST_OVERSAMPLING**0.5)
            if delays is not None:
                planes = [replace(plane, points=plane.points + plane.steps @ delays) for plane in planes]
                corrections["delays"] = "{:.2f},{:.2f},{:.2f}".format(*delays.diagonal(), delays[0, 1])
        pixel = pixel_mm(self.encoding)
        shape = self._grid(Samples.joined(planes), pixel)
        fov_mm: tuple[float, ...] = (shape[1] * pixel, shape[0] * pixel)

        def solved(frames: list[Samples]) -> Solved:
            task = self._task(frames, shape, pixel, mixing)
            if self.settings.solver == "zero-filled":
                problems = (task.model(np.ones((1, *shape)), slice(c, c + 1)) for c in range(task.coils))
                images = np.stack([problem.adjoint_data.reshape(-1, *shape) for problem in problems])
                return Solved(images, {"solver": "zero-filled"}, {})
            start = None if previous is None else previous.start_for(mixing)
            return solve(replace(task, previous=start), self.settings, cancelled, findings)

        results = [solved([plane]) for plane in planes] if is_stack else [solved(planes)]
        method = self.convention.summary | corrections | {"grid": "{1}x{0}".format(*shape)}
        fov_mm += self.encoding.encoded.fov_mm[2:] if is_stack else ()
        return Formed(solved=Solved.stacked(results), fov_mm=fov_mm, mixing=mixing, method=method)

    def _slices_of_stack(self) -> list[Samples]:
        """A stack of stars or spirals, transformed along z."""
        depth = self.encoding.encoded.matrix[2]
        by_partition: dict[int, Readouts] = {}
        for readout in sorted(self.frames[0], key=lambda readout: readout.line):
            by_partition.setdefault(readout.partition + depth // 2, Readouts()).append(readout)
        partitions = {index: self.convention.samples(readouts) for index, readouts in by_partition.items()}
        first = next(iter(partitions.values()))
        alike = all(np.array_equal(other.points, first.points) for other in partitions.values())
        if not alike or sorted(partitions) != list(
            range(max(min(partitions), 0), min(max(partitions) + 1, depth))
        ):
            raise UnsupportedError(
                "3-D non-Cartesian scans are supported only as a stack of one repeated trajectory"
            )
        spectrum = np.zeros((depth, *first.data.shape), np.complex64)
        for index, partition in partitions.items():
            spectrum[index] = partition.data
        return [replace(first, data=data) for data in to_image(spectrum, (0,))]

    def _grid(self, samples: Samples, pixel: float) -> tuple[int, int]:
        """The FOV, widened to hold the anatomy that runs out of it."""
        fov = np.array(self.encoding.recon.fov_mm[1::-1]) / pixel
        if self.settings.grid_oversampling:
            wanted = fov * self.settings.grid_oversampling
        else:
            extent = object_extent_mm(samples, fov * pixel, _MOST_OVERSAMPLING) / pixel
            wanted = np.clip(extent, fov, _MOST_OVERSAMPLING * fov)
        rows, columns = (2 * fast_length(max(math.ceil(size / 2 - 1e-3), 8)) for size in wanted)
        return rows, columns

    def _task(self, frames: list[Samples], shape: tuple[int, int], pixel: float, mixing: Mixing) -> Task:
        frames = [frame.within(0.5 / pixel) for frame in frames]
        points, weights = [frame.points * pixel for frame in frames], [np.zeros(0)] * len(frames)

        def weigh(part: int, first: int, stop: int) -> None:
            for index in range(first, stop):
                weights[index] = _weights(frames[index], points[index], shape)

        cores.share(weigh, len(frames))
        # On the wider grid the same image has more energy in each sample.
        recon_pixels = math.prod(self.encoding.recon.fov_mm[:2]) / pixel**2
        gain = (recon_pixels / math.prod(shape)) ** 0.5
        joined, all_weights = Samples.joined(frames), np.concatenate(weights)
        data = joined.data * (gain * np.sqrt(all_weights)).astype(np.float32)
        sigma = gain * mixing.sigma * float(np.sqrt(np.sum(all_weights**2) / np.sum(all_weights)))
        support = self._support_on(shape, (shape[1] * pixel, shape[0] * pixel))

        def model(maps: Array, coils: slice) -> cs.Problem:
            problem = cs.Problem(NonCartesian(maps, points, weights), data[coils], sigma, support=support)
            if len(frames) > 1:  # all frames' samples together make a good first image of each
                together = _weights(joined, joined.points * pixel, shape)
                still = NonCartesian(maps, [joined.points * pixel], [together])
                mean = still.adjoint(joined.data[coils] * (gain * np.sqrt(together)))
                problem.start = np.broadcast_to(mean, problem.operator.shape)
            return problem

        centre = calibration_block(joined, np.array(shape) * pixel, min(shape))
        return Task(shape, len(frames), len(data), model, centre, phase_axes=())


def _weights(samples: Samples, points: Array, shape: tuple[int, int]) -> Array:
    """Our own density weights, or the scan's where they are lower: those may also mark samples to ignore."""
    weights = density_weights(points, shape) if len(points) else np.zeros(0, np.float32)
    if samples.weights is None or not samples.weights.any():
        return weights
    used = samples.weights > 0
    given = samples.weights * np.quantile(weights[used] / samples.weights[used], 0.9)
    return np.asarray(np.minimum(weights, given))
