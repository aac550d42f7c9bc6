"""The windows that trade FBP's sharpness for less noise. Each multiplies the ramp."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array

# Of f, in cycles a column, from 0 to ½. In the order of falling sharpness.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
    "parzen": lambda f: np.where(f < 0.25, 1 - 24 * f**2 * (1 - 2 * f), 2 * (1 - 2 * f) ** 3),
}


def window(name: str | None, length: int) -> Array:
    """At the frequencies of an `rfft` of that length."""
    return _WINDOWS[name or "ramp"](scipy.fft.rfftfreq(length))


def windowed(views: Array, name: str | None) -> Array:
    """`views` (..., column) under the window, for an FBP that applies the plain ramp."""
    if name in (None, "ramp"):
        return views
    columns = views.shape[-1]
    length = 2 * columns
    result: Array = scipy.fft.irfft(scipy.fft.rfft(views, length) * window(name, length))[..., :columns]
    return result
