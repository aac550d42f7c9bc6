"""The server's side of one gRPC call."""

import threading
import time
from collections.abc import Iterator
from typing import Any

import grpc

from recon_server.core.errors import InputError, ReconError
from recon_server.core.protocol import parse_assignments
from recon_server.mrd.messages import header_from_text
from recon_server.protocols import recon_v1_pb2 as pb
from recon_server.service.events import Event, Summary
from recon_server.service.hosting.intake import Intake
from recon_server.service.hosting.site import Site
from recon_server.transports.grpc import codec as grpc_codec
from recon_server.transports.outbound import Outbound

STATUS_CODES = {
    "input": grpc.StatusCode.INVALID_ARGUMENT,
    "protocol": grpc.StatusCode.INVALID_ARGUMENT,
    "unsupported": grpc.StatusCode.UNIMPLEMENTED,
    "limit": grpc.StatusCode.RESOURCE_EXHAUSTED,
}
_VANISHED = "the client disconnected before the end of its scan"


class Call:
    """gRPC's own thread sends the replies. One of ours reads and, as reads cannot time out, one watches."""

    def __init__(self, site: Site, requests: Iterator[bytes], context: grpc.ServicerContext) -> None:
        self._service, self._requests, self._context = site.service, requests, context
        self._limits = site.service.limits
        self._outbound = Outbound(self._limits.unread_bytes, site.scratch)
        self._read, self._ended = threading.Event(), threading.Event()
        self._intake = Intake(site, self._on_event, self._read.set)
        self._feeding = threading.Lock()
        self._active = time.monotonic()
        self._cause: Exception | None = InputError(_VANISHED)
        self._error: ReconError | None = None
        self._is_sent = self._is_cut = False

    def replies(self) -> Iterator[bytes]:
        if not self._context.add_callback(self._on_ended):
            return
        threading.Thread(target=self._receive, name="grpc-reader", daemon=True).start()
        threading.Thread(target=self._watch, name="grpc-watcher", daemon=True).start()
        for message in self._outbound:
            yield message
            self._active = time.monotonic() if self._read.is_set() else self._active
        self._is_sent = not self._ended.is_set()
        if self._error is not None:
            self._context.set_code(STATUS_CODES.get(self._error.kind, grpc.StatusCode.INTERNAL))
            self._context.set_details(str(self._error)[:2000])

    def _watch(self) -> None:
        try:
            is_idle = not self._wait(self._read)
            with self._feeding:
                self._read.set()
                cause = self._limits.idle() if is_idle else self._cause
            self._intake.finish(cause)
            self._active = time.monotonic()
            if not self._wait(self._ended):
                self._context.cancel()
        finally:
            self._outbound.close()
            self._intake.close(self._is_sent and self._outbound.is_whole and not self._is_cut)

    def _wait(self, event: threading.Event) -> bool:
        """False if the client was idle for too long first. Time for which we held it back does not count."""
        while not event.wait(self._active + self._limits.idle_s - time.monotonic()):
            with self._feeding:
                if time.monotonic() >= self._active + self._limits.idle_s:
                    return False
        return True

    def _receive(self) -> None:
        try:
            for request in grpc_codec.parsed(self._arrivals(), pb.Request, self._limits.message_bytes):
                with self._feeding:
                    if self._read.is_set():
                        return
                    self._take(request)
                    self._active = time.monotonic()
            if self._intake.session is None:
                raise InputError("the stream ended before a Start message")
            if self._context.is_active():
                self._cause = None
        except grpc.RpcError:
            self._is_cut = True
        except Exception as error:
            self._cause = error
        finally:
            self._read.set()

    def _arrivals(self) -> Iterator[bytes]:
        for raw in self._requests:
            self._active = time.monotonic()
            yield raw

    def _take(self, request: Any) -> None:
        if request.HasField("start") == (self._intake.session is not None):
            raise InputError("a stream must hold one Start message, and hold it first")
        if self._intake.session is None:
            start = request.start
            self._limits.require("header_bytes", start.ByteSize())
            overrides = parse_assignments(f"{key}={value}" for key, value in sorted(start.overrides.items()))
            protocol = self._service.catalogue.find(start.protocol).overridden(overrides)
            self._intake.start(header_from_text(start.header), protocol)
        elif request.HasField("cut_short"):
            raise InputError("the client could not read the rest of its scan")
        for chunk in grpc_codec.chunks_of(request.chunk, self._limits.message_bytes):
            self._intake.add(chunk)

    def _on_event(self, event: Event) -> None:
        messages = grpc_codec.serialised(grpc_codec.reply_message(event))
        if isinstance(event, Summary):
            self._error = event.error
            self._outbound.close(*messages)
        else:
            self._outbound.put(*messages)

    def _on_ended(self) -> None:
        self._ended.set()
        self._outbound.abandon()
        if not self._is_sent:
            self._intake.client_left()
