"""The real microwave scans beside cubic interpolation, and the time of a 200 x 200 raster."""

import json
import statistics
import sys
from pathlib import Path

import numpy as np
import psutil
from harness import DATA, machine, publish_table, running_server, stream_bytes, timed_exchange

from recon_server import reconstruct
from recon_server.mrd import messages
from recon_server.simulators.mwi import simulate_mwi

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.rasters import correlation, foam, panel

SEEDS, REPEATS = range(5), 5


def masks(raster, kind, fraction):
    rows, columns = raster.echoes.shape[1:]
    shape = {"points": (rows, columns), "rows": (rows, 1)}[kind]
    return [
        np.broadcast_to(np.random.default_rng(seed).random(shape) < fraction, (rows, columns))
        for seed in SEEDS
    ]


def quality():
    for name, raster, depth_mm in (("foam", foam(DATA), 34), ("panel", panel(DATA), 100)):
        reference = raster.focused(depth_mm)
        for kind, fraction in (("points", 0.3), ("points", 0.1), ("rows", 0.3)):
            scores = [
                [
                    correlation(image, reference)
                    for image in (
                        reconstruct(raster.scan(mask), depth_mm=depth_mm, solver="zero-filled")[0].pixels,
                        raster.interpolated(mask).focused(depth_mm),
                        reconstruct(raster.scan(mask), depth_mm=depth_mm)[0].pixels,
                    )
                ]
                for mask in masks(raster, kind, fraction)
            ]
            wins = sum(ours > cubic for _, cubic, ours in scores)
            means = (f"{mean:.4f}" for mean in np.mean(scores, axis=0))
            yield f"{name}, {depth_mm} mm", f"{fraction:.0%} of {kind}", *means, f"{wins} of {len(scores)}"


def speed(server):
    for name, depths_mm in (("near field", []), ("one depth", [60]), ("three depths", [40, 70, 100])):
        scan = simulate_mwi(depths_mm=depths_mm, rows=200, columns=200).scan
        used = psutil.Process(server.process.pid).cpu_times
        before = sum(used()[:2])
        plain = timed(server, scan, depth_mm=depths_mm, previews=False)
        cpu = (sum(used()[:2]) - before) / REPEATS
        yield name, *(f"{seconds:.2f} s" for seconds in (plain, cpu, timed(server, scan, depth_mm=depths_mm)))


def timed(server, scan, **parameters):
    text = json.dumps({"parameters": {"returns": "dicom", **parameters}})
    sent = messages.encode_text(messages.Id.TEXT, text) + stream_bytes(scan)
    return statistics.median(timed_exchange(server.port, sent)[0] for _ in range(REPEATS))


if __name__ == "__main__":
    print(machine())
    with running_server() as running:
        header = ["200 x 200, 30 %", "time", "server CPU", "time with previews"]
        publish_table("results/microwave.md", "speed", header, speed(running))
    print()
    header = ["scan", "measured", "zero filling", "cubic", "auto", "auto above cubic"]
    publish_table("results/microwave.md", "measured", header, quality())
