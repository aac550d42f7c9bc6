"""Undecimated Haar analysis, shrinkage and synthesis in one call, strip by strip."""

from recon_server.cs.arrays import Array, reals
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.halo_strips import HaloStrips, Layout, copy_scaled, fill_strip, row_energy
from recon_server.cs.kernels.jit import inline, kernel
from recon_server.cs.kernels.lanes import (
    WIDTH,
    Lanes,
    exceeds,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    swap_pairs,
)
from recon_server.cs.shrinkage import Shrinkage

RULES = ("wiener", "soft", "hard", "garrote", "tanh")
_WIENER, _SOFT, _HARD, _GARROTE, _TANH = range(len(RULES))
_Rule = tuple[int, float, float]  # its number, and tanh's hardness and ceiling


class HaarShrink:
    """For float32 or complex64 arrays (..., y, x) of one shape.

    With `coarse`, the coarse image is shrunk too; with no levels as well, that is the image itself.
    """

    def __init__(self, shape: tuple[int, ...], is_complex: bool, levels: int, coarse: bool = False) -> None:
        self._strips = HaloStrips(shape, is_complex, 2**levels, 5 + 4 * levels)
        self._levels, self._coarse = levels, coarse

    def __call__(self, x: Array, rule: Shrinkage, threshold: float, out: Array) -> None:
        shape = (RULES.index(rule.name), float(rule.hardness), float(rule.ceiling))
        strips = self._strips
        arguments = (strips.layout, self._levels, self._coarse, shape, float(threshold), strips.scratch)
        cores.share(_shrink, strips.jobs, reals(x), reals(out), *arguments, pixels=x.size * 2)


@inline
def _tanh(x: Lanes) -> Lanes:
    """Lambert's continued fraction, good to 1e-4 for x ≥ 0."""
    x = minimum(x, splat(4.97))
    square = x * x
    above = splat(135135.0) + square * (splat(17325.0) + square * (splat(378.0) + square))
    below = splat(135135.0) + square * (splat(62370.0) + square * (splat(3150.0) + square * splat(28.0)))
    return x * above / below


@kernel
def _shrink_locally(band: Array, out: Array, first: int, stop: int, pitch: int, channels: int) -> None:
    """Wiener gain from the 3 x 3 energy, for rows first..stop. Bands are in units of the threshold."""
    for column in range(0, pitch, WIDTH):
        above = row_energy(band, (first - 1) * pitch + column, channels)
        here = row_energy(band, first * pitch + column, channels)
        for at in range(first * pitch + column, stop * pitch, pitch):
            below = row_energy(band, at + pitch, channels)
            energy = above + here + below
            store(out, at, load(band, at) * (energy / (energy + splat(9.0))))
            above, here = here, below


@kernel
def _shrink_each(band: Array, out: Array, first: int, stop: int, channels: int, rule: _Rule) -> None:
    kind, hardness, ceiling = rule
    zero, one = splat(0.0), splat(1.0)
    for at in range(first, stop, WIDTH):
        value = load(band, at)
        energy = value * value
        if channels == 2:
            energy = energy + swap_pairs(energy)
        if kind == _SOFT:
            gain = one - one / sqrt(maximum(energy, one))
        elif kind == _HARD:
            gain = exceeds(energy, one)
        elif kind == _GARROTE:
            gain = one - one / maximum(energy, one)
        else:
            gain = _tanh(maximum(sqrt(energy) - one, zero) * splat(hardness)) * splat(ceiling)
        store(out, at, value * gain)


@inline
def _shrink_band(
    band: Array, out: Array, first: int, stop: int, pitch: int, channels: int, rule: _Rule
) -> None:
    if rule[0] == _WIENER:
        _shrink_locally(band, out, first, stop, pitch, channels)
    else:
        _shrink_each(band, out, first * pitch, stop * pitch, channels, rule)


@inline
def _scale(source: Array, out: Array, first: int, stop: int, factor: float) -> None:
    for at in range(first, stop, WIDTH):
        store(out, at, load(source, at) * splat(factor))


@kernel
def _analyse(
    source: Array, low: Array, bands: Array, first: int, stop: int, right: int, down: int, scale: float
) -> None:
    across, along, diagonal = bands[0], bands[1], bands[2]
    quarter, unit = splat(0.25), splat(0.25 * scale)
    for at in range(first, stop, WIDTH):
        a, b = load(source, at), load(source, at + right)
        c, d = load(source, at + down), load(source, at + down + right)
        store(low, at, ((a + b) + (c + d)) * quarter)
        store(across, at, ((a - b) + (c - d)) * unit)
        store(along, at, ((a + b) - (c + d)) * unit)
        store(diagonal, at, ((a - b) - (c - d)) * unit)


@kernel
def _synthesise(
    low: Array, bands: Array, out: Array, first: int, stop: int, right: int, down: int, scale: float
) -> None:
    across, along, diagonal = bands[0], bands[1], bands[2]
    quarter, unit = splat(0.25), splat(0.25 * scale)
    for at in range(first, stop, WIDTH):
        left, up, corner = at - right, at - down, at - down - right
        smooth = (load(low, at) + load(low, left)) + (load(low, up) + load(low, corner))
        detail = (load(across, at) - load(across, left)) + (load(across, up) - load(across, corner))
        detail = detail + (load(along, at) + load(along, left)) - (load(along, up) + load(along, corner))
        detail = detail + (load(diagonal, at) - load(diagonal, left))
        detail = detail - (load(diagonal, up) - load(diagonal, corner))
        store(out, at, smooth * quarter + detail * unit)


@kernel
def _shrink(
    part: int,
    first_job: int,
    stop_job: int,
    x: Array,
    out: Array,
    layout: Layout,
    levels: int,
    coarse: bool,
    rule: _Rule,
    threshold: float,
    scratch: Array,
) -> None:
    _, width, channels, _, pitch, halo = layout
    raw, lows, shrunk = scratch[part, :3], scratch[part, 3 : 4 + levels], scratch[part, 4 + levels :]
    strip = lows[0]
    for job in range(first_job, stop_job):
        begin, end, start = fill_strip(x, job, layout, 1.0, strip)
        for level in range(levels):
            step = 2**level
            first, stop = begin - (2 * step - 1), end  # the rows that synthesis reads
            _analyse(lows[level], lows[level + 1], raw, pitch, (end + halo - 2 * step + 1) * pitch,
                     step * channels, step * pitch, 2 * step / threshold)  # fmt: skip
            for band in range(3):
                _shrink_band(raw[band], shrunk[3 * level + band], first, stop, pitch, channels, rule)
        if coarse:
            first, unit = begin - halo + 1, threshold / halo
            _scale(lows[levels], raw[0], (first - 1) * pitch, (end + 1) * pitch, 1 / unit)
            _shrink_band(raw[0], shrunk[-1], first, end, pitch, channels, rule)
            _scale(shrunk[-1], lows[levels], first * pitch, end * pitch, unit)
        for level in range(levels - 1, -1, -1):
            step = 2**level
            _synthesise(lows[level + 1], shrunk[3 * level :], lows[level], (begin - step + 1) * pitch,
                        end * pitch, step * channels, step * pitch, threshold / (2 * step))  # fmt: skip
        for row in range(begin, end):
            copy_scaled(strip, row * pitch + halo * channels, out, start + (row - begin) * width, width, 1.0)
