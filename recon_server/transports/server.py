"""A running server: the service behind its network doors."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self, TypeVar

from recon_server.core.errors import DeliveryError
from recon_server.service.service import Service
from recon_server.transports.grpc_server import GrpcServer
from recon_server.transports.mrd_server import MrdServer

Door = TypeVar("Door", MrdServer, GrpcServer)


class Server:
    """Accepts scans inside a `with` block. Port 0 picks a free port."""

    def __init__(self, service: Service, host: str = "127.0.0.1", port: int = 0, grpc_port: int = 0) -> None:
        self.service, self.host, self.port, self.grpc_port = service, host, port, grpc_port
        self._running = ExitStack()

    @property
    def mrd_url(self) -> str:
        return self._url("mrd", self.port)

    @property
    def grpc_url(self) -> str:
        return self._url("grpc", self.grpc_port)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.service)
            self.service.warm_up()
            self.port = self._open(stack, MrdServer, self.port, "--port")
            self.grpc_port = self._open(stack, GrpcServer, self.grpc_port, "--grpc-port")
            self._running = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    def _open(self, stack: ExitStack, kind: Callable[[Service, str, int], Door], port: int, flag: str) -> int:
        try:
            door = kind(self.service, self.host, port)
        except OSError as error:
            reason = error.strerror or error
            raise DeliveryError(
                f"cannot listen on {self.host}:{port}: {reason}; choose another {flag}"
            ) from None
        door.start()
        stack.callback(door.stop)
        return int(door.port)

    def _url(self, scheme: str, port: int) -> str:
        return f"{scheme}://[{self.host}]:{port}" if ":" in self.host else f"{scheme}://{self.host}:{port}"
