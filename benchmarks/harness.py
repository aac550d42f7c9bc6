"""What the benchmarks share: the data folder, a real server process, and a timed client."""

import io
import os
import platform
import re
import socket
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from recon_server.mrd import messages
from recon_server.mrd.chunks import encode_chunk
from recon_server.mrd.wire import Reader

DATA = Path(os.environ.get("RECON_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
COMMAND = [sys.executable, "-m", "recon_server"]


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"


@contextmanager
def running_server(*flags):
    """`recon-server serve` on free loopback ports."""
    command = [*COMMAND, "serve", "--port", "0", "--grpc-port", "0", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            urls = dict(re.findall(r"(mrd|grpc)://([\d.:]+)", process.stdout.readline()))
            yield SimpleNamespace(
                process=process,
                port=int(urls["mrd"].split(":")[1]),
                mrd_url=f"mrd://{urls['mrd']}",
                grpc_url=f"grpc://{urls['grpc']}",
            )
        finally:
            process.terminate()


def stream_bytes(scan, protocol="auto"):
    opening = messages.encode_config_name(protocol) + messages.encode_text(
        messages.Id.HEADER, scan.header.text
    )
    return b"".join(
        [opening, *(piece for chunk in scan.chunks() for piece in encode_chunk(chunk)), messages.CLOSE]
    )


def timed_exchange(port, sent):
    """(seconds from the first byte to the server's close, the messages that came back)."""
    with socket.create_connection(("127.0.0.1", port)) as link, ThreadPoolExecutor(1) as pool:
        received = pool.submit(link.makefile("rb").read)
        started = time.perf_counter()
        link.sendall(sent)
        reader = Reader(io.BytesIO(received.result()))
        seconds = time.perf_counter() - started
    replies = list(iter(lambda: messages.read_message(reader), (messages.Id.CLOSE, None)))
    errors = [body for kind, body in replies if kind == messages.Id.TEXT and body.startswith("ERROR")]
    if errors:
        raise RuntimeError(errors[0])
    return seconds, replies


def served(server, scan, protocol="auto", repeats=7):
    """(median seconds with DICOM returned, float images (instance, y, x))."""
    _, replies = timed_exchange(server.port, stream_bytes(scan, protocol))
    images = [body for kind, body in replies if kind == messages.Id.IMAGE]
    images.sort(key=lambda image: int(image.head["image_index"]))
    opening = messages.encode_text(messages.Id.TEXT, '{"parameters": {"returns": "dicom"}}')
    sent = opening + stream_bytes(scan, protocol)
    seconds = statistics.median(timed_exchange(server.port, sent)[0] for _ in range(repeats))
    return seconds, np.stack([image.pixels[0, 0] for image in images])


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
