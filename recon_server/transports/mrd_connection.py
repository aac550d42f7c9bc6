"""The server's side of one MRD connection."""

import logging
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from recon_server.core.errors import InputError, UnsupportedError
from recon_server.core.scan import Header
from recon_server.dicom.building import Instance
from recon_server.mrd import messages
from recon_server.mrd.messages import Id
from recon_server.mrd.wire import Reader, StreamEnded
from recon_server.service.events import Event, Notice, Summary
from recon_server.service.outputs import as_mrd
from recon_server.service.service import Service
from recon_server.service.session import Session, as_recon_error
from recon_server.transports import event_text, mrd_queries
from recon_server.transports.mrd_config import ClientConfig
from recon_server.transports.outbound import Outbound

_log = logging.getLogger("recon_server.mrd")
_DRAIN_IDLE_S, _DRAIN_MOST_S = 30.0, 3600.0


class MrdConnection:
    """Sends only images, text and close unless asked: anything else kills one client or another."""

    def __init__(self, service: Service, connection: socket.socket) -> None:
        self._service, self._socket = service, connection
        self._outbound = Outbound()
        self._config = ClientConfig()
        self._header: Header | None = None
        self._session: Session | None = None

    def serve(self) -> None:
        writer = threading.Thread(target=self._write, name="mrd-writer", daemon=True)
        writer.start()
        error = self._receive()
        # A client that is still uploading must not be blocked or reset, or it never reads the cause.
        drain = threading.Thread(target=self._drain, name="mrd-drain", daemon=True)
        if error is not None:
            drain.start()
        if self._session is not None:
            self._session.finish(error)
        elif error is not None:
            explained = as_recon_error(error, _log)
            _log.error("refused: %s", explained)
            self._on_event(Summary("", 0, 0.0, error=explained))
        self._outbound.put(messages.CLOSE)
        self._outbound.close()
        writer.join()
        if error is not None:
            drain.join()

    def _receive(self) -> Exception | None:
        """Read up to the close message. Returns what ended the reading sooner."""
        with self._socket.makefile("rb", buffering=1 << 16) as stream:
            reader = Reader(stream)
            try:
                while (message := messages.read_message(reader))[0] != Id.CLOSE:
                    self._take(*message)
                self._on_close()
            except (StreamEnded, ConnectionError) as error:
                if reader.position == 0:  # a port probe
                    return None
                cause = f" ({error})" if isinstance(error, StreamEnded) else ""
                return InputError(f"the client disconnected before its close message{cause}")
            except Exception as error:
                return error
        return None

    def _take(self, kind: Id, body: Any) -> None:
        if kind in (Id.ACQUISITION, Id.ARRAYS):
            self._started().add(body)
        elif kind == Id.QUERY:
            self._outbound.put(messages.encode_response(body[0], mrd_queries.answer(body[1])))
        elif kind in (Id.WAVEFORM, Id.ND_ARRAY) or (kind == Id.TEXT and self._session):
            return
        elif kind == Id.IMAGE:
            raise UnsupportedError("the client sent images; this server reconstructs raw data only")
        elif self._session is not None or (kind == Id.HEADER and self._header):
            raise InputError(f"message {kind.value} ({kind.name.lower()}) came in the middle of a scan")
        elif kind == Id.CONFIG_NAME:
            self._config.name = body
        elif kind == Id.CONFIG_TEXT:
            self._config.take_config_text(body)
        elif kind == Id.TEXT:
            self._config.take_text(body)
        elif kind == Id.HEADER:
            self._header = messages.header_from_text(body)
        else:
            raise InputError(f"message {kind.value} ({kind.name.lower()}) is not one that a client sends")

    def _started(self) -> Session:
        """The session starts at the first data, since JSON after the header may still change the config."""
        if self._session is None:
            if self._header is None:
                raise InputError("data came before the header (message 3)")
            protocol = self._config.protocol(self._service.catalogue, self._header)
            self._session = self._service.open(self._header, protocol, self._on_event)
            for text in self._config.warnings:
                self._session.warn(text)
        return self._session

    def _on_close(self) -> None:
        if self._config.noise_query is not None:
            summary = mrd_queries.noise_summary(self._service.records, self._config.noise_query)
            self._outbound.put(messages.encode_dependency(summary))
        elif self._header is not None:
            self._started()
        else:
            self._config.protocol(self._service.catalogue, None)  # an unknown name is still an error

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Instance):
            returns = self._session.settings.returns if self._session else "mrd"
            if returns == "dicom":
                self._outbound.put(messages.encode_dicom(event.dicom, event.name))
            else:
                self._outbound.put(as_mrd(event, integers=returns == "mrd-int16").encode())
        elif self._config.wants_events:
            self._say(event_text.to_text(event))
        elif isinstance(event, Notice):
            self._say(f"WARNING  {event.text}\n")
        elif isinstance(event, Summary) and event.error:
            self._say(f"ERROR    {event.error}\n")

    def _say(self, text: str) -> None:
        if self._config.noise_query is None:  # text aborts the client of a noise query
            self._outbound.put(messages.encode_text(Id.TEXT, text))

    def _write(self) -> None:
        try:
            for message in self._outbound:
                self._socket.sendall(message)
            self._socket.shutdown(socket.SHUT_WR)
        except OSError:
            self._outbound.abandon()
            if self._session is not None:
                self._session.client_left()

    def _drain(self) -> None:
        deadline = time.monotonic() + _DRAIN_MOST_S
        with suppress(OSError):
            self._socket.settimeout(_DRAIN_IDLE_S)
            while self._socket.recv(1 << 20) and time.monotonic() < deadline:
                pass
