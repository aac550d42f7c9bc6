"""A scan stored as the bytes of an MRD stream, as `ismrmrd_hdf5_to_stream` writes it."""

import struct
from collections.abc import Iterator
from pathlib import Path

from recon_server.core.errors import InputError
from recon_server.core.scan import Chunk, Scan
from recon_server.mrd.chunks import encode_chunk
from recon_server.mrd.messages import CLOSE, Id, encode_text, header_from_text, read_message
from recon_server.mrd.wire import Reader


def is_stream_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(7)
    if len(start) < 7:
        return False
    number, length, first = struct.unpack("<HIc", start)
    if number == Id.CONFIG_NAME:
        return start[2:3].isalnum() or start[2:3] in b"/."
    return (number == Id.CONFIG_TEXT and length < 1 << 24) or (number == Id.HEADER and first in b"<{ \n\xef")


def read_stream_file(path: Path) -> Scan:
    def messages() -> Iterator[tuple[Id, object]]:
        with path.open("rb") as file:
            reader = Reader(file)
            while (message := read_message(reader))[0] != Id.CLOSE:
                yield message

    def chunks() -> Iterator[Chunk]:
        return (body for _, body in messages() if isinstance(body, Chunk))

    text = next((body for kind, body in messages() if kind == Id.HEADER), None)
    if text is None:
        raise InputError("the MRD stream has no header")
    return Scan(header_from_text(str(text)), chunks)


def write_stream_file(path: Path, scan: Scan) -> None:
    with path.open("wb") as file:
        file.write(encode_text(Id.HEADER, scan.header.text))
        for chunk in scan.chunks():
            file.writelines(encode_chunk(chunk))
        file.write(CLOSE)
