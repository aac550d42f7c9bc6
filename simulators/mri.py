"""A virtual MRI scanner."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from recon_server.core.scan import Chunk, Header, Scan
from recon_server.mrd.dataset import write_dataset
from recon_server.mrd.layout import ACQUISITION_HEADER, Flag, readouts_chunk
from recon_server.simulators import sampling
from recon_server.simulators.coils import coupling
from recon_server.simulators.mri_design import THICKNESS_MM, MriDesign
from recon_server.simulators.mri_subject import Subject, truth_of
from recon_server.simulators.simulation import Array, Simulation

_DWELL_US, _TICK_MS = 4.0, 2.5
_HEARTBEAT_MS, _BREATH_MS = 900.0, 4100.0
_NOISE_READOUTS, _NOISE_SAMPLES = 32, 1024


def simulate_mri(**design: Any) -> Simulation:
    """Takes the fields of `MriDesign`.

    The truth is the root sum of squares of the noiseless, fully sampled coils before they couple.
    """
    return _Scanner(MriDesign(**design)).run()


def simulate_cine(**design: Any) -> Simulation:
    """`simulate_mri` with the beating heart: 256 x 256, 24 phases and a TR of 3 ms by default."""
    return simulate_mri(**{"phantom": "cardiac", "phases": 24, "acceleration": 8, **design})


class _Scanner:
    def __init__(self, design: MriDesign) -> None:
        self._design, self._subject = design, Subject(design)
        self._rng = np.random.default_rng(design.seed)
        # With no noise scan, nothing could undo a coupling.
        matrix = coupling(design.coils, self._rng) if design.noise else np.eye(design.coils)
        self._coupling = matrix.astype(np.complex64)
        self._chunks: list[Chunk] = []
        self._truth: list[Array] = []
        self._count = 0

    def run(self) -> Simulation:
        design = self._design
        if design.noise:
            silence = np.zeros((design.coils, _NOISE_READOUTS, _NOISE_SAMPLES), np.complex64)
            self._acquire(silence, flags=Flag.NOISE)
        if design.partitions > 1:
            self._volume()
        else:
            for index in range(design.slices):
                self._slice(index)
        steps = design.size if design.is_cartesian else len(self._trajectory(0))
        scan = Scan(Header("mri", design.header(steps)), partial(iter, self._chunks), self._count)
        return Simulation(scan, np.stack(self._truth), partial(write_dataset, scan=scan), design.tr_ms / 1000)

    def _slice(self, index: int) -> None:
        """Segmented, as cine is: each heartbeat takes a few readouts of every phase."""
        design, subject = self._design, self._subject
        offset = index - (design.slices - 1) / 2
        z = 0.6 * offset / design.slices
        per_beat = max(round(_HEARTBEAT_MS / design.phases / design.tr_ms), 1) if design.phases > 1 else 16
        segments = []
        for phase in range(design.phases):
            still = subject.coil_images(z, phase / design.phases)
            kspace = subject.on_grid(still)
            self._truth.append(truth_of(kspace))
            trajectory = None if design.is_cartesian else self._trajectory(phase)
            mask = self._mask(phase) if trajectory is None else np.ones(trajectory.shape[:2], bool)
            steps = np.flatnonzero(mask.any(axis=1))
            data = kspace if trajectory is None else subject.along(still, trajectory)
            for beat, start in enumerate(range(0, len(steps), per_beat)):
                if design.breathing and beat:
                    breath = np.sin(np.pi * beat * _HEARTBEAT_MS / _BREATH_MS) ** 4
                    moved = subject.coil_images(z, phase / design.phases, breath)
                    data = subject.on_grid(moved) if trajectory is None else subject.along(moved, trajectory)
                taken = steps[start : start + per_beat]
                path = None if trajectory is None else trajectory[taken]
                segments.append((beat, phase, taken, data[:, taken], mask[taken], path))
        segments.sort(key=lambda segment: segment[:2])
        for number, (_, phase, taken, data, mask, path) in enumerate(segments, 1):
            self._acquire(
                data,
                mask,
                path,
                is_last=number == len(segments),
                kspace_encode_step_1=taken,
                slice=index,
                phase=phase,
                position=(0, 0, offset * THICKNESS_MM),
                physiology_time_stamp=(round(phase * _HEARTBEAT_MS / design.phases / _TICK_MS), 0, 0),
            )

    def _volume(self) -> None:
        design, subject = self._design, self._subject
        depths = (np.arange(design.partitions) - design.partitions // 2) / (design.partitions / 2)
        trajectory = None if design.is_cartesian else self._trajectory(0)
        planes = []
        for z in depths:  # each partition is the mean of two thinner ones
            images = sum(subject.coil_images(z + part / design.partitions) for part in (-0.5, 0.5)) / 2
            kspace = subject.on_grid(np.asarray(images))
            self._truth.append(truth_of(kspace))
            planes.append(kspace if trajectory is None else subject.along(np.asarray(images), trajectory))
        spectrum = np.stack(planes[design.partitions // 2 :] + planes[: design.partitions // 2])
        del planes
        spectrum = scipy.fft.fft(spectrum, axis=0, norm="ortho", overwrite_x=True)
        mask = (
            self._volume_mask() if trajectory is None else np.ones((design.partitions, len(trajectory)), bool)
        )
        partitions = np.flatnonzero(mask.any(axis=1))
        for partition in partitions:
            steps = np.flatnonzero(mask[partition])
            self._acquire(
                spectrum[partition - design.partitions // 2][:, steps],
                trajectory=trajectory,
                is_last=partition == partitions[-1],
                kspace_encode_step_1=steps,
                kspace_encode_step_2=partition,
            )

    def _mask(self, phase: int) -> Array:
        """(ky, kx). Frames share their calibration, so each has a smaller centre."""
        size, acceleration, kind = self._design.size, self._design.acceleration, self._design.sampling
        centre = (
            min(24, size // 4) if self._design.phases == 1 else int(np.clip(size / acceleration / 4, 2, 8))
        )
        if kind == "poisson":
            return sampling.poisson_disc((size, size), acceleration, min(24, size // 4), self._rng)
        if kind == "variable-density":
            lines = sampling.variable_density(size, acceleration, centre, self._rng)
        else:
            lines = sampling.k_t(size, acceleration, phase * (kind == "k-t"))
            lines = np.union1d(lines, sampling.central(size, centre if kind == "k-t" else min(24, size // 4)))
        return np.broadcast_to(np.isin(np.arange(size), lines)[:, None], (size, size))

    def _volume_mask(self) -> Array:
        """(kz, ky)."""
        shape, acceleration = (self._design.partitions, self._design.size), self._design.acceleration
        centre = min(24, self._design.size // 4)
        if self._design.sampling != "regular":
            return sampling.poisson_disc(shape, acceleration, centre, self._rng)
        mask, along_z = np.zeros(shape, bool), int(acceleration**0.5)
        mask[
            np.ix_(sampling.regular(shape[0], along_z), sampling.regular(shape[1], acceleration / along_z))
        ] = True
        mask[np.ix_(*(sampling.central(n, min(centre, n)) for n in shape))] = True
        return mask

    def _trajectory(self, phase: int) -> Array:
        pattern = sampling.golden_radial if self._design.sampling == "radial" else sampling.spiral
        return pattern(self._design.size, self._design.acceleration, phase)

    def _acquire(
        self,
        data: Array,
        mask: Array | None = None,
        trajectory: Array | None = None,
        is_last: bool = False,
        **fields: Any,
    ) -> None:
        """Add noise to (coil, readout, sample) and append it; samples outside `mask` stay zero."""
        coils, count, samples = data.shape
        white = self._rng.standard_normal((count, coils, 2 * samples), np.float32).view(np.complex64)
        noisy = self._coupling @ (data.transpose(1, 0, 2) + white * np.float32(self._design.noise / 2**0.5))
        heads = np.zeros(count, ACQUISITION_HEADER)
        heads["version"], heads["sample_time_us"] = 1, _DWELL_US
        heads["number_of_samples"] = samples
        heads["center_sample"] = 0 if self._design.sampling == "spiral" else samples // 2
        heads["available_channels"] = heads["active_channels"] = coils
        heads["trajectory_dimensions"] = 0 if trajectory is None else 2
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
        heads["scan_counter"] = self._count + np.arange(count)
        heads["acquisition_time_stamp"] = heads["scan_counter"] * self._design.tr_ms / _TICK_MS
        for name, value in fields.items():
            (heads if name in (ACQUISITION_HEADER.names or ()) else heads["idx"])[name] = value
        heads["flags"][-1] |= Flag.LAST_IN_SLICE * bool(is_last)
        self._chunks.append(
            readouts_chunk(heads, noisy if mask is None else noisy * mask[:, None], trajectory)
        )
        self._count += count
