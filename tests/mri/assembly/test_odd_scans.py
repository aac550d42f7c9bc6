"""Whatever the sizes and counters, a scan gives finite images or an error that blames the input."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from recon_server import InputError, reconstruct
from support.scans import calibration_mode, complex_noise, header, readouts, scan

SIZES = st.sampled_from([1, 2, 5, 16, 23, 40])


@settings(max_examples=150)
@given(
    matrix=st.tuples(SIZES, SIZES, st.sampled_from([1, 1, 1, 3])),
    recon=st.tuples(SIZES, SIZES, st.sampled_from([1, 4])),
    shape=st.tuples(st.sampled_from([1, 2, 10]), SIZES, SIZES),
    frames=st.sampled_from([1, 2, 5]),
    kind=st.sampled_from(["cartesian", "cartesian", "points", "radial"]),
    mode=st.sampled_from(["", "embedded", "separate"]),
    values=st.sampled_from(
        [{}, {}, {"frames": "sequential"}, {"map_sets": 2}, {"maps": "none"}, {"coils": 1}]
    ),
    seed=st.integers(0, 99),
)
def test_no_scan_causes_an_internal_error(matrix, recon, shape, frames, kind, mode, values, seed):
    rng = np.random.default_rng(seed)
    chunks = []
    for frame in range(frames):
        lines = np.union1d(np.flatnonzero(rng.random(shape[1]) < 0.85), [shape[1] // 2])
        k = complex_noise(shape, seed) * (rng.random(shape[1:]) < (0.8 if kind == "points" else 2))
        fields = {
            "flags": rng.choice([0, 0, 0, 0, 1 << 18, 1 << 19, 1 << 20, 1 << 21], len(lines)),
            "center_sample": rng.choice([0, shape[2] // 2, 3, 500]),
            "discard_pre": rng.choice([0, 0, 2, 99]),
            "kspace_encode_step_2": rng.integers(0, matrix[2], len(lines)),
            "trajectory": rng.uniform(-0.5, 0.5, (len(lines), shape[2], 2)) if kind == "radial" else None,
        }
        chunks.append(readouts(k, lines, phase=frame, **fields))
    inside = calibration_mode(mode) + "<trajectory>radial</trajectory>" * (kind == "radial")
    try:
        images = reconstruct(
            scan(header(matrix, recon=recon, inside=inside, phase=frames), *chunks), iterations=3, **values
        )
    except InputError:
        return
    assert all(image.pixels.shape == recon[1::-1] and np.isfinite(image.pixels).all() for image in images)
