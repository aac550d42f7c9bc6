"""A virtual MRI scanner."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft

from recon_server.core.errors import InputError
from recon_server.core.scan import Chunk, Header, Scan
from recon_server.mrd.dataset import write_dataset
from recon_server.mrd.layout import ACQUISITION_HEADER, Flag, readouts_chunk
from recon_server.simulators import sampling as patterns
from recon_server.simulators.coils import noise_colouring, sensitivities
from recon_server.simulators.ellipses import SHEPP_LOGAN, paint
from recon_server.simulators.simulation import Array, Simulation

_FOV_MM, _THICKNESS_MM, _TR_MS, _DWELL_US = 256.0, 5.0, 3.0, 4.0
_FINER = 2


def simulate_mri(
    *,
    size: int = 256,
    coils: int = 8,
    slices: int = 1,
    acceleration: float = 4,
    sampling: str = "variable-density",
    noise: float = 0.01,
    seed: int = 0,
) -> Simulation:
    """K-space comes from a grid twice as fine as the image. The truth is the noiseless, fully sampled RSS."""
    rng = np.random.default_rng(seed)
    centre = patterns.central(size, min(24, size // 4))
    if sampling == "regular":
        lines = np.union1d(patterns.regular(size, acceleration), centre)
    elif sampling == "variable-density":
        lines = patterns.variable_density(size, acceleration, len(centre), rng)
    else:
        raise InputError(f"unknown sampling {sampling!r}; choose variable-density or regular")
    axis = (np.arange(_FINER * size) - _FINER * size // 2) / (_FINER * size / 2)
    x, y = axis[None, :], -axis[:, None]
    maps = sensitivities(coils, x, y) * np.exp(1j * (0.8 * x - 0.5 * y + 0.6 * x * y)).astype(np.complex64)
    colouring = noise * noise_colouring(coils, rng)

    def noisy(data: Array) -> Array:
        white = rng.standard_normal((*data.shape, 2)).view(complex)[..., 0] / 2**0.5
        return np.asarray(data + colouring @ white, np.complex64)

    chunks, truth = [], []
    if noise:
        heads = _heads(8, coils, size)
        heads["flags"] = Flag.NOISE
        chunks.append(readouts_chunk(heads, noisy(np.zeros((8, coils, size)))))
    for index in range(slices):
        zoom = 1 + 0.3 * index / slices
        kspace = _kspace(maps * paint(SHEPP_LOGAN, x * zoom, y * zoom).astype(np.float32), size)
        images = np.fft.fftshift(scipy.fft.ifft2(kspace, norm="ortho"), (-2, -1))
        truth.append(np.linalg.norm(images, axis=0))
        heads = _heads(len(lines), coils, size)
        heads["idx"]["kspace_encode_step_1"], heads["idx"]["slice"] = lines, index
        heads["position"][:, 2] = (index - (slices - 1) / 2) * _THICKNESS_MM
        heads["flags"][-1] = Flag.LAST_IN_SLICE
        data = noisy(kspace[:, lines].transpose(1, 0, 2))
        chunks += [readouts_chunk(heads[i : i + 16], data[i : i + 16]) for i in range(0, len(lines), 16)]

    def replay() -> Iterator[Chunk]:
        return iter(chunks)

    scan = Scan(Header("mri", _header(size, slices)), replay, sum(chunk.count for chunk in chunks))
    return Simulation(scan, np.stack(truth), partial(write_dataset, scan=scan), _TR_MS / 1000)


def _kspace(fine: Array, size: int) -> Array:
    spectrum = scipy.fft.fft2(np.fft.ifftshift(fine, (-2, -1)), norm="ortho") / _FINER
    frequencies = np.arange(size) - size // 2
    cropped: Array = spectrum[:, frequencies[:, None], frequencies]
    return cropped


def _heads(count: int, coils: int, samples: int) -> Array:
    heads = np.zeros(count, ACQUISITION_HEADER)
    heads["version"], heads["sample_time_us"] = 1, _DWELL_US
    heads["number_of_samples"], heads["center_sample"] = samples, samples // 2
    heads["available_channels"] = heads["active_channels"] = coils
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
    return heads


def _header(size: int, slices: int) -> str:
    space = (
        f"<matrixSize><x>{size}</x><y>{size}</y><z>1</z></matrixSize>"
        f"<fieldOfView_mm><x>{_FOV_MM}</x><y>{_FOV_MM}</y><z>{_THICKNESS_MM}</z></fieldOfView_mm>"
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
  <measurementInformation>
    <patientPosition>HFS</patientPosition><protocolName>simulated</protocolName>
  </measurementInformation>
  <acquisitionSystemInformation>
    <relativeReceiverNoiseBandwidth>1</relativeReceiverNoiseBandwidth>
  </acquisitionSystemInformation>
  <experimentalConditions><H1resonanceFrequency_Hz>63870000</H1resonanceFrequency_Hz></experimentalConditions>
  <encoding>
    <encodedSpace>{space}</encodedSpace>
    <reconSpace>{space}</reconSpace>
    <encodingLimits>
      <kspace_encoding_step_1>
        <minimum>0</minimum><maximum>{size - 1}</maximum><center>{size // 2}</center>
      </kspace_encoding_step_1>
      <slice><minimum>0</minimum><maximum>{slices - 1}</maximum><center>0</center></slice>
    </encodingLimits>
    <trajectory>cartesian</trajectory>
  </encoding>
  <sequenceParameters><TR>{_TR_MS}</TR><TE>{_TR_MS / 2}</TE></sequenceParameters>
</ismrmrdHeader>
"""
