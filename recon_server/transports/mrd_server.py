"""Accepts MRD connections, a thread each."""

import socket
import socketserver
import threading
from typing import Any

from recon_server.service.service import Service
from recon_server.transports.mrd_connection import MrdConnection


class MrdServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, service: Service, host: str, port: int) -> None:
        self._service = service
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), socketserver.BaseRequestHandler)
        self.port = int(self.server_address[1])

    def finish_request(self, request: Any, client_address: Any) -> None:
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        MrdConnection(self._service, request).serve()

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, args=(0.05,), name="mrd-accept", daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
