"""The read-only HTTP door: the status page, /healthz, /readyz and /metrics."""

import ipaddress
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from recon_server.service.hosting.site import Site
from recon_server.service.page.metrics import CONTENT_TYPE, Metrics
from recon_server.service.page.rendering import render
from recon_server.transports.access import Access, is_loopback, refusal
from recon_server.transports.listener import Listener

_MOST_THREADS = 32
_TEXT = "text/plain; charset=utf-8"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class HttpServer(Listener):
    def __init__(self, site: Site, access: Access, host: str, port: int) -> None:
        super().__init__(host, port, _MOST_THREADS)
        self._site, self._access, self._metrics = site, access, Metrics(site)

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(OSError):
            _Handler(request, client_address, self)

    def answer(self, path: str, peer: str, host: str) -> tuple[int, str, str]:
        """(status, content type, body). The two probes tell nothing, and so answer anyone."""
        if path == "/healthz":
            return 200, _TEXT, "ok\n"
        if path == "/readyz":
            state = self._site.state
            return 200 if state == "ready" else 503, _TEXT, f"{state}\n"
        if not self._access.allows(peer):
            return 403, _TEXT, f"{refusal(peer)}\n"
        if is_loopback(self._site.settings.host) and not _is_address(host):
            # Else a web site could point its own name at 127.0.0.1, and read the page through a browser.
            return 403, _TEXT, "ask for this page by its IP address, or as localhost\n"
        if path == "/metrics":
            return 200, CONTENT_TYPE, self._metrics.text()
        if path == "/":
            return 200, "text/html; charset=utf-8", render(self._site)
        return 404, _TEXT, "the pages are /, /healthz, /readyz and /metrics\n"


def _is_address(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or "localhost"
        return is_loopback(name) or bool(ipaddress.ip_address(name))
    except ValueError:
        return False


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = 10

    def do_GET(self) -> None:
        path, host = self.path.partition("?")[0], self.headers.get("Host", "")
        status, kind, text = self.server.answer(path, self.client_address[0], host)
        body = text.encode(errors="replace")
        self.send_response(status)
        for name, value in {"Content-Type": kind, "Content-Length": str(len(body)), **_HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def version_string(self) -> str:
        return "recon-server"

    def log_message(self, format: str, *arguments: Any) -> None:
        """Probes every few seconds would bury the scans."""
