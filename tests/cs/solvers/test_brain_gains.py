import numpy as np
import pytest

import recon_server
from recon_server import cs
from recon_server.cs.metrics import object_psnr

SPARSE = [name for name, solver in cs.SOLVERS.items() if solver.sparse and not solver.signals_only]


@pytest.mark.parametrize("brain", ["brain_4ch_t2", "brain_8ch"])
def test_each_sparse_solver_gains_3_db_with_no_other_option(data, brain):
    def score(solver):
        (image,) = recon_server.reconstruct(data / f"mri/{brain}_r4.h5", solver=solver)
        return object_psnr(image.pixels, np.load(data / f"mri/{brain}_reference.npy"))

    baseline = score("zero-filled")
    gains = {solver: score(solver) - baseline for solver in SPARSE}
    assert min(gains.values()) >= 3, gains
