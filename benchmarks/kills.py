"""Kills a busy server 50 times at random moments, then checks that nothing spooled was lost.

Exits with 1 if anything was. Give a smaller number of kills as the argument for a quick run.
"""

import io
import random
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
from harness import machine, print_table, publish_table
from workloads import replayed, scratch_server, simulation, wait_for_delivery

from recon_server.core.errors import ReconError
from recon_server.core.protocol import Protocol
from recon_server.dicom.building import Instance
from recon_server.mrd.stream_file import read_stream_file
from recon_server.transports.client import send_scan

SCAN_S, MOST_LIFE_S = 0.3, 0.6
SERVERS = 2  # side by side, since most of the time goes on starting them


def spread_out(scan):
    """The scan, taking SCAN_S to arrive."""
    chunks = list(scan.chunks())

    def slowly():
        for chunk in chunks:
            time.sleep(SCAN_S / len(chunks))
            yield chunk

    return replace(scan, chunks=slowly)


def keep_sending(scan, url, events):
    with suppress(ReconError):
        for _ in range(100):
            send_scan(scan, url, Protocol(), events.append)


def is_in(output, instance):
    """Whether the output holds this very object."""
    if not (output / instance.name).exists():
        return False
    stored, expected = pydicom.dcmread(output / instance.name), pydicom.dcmread(io.BytesIO(instance.dicom))
    return stored.SOPInstanceUID == expected.SOPInstanceUID and np.array_equal(
        stored.pixel_array, expected.pixel_array
    )


def trial(seed, kills, folder):
    output, chance, events, interrupted = folder / "images", random.Random(seed), [], set()
    scans = [spread_out(simulation(number, 64).scan) for number in range(3)]
    for _ in range(kills):
        with scratch_server("--output", output, folder=folder) as server, ThreadPoolExecutor(2) as pool:
            urls = (server.mrd_url, server.grpc_url)
            clients = [pool.submit(keep_sending, chance.choice(scans), url, events) for url in urls]
            time.sleep(chance.uniform(0, MOST_LIFE_S))
            server.process.kill()
            for client in clients:
                client.result()
        interrupted |= {path.name.partition(".")[0] for path in server.state.glob("spool/*.pending")}
    with scratch_server("--output", output, folder=folder) as server:
        wait_for_delivery(server.state)
    spooled = sorted(server.state.glob("spool/*.mrd"))
    due = [image for path in spooled for image in replayed(read_stream_file(path), path.stem)]
    seen = [event for event in events if isinstance(event, Instance) and not event.image.preview]
    lost = [image.name for image in (*due, *seen) if not is_in(output, image)]
    for name in lost:
        print(f"{name} is {'different' if (output / name).exists() else 'lost'}", file=sys.stderr)
    return {
        "kills": kills,
        "scans spooled": len(spooled),
        "cut by a kill": len(interrupted),
        "images due from the spool": len(due),
        "lost or different": len(lost),
        "damaged files": sum(not is_whole(path) for path in output.glob("*/*.dcm")),
    }


def is_whole(path):
    with suppress(Exception):
        return pydicom.dcmread(path).pixel_array.size > 0
    return False


if __name__ == "__main__":
    print(f"{machine()}; MRI, CT and microwave over both transports\n")
    each = (int(sys.argv[1]) if sys.argv[1:] else 50) // SERVERS
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(SERVERS) as lanes:
        results = list(lanes.map(lambda seed: trial(seed, each, Path(scratch, str(seed))), range(SERVERS)))
    result = {name: sum(one[name] for one in results) for name in results[0]}
    show = print_table if sys.argv[1:] else partial(publish_table, "durability.md", "kills")
    show(list(result), [list(result.values())])
    sys.exit(bool(result["lost or different"] or result["damaged files"]))
