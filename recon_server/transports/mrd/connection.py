"""The server's side of one MRD connection, from a client or from a Gadgetron chain."""

import select
import socket
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from recon_server.core.errors import InputError, LimitError, UnsupportedError
from recon_server.core.scan import Chunk, Header
from recon_server.dicom.building import Instance
from recon_server.mrd import messages
from recon_server.mrd.messages import Id
from recon_server.mrd.wire import Reader, StreamEnded
from recon_server.service.events import Event, Notice, Summary
from recon_server.service.hosting.intake import Intake
from recon_server.service.hosting.site import Site
from recon_server.service.storage.outputs import as_mrd
from recon_server.transports.mrd import chain_header, event_text
from recon_server.transports.mrd import queries as mrd_queries
from recon_server.transports.mrd.config import ClientConfig
from recon_server.transports.outbound import Outbound

_DRAIN_IDLE_S, _DRAIN_MOST_S, _LINGER_S = 30.0, 3600.0, 1.0

Message = tuple[Id, Any]


def drain(connection: socket.socket, idle_s: float, most_s: float) -> None:
    """Discard what comes, until the peer closes. Closing first would reset it, and lose it our last words."""
    deadline, poller = time.monotonic() + most_s, select.poll()
    poller.register(connection, select.POLLIN)
    while time.monotonic() < deadline and poller.poll(1000 * idle_s) and connection.recv(1 << 18):
        pass


