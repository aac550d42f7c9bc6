"""Which phase-encoding lines a scan acquires. Each pattern gives ascending indices, with k = 0 at n // 2."""

import numpy as np

from recon_server.simulators.simulation import Array


def central(size: int, count: int) -> Array:
    return np.arange(size // 2 - count // 2, size // 2 - count // 2 + count)


def variable_density(size: int, acceleration: float, centre: int, rng: np.random.Generator) -> Array:
    count = max(round(size / acceleration), 1)
    kept = central(size, min(centre, count))
    density = (1.05 - np.abs(np.arange(size) - size // 2) / (size / 2)) ** 3
    density[kept] = 0
    if count == len(kept):
        return kept
    return np.union1d(kept, rng.choice(size, count - len(kept), replace=False, p=density / density.sum()))


def regular(size: int, acceleration: float, shift: int = 0) -> Array:
    step = max(round(acceleration), 1)
    return np.arange((size // 2 + shift) % step, size, step)
