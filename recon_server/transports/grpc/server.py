"""The gRPC door, with the standard health and reflection services."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from recon_server.service.hosting.site import Site
from recon_server.transports.access import Access, host_and_port, read_secret, refusal
from recon_server.transports.grpc import codec as grpc_codec
from recon_server.transports.grpc.call import Call

_log = logging.getLogger("recon_server.grpc")
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.max_connection_idle_ms", 600_000),  # of a connection with no call
    # By default gRPC drops a client that pings more often than every five minutes while it gets no data.
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.keepalive_permit_without_calls", 1),
]


class GrpcServer:
    def __init__(self, site: Site, access: Access, host: str, port: int) -> None:
        self._site, self._access = site, access
        most, settings = site.service.limits.connections, site.settings
        pool = ThreadPoolExecutor(most, "grpc")
        self._server = grpc.server(pool, options=_OPTIONS, maximum_concurrent_rpcs=most)
        reconstruct: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(self._call)
        handlers = grpc.method_handlers_generic_handler(grpc_codec.SERVICE, {"Reconstruct": reconstruct})
        self._server.add_generic_rpc_handlers([handlers])
        self._health = health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = (grpc_codec.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self._server)
        try:
            if settings.tls_cert and settings.tls_key:
                pair = read_secret(settings.tls_key), read_secret(settings.tls_cert)
                clients = read_secret(settings.tls_client_ca) if settings.tls_client_ca else None
                credentials = grpc.ssl_server_credentials([pair], clients, clients is not None)
                self.port = self._server.add_secure_port(host_and_port(host, port), credentials)
            else:
                self.port = self._server.add_insecure_port(host_and_port(host, port))
        except RuntimeError:
            raise OSError("the address is in use, or is not this machine's") from None

    def start(self) -> None:
        self._server.start()
        for name in ("", grpc_codec.SERVICE):
            self._health.set(name, health_pb2.HealthCheckResponse.SERVING)

    def announce_stop(self) -> None:
        self._health.enter_graceful_shutdown()

    def stop(self) -> None:
        self._server.stop(0.2).wait()

    def _call(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        peer = unquote(context.peer()).partition(":")[2].rpartition(":")[0].strip("[]")
        if not (self._access.has_credentials or self._access.allows(peer)):
            _log.warning("refused: %s", refusal(peer))
            context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal(peer))
        tokens = [str(value) for key, value in context.invocation_metadata() if key == "authorization"]
        if not self._access.accepts_token(tokens[0] if tokens else ""):
            _log.warning("refused: %s gave no valid token", peer)
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "the token is missing or wrong; use --token-file")
        return Call(self._site, requests, context).replies()
