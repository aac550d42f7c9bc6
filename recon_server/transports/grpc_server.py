"""The gRPC door, with the standard health and reflection services."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from recon_server.core.errors import InputError, ReconError
from recon_server.core.protocol import parse_assignments
from recon_server.mrd.messages import header_from_text
from recon_server.protocols import recon_v1_pb2 as pb
from recon_server.service.events import Event, Summary
from recon_server.service.service import Service
from recon_server.service.session import Session, as_recon_error
from recon_server.transports import grpc_codec
from recon_server.transports.outbound import Outbound

_log = logging.getLogger("recon_server.grpc")
_MOST_CALLS = 128

STATUS_CODES = {
    "input": grpc.StatusCode.INVALID_ARGUMENT,
    "protocol": grpc.StatusCode.INVALID_ARGUMENT,
    "unsupported": grpc.StatusCode.UNIMPLEMENTED,
    "limit": grpc.StatusCode.RESOURCE_EXHAUSTED,
}


class _Call:
    """One scan: a thread reads the requests while gRPC's own thread sends the replies."""

    def __init__(self, service: Service, requests: Iterator[bytes], context: grpc.ServicerContext) -> None:
        self._service, self._requests, self._context = service, requests, context
        self._outbound = Outbound()
        self._session: Session | None = None
        self._error: ReconError | None = None

    def replies(self) -> Iterator[bytes]:
        self._context.add_callback(self._on_ended)
        threading.Thread(target=self._run, name="grpc-reader", daemon=True).start()
        yield from self._outbound
        if self._error is not None:
            self._context.set_code(STATUS_CODES.get(self._error.kind, grpc.StatusCode.INTERNAL))
            self._context.set_details(str(self._error)[:2000])

    def _run(self) -> None:
        error = self._receive()
        if self._session is not None:
            self._session.finish(error)
        else:
            explained = as_recon_error(error or InputError("the stream ended before a Start message"), _log)
            _log.error("refused: %s", explained)
            self._on_event(Summary("", 0, 0.0, error=explained))
        self._outbound.close()

    def _receive(self) -> Exception | None:
        vanished = InputError("the client disconnected before the end of its scan")
        try:
            for request in grpc_codec.parsed(self._requests, pb.Request):
                if request.HasField("start") == (self._session is not None):
                    raise InputError("a stream must hold one Start message, and hold it first")
                if self._session is None:
                    self._session = self._start(request.start)
                elif request.HasField("cut_short"):
                    raise InputError("the client could not read the rest of its scan")
                for chunk in grpc_codec.chunks_of(request.chunk):
                    self._session.add(chunk)
        except grpc.RpcError:
            return vanished
        except Exception as error:
            return error
        return None if self._context.is_active() else vanished

    def _start(self, start: pb.Start) -> Session:
        overrides = parse_assignments(f"{key}={value}" for key, value in sorted(start.overrides.items()))
        protocol = self._service.catalogue.find(start.protocol).overridden(overrides)
        return self._service.open(header_from_text(start.header), protocol, self._on_event)

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Summary):
            self._error = event.error
        for message in grpc_codec.serialised(grpc_codec.reply_message(event)):
            self._outbound.put(message)

    def _on_ended(self) -> None:
        self._outbound.abandon()
        if self._session is not None:
            self._session.client_left()


class GrpcServer:
    def __init__(self, service: Service, host: str, port: int) -> None:
        self._server = grpc.server(
            ThreadPoolExecutor(_MOST_CALLS, "grpc"),
            options=[("grpc.so_reuseport", 0)],  # or a second server would silently share the port
            maximum_concurrent_rpcs=_MOST_CALLS,
        )
        reconstruct: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(
            lambda requests, context: _Call(service, requests, context).replies()
        )
        handlers = grpc.method_handlers_generic_handler(grpc_codec.SERVICE, {"Reconstruct": reconstruct})
        self._server.add_generic_rpc_handlers([handlers])
        self._health = health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = (grpc_codec.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self._server)
        try:
            self.port = self._server.add_insecure_port(
                f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            )
        except RuntimeError:
            raise OSError("the address is in use, or is not this machine's") from None

    def start(self) -> None:
        self._server.start()
        for name in ("", grpc_codec.SERVICE):
            self._health.set(name, health_pb2.HealthCheckResponse.SERVING)

    def stop(self) -> None:
        self._health.enter_graceful_shutdown()
        self._server.stop(0).wait()
