"""An MRD client that owes nothing to the project: ismrmrd's stream classes over a socket."""

import socket
import struct
from contextlib import contextmanager

import ismrmrd
from ismrmrd.serialization import ProtocolDeserializer

from recon_server.mrd.layout import split_readouts

CLOSE = struct.pack("<H", 4)


def config(name):
    return struct.pack("<H1024s", 1, name.encode())


def text(number, content):
    raw = content.encode()
    return struct.pack("<HI", number, len(raw)) + raw


def acquisitions(chunk):
    heads, data, _ = split_readouts(chunk)
    for head, samples in zip(heads, data, strict=True):
        yield ismrmrd.Acquisition.from_bytes(head.tobytes() + samples.tobytes())


def body(*chunks):
    return b"".join(struct.pack("<H", 1008) + a.to_bytes() for chunk in chunks for a in acquisitions(chunk))


@contextmanager
def connect(server):
    with socket.create_connection(("127.0.0.1", server.port), 60) as link, link.makefile("rb") as stream:
        yield link, stream


def replies(stream):
    return ProtocolDeserializer(stream).deserialize()


def exchange(server, sent):
    """(images, texts) that come back before the server's close."""
    with connect(server) as (link, stream):
        link.sendall(sent)
        link.shutdown(socket.SHUT_WR)
        received = list(replies(stream))
        assert stream.read() == b""
    return [m for m in received if isinstance(m, ismrmrd.Image)], [m for m in received if isinstance(m, str)]
