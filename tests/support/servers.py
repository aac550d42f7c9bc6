"""Real server processes on loopback, and waiting for what they do."""

import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from types import SimpleNamespace


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def child(command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def server_process(folder, *flags, **options):
    """`recon-server serve` on free ports, with its state and its log under `folder`."""
    ports = ["--port", 0, "--grpc-port", 0, "--http-port", 0]
    command = [sys.executable, "-m", "recon_server", "serve", *ports, "--state-dir", folder / "state", *flags]
    log = folder / "server.log"
    with (
        log.open("a") as errors,
        child(command, stdout=subprocess.PIPE, stderr=errors, text=True, **options) as process,
    ):
        urls = re.findall(r"\w+://[\d.:]+", process.stdout.readline())
        assert urls, log.read_text()
        port, grpc_port, http_port = (int(url.rpartition(":")[2]) for url in urls)
        yield SimpleNamespace(
            process=process,
            log=log,
            mrd_url=urls[0],
            grpc_url=urls[1],
            port=port,
            grpc_port=grpc_port,
            http_port=http_port,
        )


def get(server, path, source="127.0.0.1", method="GET", **headers):
    """(status, text) from the status port."""
    link = HTTPConnection("127.0.0.1", server.http_port, 60, (source, 0))
    try:
        link.request(method, path, headers=headers)
        response = link.getresponse()
        return response.status, response.read().decode()
    finally:
        link.close()
