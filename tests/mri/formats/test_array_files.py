import h5py
import numpy as np
import pytest
import scipy.io

from recon_server import InputError, reconstruct, send
from recon_server.mri.modality import Mri
from recon_server.mri.settings import MriSettings
from support.scans import header, kspace, nrmse, phantom, undersampled

TRUTH = phantom(48, 64)
K = (kspace(TRUTH, noise=0.002) * np.isin(range(48), undersampled(48, 2))[:, None]).astype(np.complex64)


def error(path, truth=TRUTH, **values):
    return max(nrmse(image.pixels, truth) for image in reconstruct(path, **values))


@pytest.mark.parametrize(
    ("array", "values"), [(K, {}), (K.transpose(1, 2, 0), {}), (np.stack([K.T, K.T]), {"axes": "sxyc"})]
)
def test_npy(tmp_path, array, values):
    np.save(tmp_path / "k.npy", array)
    assert error(tmp_path / "k.npy", **values) < 0.03


def test_zeros_inside_readouts_are_unsampled_points_through_every_door(server, tmp_path):
    mask = np.random.default_rng(0).random(TRUTH.shape) < 0.3
    mask[16:32, 24:40] = True
    scipy.io.savemat(tmp_path / "k.mat", {"kspace": kspace(TRUTH) * mask})
    assert error(tmp_path / "k.mat") < 0.02 < error(tmp_path / "k.mat", solver="zero-filled")
    assert nrmse(send(tmp_path / "k.mat", server.mrd_url)[0].pixels, TRUTH) < 0.02


@pytest.mark.parametrize("suffix", [".cfl", ".hdr"])
def test_cfl(tmp_path, suffix):
    K.tofile(tmp_path / "k.cfl")
    (tmp_path / "k.hdr").write_bytes(b"# Dimensions\r\n64 48 1 6 1 1 \r\n# Command\r\nphantom\r\n")
    assert error(tmp_path / f"k{suffix}") < 0.03
    K[:3].tofile(tmp_path / "k.cfl")
    with pytest.raises(InputError, match="truncated"):
        reconstruct(tmp_path / f"k{suffix}")


def test_fastmri_has_a_header_but_no_mrd_data(tmp_path):
    k = (
        kspace(np.pad(TRUTH, ((0, 0), (32, 32))), noise=0.002)
        * np.isin(range(48), undersampled(48, 2))[:, None]
    )
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["kspace"] = np.stack([k, k]).swapaxes(-1, -2).astype(np.complex64)
        file["ismrmrd_header"] = header((128, 48), (256, 96), (64, 40), (128, 80), lines=(0, 43, 22))
    images = reconstruct(tmp_path / "file.h5")
    assert [(image.instance, image.plane.spacing_mm) for image in images] == [(1, (2, 2)), (2, (2, 2))]
    assert nrmse(images[1].pixels, TRUTH[4:44]) < 0.03


def test_ambiguous_and_damaged_arrays(tmp_path):
    np.save(tmp_path / "k.npy", np.stack([K, K]))
    with pytest.raises(InputError, match="axes=scyx"):
        reconstruct(tmp_path / "k.npy")
    (tmp_path / "k.npy").write_bytes((tmp_path / "k.npy").read_bytes()[:999])
    with pytest.raises(InputError, match="truncated"):
        reconstruct(tmp_path / "k.npy", modality="mri")


def test_undersampling_keeps_the_centre_and_the_promised_share(tmp_path):
    np.save(tmp_path / "k.npy", kspace(phantom(128, 32)))
    thinned = Mri().undersample(Mri().read(tmp_path / "k.npy", MriSettings()), 4, 0)
    assert Mri().describe(thinned)["acceleration"] == "4.00"
    assert reconstruct(thinned)[0].method["maps"] == "espirit"


def test_the_poisson_disc_brain_is_sharper_than_zero_filling(data):
    solved, blurred = (
        reconstruct(data / "mri/brain_8ch_poisson.npy", solver=s)[0].pixels for s in ("auto", "zero-filled")
    )
    assert solved.shape == (230, 180)
    assert solved[:15, :15].mean() < 0.2 * blurred[:15, :15].mean()
    assert np.abs(np.diff(solved)).max() > 1.5 * np.abs(np.diff(blurred)).max()
