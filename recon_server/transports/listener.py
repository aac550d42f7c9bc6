"""A TCP port with a thread for each connection."""

import logging
import socketserver
import threading
from typing import Any

from recon_server.transports.access import address_family

_log = logging.getLogger("recon_server.listener")


class Listener(socketserver.ThreadingTCPServer):
    """Takes its port at once, and connections from `start` on. Past `most_threads` they are dropped."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, host: str, port: int, most_threads: int) -> None:
        self.address_family = address_family(host)
        self._free_threads = threading.Semaphore(most_threads)
        self._is_serving = False
        super().__init__((host, port), socketserver.BaseRequestHandler, bind_and_activate=False)
        try:
            self.server_bind()
        except OSError:
            self.server_close()
            raise
        self.port = int(self.server_address[1])

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free_threads.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._free_threads.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.exception("internal error")

    def start(self) -> None:
        self.server_activate()
        threading.Thread(target=self.serve_forever, args=(0.05,), name="accept", daemon=True).start()
        self._is_serving = True

    def stop(self) -> None:
        """Connections that are open go on."""
        if self._is_serving:
            self._is_serving = False
            self.shutdown()
        self.server_close()