class MrdConnection:
    """Sends only images, text and close unless asked: anything else kills one client or another."""

    def __init__(self, site: Site, connection: socket.socket, config: ClientConfig | None = None) -> None:
        self._service, self._socket, self._config = site.service, connection, config or ClientConfig()
        self._limits = site.service.limits
        self._outbound = Outbound(self._limits.unread_bytes, site.scratch)
        self._intake = Intake(site, self._on_event, self._interrupt)
        self._header: Header | None = None
        self._held: deque[Chunk] = deque()  # read, but not yet given to the session
        self._last_words = b""
        self._is_reading = self._is_in_step = self._client_is_there = True

    def serve(self, opening: Iterable[Message] = ()) -> None:
        """`opening` holds any messages that were read from the socket already."""
        self._socket.settimeout(self._limits.idle_s)
        writer = threading.Thread(target=self._write, name="mrd-writer", daemon=True)
        writer.start()
        try:
            with self._socket.makefile("rb", buffering=1 << 14) as stream:
                incoming = chain(opening, self._read(stream))
                error = self._receive(incoming)
                # A client that is still uploading must not be blocked, or it never reads the cause.
                rest = threading.Thread(target=self._take_rest, args=(incoming, error), daemon=True)
                if error is not None:
                    rest.start()
                self._intake.finish(error)
                self._outbound.close(self._last_words + messages.CLOSE)
                writer.join()
                if error is not None:
                    rest.join()
            self._see_off()
        finally:
            self._outbound.abandon()
            self._intake.close(self._client_is_there and self._outbound.is_whole)

    def _read(self, stream: Any) -> Iterator[Message]:
        reader = Reader(stream, self._limits.message_bytes, self._limits.header_bytes)
        try:
            while (message := messages.read_message(reader))[0] != Id.CLOSE:
                yield message
        except TimeoutError:
            self._is_in_step = self._client_is_there = False
            raise self._limits.idle() from None
        except (StreamEnded, OSError) as error:
            self._is_in_step = self._client_is_there = False
            if reader.position or self._header:  # else it was a port probe
                cause = f" ({error})" if isinstance(error, StreamEnded) else ""
                raise InputError(f"the client disconnected before its close message{cause}") from None
        except Exception:
            self._is_in_step = False
            raise
        finally:
            self._is_reading = False

    def _receive(self, incoming: Iterator[Message]) -> Exception | None:
        """Read up to the close message. Returns what ended the reading sooner."""
        try:
            for message in incoming:
                self._take(*message)
            self._on_close()
        except Exception as error:
            return error
        return None

    def _take(self, kind: Id, body: Any) -> None:
        is_under_way = self._intake.session is not None or bool(self._held)
        if kind in (Id.ACQUISITION, Id.ARRAYS, Id.BUCKET, Id.RECON_DATA):
            self._held.extend(messages.chunks_in(kind, body))
            if self._intake.session or not (self._config.is_chain and chain_header.must_wait(self._held)):
                self._feed()
        elif kind == Id.QUERY:
            self._outbound.put(messages.encode_response(body[0], mrd_queries.answer(body[1])))
        elif kind in (Id.WAVEFORM, Id.ND_ARRAY) or (kind == Id.TEXT and is_under_way):
            return
        elif kind == Id.IMAGE:
            raise UnsupportedError("the client sent images; this server reconstructs raw data only")
        elif is_under_way or (kind == Id.HEADER and self._header):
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

    def _feed(self) -> None:
        """The session starts at the first data, since JSON after the header may still change the config."""
        if self._intake.session is None:
            if self._header is None:
                raise InputError("data came before the header (message 3)")
            if self._config.is_chain:
                self._header = chain_header.fitted_to(self._header, self._held)
            protocol = self._config.protocol(self._service.catalogue, self._header)
            session = self._intake.start(self._header, protocol)
            for text in self._config.warnings:
                session.warn(text)
        while self._held:
            self._intake.add(self._held.popleft())

    def _on_close(self) -> None:
        if self._config.noise_query is not None:
            summary = mrd_queries.noise_summary(self._service.records, self._config.noise_query)
            self._outbound.put(messages.encode_dependency(summary))
        elif self._header is not None:
            self._feed()
        else:
            self._config.protocol(self._service.catalogue, None)  # an unknown name is still an error

    def _take_rest(self, incoming: Iterator[Message], error: Exception) -> None:
        if self._header and not isinstance(error, LimitError) and (self._is_in_step or self._held):
            rest = (chunk for message in incoming for chunk in messages.chunks_in(*message))
            self._intake.keep(self._header, chain(self._held, rest))
        self._held.clear()
        self._is_reading = False
        if self._client_is_there:
            with suppress(OSError):
                drain(self._socket, _DRAIN_IDLE_S, _DRAIN_MOST_S)

    def _see_off(self) -> None:
        """A write succeeds even if the client has gone. Only its reset, a moment later, shows that."""
        try:
            drain(self._socket, _LINGER_S, _LINGER_S)
            self._client_is_there &= not self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        except OSError:
            self._client_is_there = False

    def _interrupt(self) -> None:
        self._client_is_there = False
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RD)

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Instance):
            returns = self._intake.session.settings.returns if self._intake.session else "mrd"
            if returns == "dicom" and not self._config.is_chain:
                self._outbound.put(messages.encode_dicom(event.dicom, event.name))
            else:
                self._outbound.put(as_mrd(event, integers=returns == "mrd-int16").encode())
        elif isinstance(event, Summary):
            self._last_words = self._worded(event)
        elif words := self._worded(event):
            self._outbound.put(words)

    def _worded(self, event: Any) -> bytes:
        """Text is fatal to a Gadgetron chain, and to the client of a noise query."""
        error = event.error if isinstance(event, Summary) else None
        if self._config.is_chain:
            return messages.encode_error(f"recon-server: {error}") if error else b""
        if self._config.noise_query is not None:
            return b""
        if self._config.wants_events:
            return messages.encode_text(Id.TEXT, event_text.to_text(event))
        if isinstance(event, Notice):
            return messages.encode_text(Id.TEXT, f"WARNING  {event.text}\n")
        return messages.encode_text(Id.TEXT, f"ERROR    {error}\n") if error else b""

    def _write(self) -> None:
        try:
            for message in self._outbound:
                view = memoryview(message)
                while view:
                    try:
                        view = view[self._socket.send(view) :]
                    except TimeoutError:
                        if not self._is_reading:  # while it still sends, it is not idle
                            raise
            self._socket.shutdown(socket.SHUT_WR)
        except OSError:
            self._client_is_there = False
            self._outbound.abandon()
            self._intake.client_left()
