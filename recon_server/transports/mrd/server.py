"""Accepts MRD connections, a thread each."""

import logging
import socket
from contextlib import suppress
from typing import Any

from recon_server.mrd import messages
from recon_server.service.hosting.site import Site
from recon_server.transports.access import Access, refusal
from recon_server.transports.listener import Listener
from recon_server.transports.mrd.connection import MrdConnection, drain
from recon_server.transports.mrd.farewells import Farewells

_log = logging.getLogger("recon_server.mrd")
_MOST_REFUSALS, _REFUSAL_S = 16, 2.0


class MrdServer(Listener):
    def __init__(self, site: Site, access: Access, host: str, port: int) -> None:
        self._site, self._access = site, access
        self._most = site.service.limits.connections
        self.farewells = Farewells(site.service.limits.idle_s)
        super().__init__(host, port, self._most + _MOST_REFUSALS)

    def finish_request(self, request: Any, client_address: Any) -> None:
        if not self._access.allows(client_address[0]):
            _refuse(request, refusal(client_address[0]))
        elif not self._site.admissions.connect():
            _refuse(
                request, f"the server has {self._most} connections, the most that its limit on scans allows"
            )
        else:
            try:
                request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                request.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                MrdConnection(self._site, request, farewells=self.farewells).serve()
            finally:
                self._site.admissions.disconnect()


def _refuse(connection: socket.socket, cause: str) -> None:
    _log.warning("refused: %s", cause)
    with suppress(OSError):
        connection.sendall(messages.encode_text(messages.Id.TEXT, f"ERROR    {cause}\n") + messages.CLOSE)
        connection.shutdown(socket.SHUT_WR)
        drain(connection, _REFUSAL_S, _REFUSAL_S)
