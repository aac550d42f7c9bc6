"""The two undersampled brains: recon-server with no options against tuned BART. Needs Debian's `bart`."""

import numpy as np
from bart_peer import kspace_of, tuned_slice
from harness import DATA, machine, print_table, running_server, served

from recon_server.cs.metrics import object_psnr
from recon_server.mrd.dataset import read_dataset


def rows(server):
    for name in ("brain_4ch_t2", "brain_8ch"):
        scan, reference = (
            read_dataset(DATA / f"mri/{name}_r4.h5"),
            np.load(DATA / f"mri/{name}_reference.npy"),
        )
        peer = tuned_slice(kspace_of(scan, len(reference))[0], reference)
        seconds, (image,) = served(server, scan)
        ours = f"{object_psnr(image, reference):.2f} dB, {seconds:.3f} s"
        yield name, ours, f"{peer.psnr:.2f} dB, {peer.seconds:.2f} s", f"{peer.seconds / seconds:.1f}"


if __name__ == "__main__":
    print(machine())
    with running_server() as server:
        print_table(["scan", "recon-server", "tuned BART", "times faster"], rows(server))
