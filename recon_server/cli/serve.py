import logging
import signal
import threading
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from recon_server.cli.options import Formats, split_formats


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The MRD port; 0 picks a free one.")] = 9002,
    grpc_port: Annotated[int, typer.Option(min=0, max=65535, help="The gRPC port.")] = 9003,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Also write all DICOM here.")
    ] = None,
    formats: Formats = None,
) -> None:
    """Take scans over MRD and gRPC until stopped."""
    from recon_server.service.outputs import FolderSink, prepare_folder
    from recon_server.service.service import Service
    from recon_server.transports.server import Server

    handler = logging.StreamHandler()
    layout = "%(asctime)s %(levelname)s [%(scan_id)s] %(message)s"
    handler.setFormatter(logging.Formatter(layout, defaults={"scan_id": "-"}))
    logging.getLogger("recon_server").addHandler(handler)
    logging.getLogger("recon_server").setLevel(logging.INFO)
    service = Service()
    if output:
        prepare_folder(output, split_formats(formats))
        service.sinks.append(partial(FolderSink, output, split_formats(formats)))
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with Server(service, host, port, grpc_port) as server:
        print(f"listening on {server.mrd_url} and {server.grpc_url}", flush=True)
        stop.wait()
