"""recon-server with no options against tuned peers, in one run. Writes the table and the plot."""

import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import bart_peer
import ct_tooth
import numpy as np
import sigpy_peer
from harness import COMMAND, DATA, DOCS, machine, peak_megabytes, publish_table, running_server, served
from ingest import ingest_rates
from matplotlib.figure import Figure

from recon_server.cs.metrics import object_psnr
from recon_server.mrd.dataset import read_dataset
from recon_server.simulators.mri import simulate_mri


def ours(scan, reference, protocol="auto"):
    with running_server() as server:
        seconds, images = served(server, scan, protocol, repeats=9 if protocol == "auto" else 1)
        psnr = object_psnr(images.squeeze(), reference)
        return SimpleNamespace(seconds=seconds, psnr=psnr, megabytes=peak_megabytes(server.process))


def whole_process(path, reference):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        times = []
        for formats in (["--format", "npy"], *[[]] * 5):  # the first run fills the caches
            started = time.perf_counter()
            command = [*COMMAND, "replay", path, "-o", folder, *formats]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
            times.append(time.perf_counter() - started)
        (image,) = (np.load(file) for file in Path(folder).rglob("*.npy"))
    return SimpleNamespace(
        seconds=statistics.median(times[1:]), psnr=object_psnr(image, reference), megabytes=0
    )


def comparisons():
    """(case, our result, the peer's name, its result)."""
    for name, case in (("brain_4ch_t2", "4-coil brain"), ("brain_8ch", "8-coil brain")):
        path, reference = DATA / f"mri/{name}_r4.h5", np.load(DATA / f"mri/{name}_reference.npy")
        scan = read_dataset(path)
        (kspace,) = bart_peer.kspace_of(scan, len(reference))
        bart, served_result = bart_peer.tuned_slice(kspace, reference), ours(scan, reference)
        yield case, served_result, "BART", bart
        yield f"{case}, whole `replay` process", whole_process(path, reference), "BART", bart
        yield f"{case}, `quality` protocol", ours(scan, reference, "quality"), "BART", bart
        yield case, served_result, "SigPy", sigpy_peer.tuned_slice(kspace, reference)
    scan, reference = read_dataset(DATA / "mri/cine_rat_r8.h5"), np.load(DATA / "mri/cine_rat_reference.npy")
    yield (
        "rat cine",
        ours(scan, reference),
        "BART",
        bart_peer.tuned_cine(bart_peer.kspace_of(scan, 256), reference),
    )
    radial = simulate_mri(phantom="brain", sampling="radial")
    scan, (reference,) = radial.scan, radial.truth
    yield "golden-angle radial", ours(scan, reference), "BART", bart_peer.tuned_radial(scan, reference)
    with running_server() as server:
        scores = ct_tooth.measure(server)
        tooth = SimpleNamespace(**scores["recon-server"]._asdict(), megabytes=peak_megabytes(server.process))
    peer = max((score for name, score in scores.items() if name.startswith("svmbir")), key=lambda s: s.psnr)
    yield "tooth, 31 views", tooth, "svmbir", peer


def plot(results):
    shown = [row for row in results if "`" not in row[0]]
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    speed, quality = figure.subplots(1, 2, sharey=True)
    labels = [f"{case} / {name}" for case, _, name, _ in shown]
    for axes, values, title, form in (
        (speed, [peer.seconds / us.seconds for _, us, _, peer in shown], "times as fast as the peer", "%.0f"),
        (quality, [us.psnr - peer.psnr for _, us, _, peer in shown], "dB above the tuned peer", "%+.1f"),
    ):
        axes.bar_label(axes.barh(labels, values, color="#3b6ea5"), fmt=form, padding=3)
        axes.set(title=title, xticks=[])
        axes.margins(x=0.15)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    speed.invert_yaxis()
    figure.savefig(DOCS / "peers.png", dpi=100)


def headlines(results):
    for case, us, name, peer in results:
        if "`" not in case and name != "SigPy":
            speed, gain = peer.seconds / us.seconds, us.psnr - peer.psnr
            yield case, f"{us.seconds:.2f} s", f"{speed:.1f} times {name}", f"{gain:+.1f} dB"


def main():
    print(machine())
    results = []

    def rows():
        for case, us, name, peer in comparisons():
            results.append((case, us, name, peer))
            memory = f"{us.megabytes:.0f} MB" if us.megabytes else ""
            theirs = f"{name}: {peer.psnr:.2f} dB, {peer.seconds:.3g} s"
            yield (
                case,
                f"{us.psnr:.2f} dB",
                f"{us.seconds:.3g} s",
                memory,
                theirs,
                f"{peer.seconds / us.seconds:.1f}",
            )

    publish_table(
        "performance.md",
        "peers",
        ["Case", "PSNR", "Time", "Peak memory", "Tuned peer", "Times as fast"],
        rows(),
    )
    plot(results)
    publish_table("../README.md", "headline", ["Scan", "Time", "Speed", "PSNR"], headlines(results))
    rates = [[f"{rate:.0f} MB/s" for rate in ingest_rates()]]
    publish_table("performance.md", "ingest", ["MRD socket", "gRPC"], rates)


if __name__ == "__main__":
    main()
