"""The read-only HTTP door: the status page, /healthz, /readyz and /metrics."""

import ipaddress
import re
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from recon_server.mrd.stream_file import SCAN_ID
from recon_server.service.hosting.site import Site
from recon_server.service.page import rendering
from recon_server.service.page.metrics import CONTENT_TYPE, Metrics
from recon_server.transports.access import Access, is_loopback, refusal
from recon_server.transports.listener import Listener

_MOST_THREADS = 32
_TEXT, _HTML = "text/plain; charset=utf-8", "text/html; charset=utf-8"
_SCAN_PATH = re.compile(rf"/scans/({SCAN_ID})(?:/([0-9.]{{1,64}})\.(png|raw))?", re.ASCII)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

Answer = tuple[int, str, str | bytes]  # status, content type and body


class HttpServer(Listener):
    def __init__(self, site: Site, access: Access, host: str, port: int) -> None:
        super().__init__(host, port, _MOST_THREADS)
        self._site, self._access, self._metrics = site, access, Metrics(site)

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(OSError):
            _Handler(request, client_address, self)

    def answer(self, target: str, peer: str, host: str) -> Answer:
        """The two probes tell nothing of any scan, and so answer anyone."""
        path, _, query = target.partition("?")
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
        return self._page(path, query) or (404, _TEXT, "the pages are /, /healthz, /readyz and /metrics\n")

    def _page(self, path: str, query: str) -> Answer | None:
        if path == "/metrics":
            return 200, CONTENT_TYPE, self._metrics.text()
        if path == "/":
            number = re.fullmatch(r"page=([1-9][0-9]{0,3})", query)
            return 200, _HTML, rendering.status_page(self._site, int(number[1]) if number else 1)
        if kind := rendering.ASSETS.get(path[1:]):
            return 200, kind, rendering.asset(path[1:])
        if not (match := _SCAN_PATH.fullmatch(path)):
            return None
        scan_id, uid, form = match.groups()
        if uid is None:
            page = rendering.scan_page(self._site, scan_id)
            return (200, _HTML, page) if page else (404, _TEXT, "there is no such scan\n")
        if (found := rendering.pixels(self._site, scan_id, uid)) is None:
            return 404, _TEXT, "the server has no copy of this image\n"
        if form == "png":
            return 200, "image/png", rendering.thumbnail(*found)
        return 200, "application/octet-stream", found[0].tobytes()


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
        status, kind, content = self.server.answer(
            self.path, self.client_address[0], self.headers.get("Host", "")
        )
        body = content.encode(errors="replace") if isinstance(content, str) else content
        # A thumbnail is named by its UID, and is asked for again at each refresh of the page.
        headers = {**_HEADERS, "Cache-Control": "private, max-age=600" if kind == "image/png" else "no-store"}
        self.send_response(status)
        for name, value in {"Content-Type": kind, "Content-Length": str(len(body)), **headers}.items():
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
