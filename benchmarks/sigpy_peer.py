"""SigPy as a second tuned peer."""

import time
from functools import cache
from types import SimpleNamespace

import numpy as np
from bart_peer import climb

from recon_server.cs.metrics import object_psnr


def tuned_slice(kspace, reference):
    """ESPIRiT and 100 iterations of ℓ1 wavelets on (coil, ky, kx). Its compilation is not timed."""
    from sigpy.mri import app

    kspace = kspace / np.abs(kspace).max()
    app.EspiritCalib(kspace[:, 112:144, 112:144], show_pbar=False, max_iter=1).run()
    started = time.perf_counter()
    maps = app.EspiritCalib(kspace, show_pbar=False).run()
    calibration = time.perf_counter() - started

    @cache
    def trial(weight):
        started = time.perf_counter()
        image = app.L1WaveletRecon(kspace, maps, weight, show_pbar=False).run()
        seconds = calibration + time.perf_counter() - started
        return SimpleNamespace(psnr=object_psnr(image, reference), seconds=seconds)

    return trial(climb(lambda weight: trial(weight).psnr, 1e-4))
