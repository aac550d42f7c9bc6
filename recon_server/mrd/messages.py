"""The messages of an MRD stream. Each is a 16-bit ID and a body; an unknown ID cannot be skipped."""

import json
import struct
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from recon_server.core.errors import InputError
from recon_server.core.scan import Header
from recon_server.core.text import decode_text
from recon_server.mrd.chunks import ACQUISITION_ID, ARRAYS_ID, read_acquisition, read_arrays
from recon_server.mrd.images import IMAGE_ID, read_image
from recon_server.mrd.layout import PIXEL_TYPES
from recon_server.mrd.wire import Reader

_CONFIG_NAME_BYTES = 1024
_MOST_TEXT_BYTES = 16 << 20


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = ACQUISITION_ID
    DICOM = 1018
    DEPENDENCY = 1019
    IMAGE = IMAGE_ID
    WAVEFORM = 1026
    ND_ARRAY = 1030
    ARRAYS = ARRAYS_ID


CLOSE = struct.pack("<H", Id.CLOSE)


def _text(what: str) -> Callable[[Reader], str]:
    # Scanners write names in Latin-1 under a UTF-8 declaration; that must not cost the scan.
    return lambda reader: decode_text(reader.sized("<I", what, _MOST_TEXT_BYTES), what, fallback="cp1252")


def _config_name(reader: Reader) -> str:
    return reader.take(_CONFIG_NAME_BYTES, "a config name").partition(b"\0")[0].decode(errors="replace")


def _correlated(layout: str) -> Callable[[Reader], tuple[int, str]]:
    def read(reader: Reader) -> tuple[int, str]:
        (correlation,) = reader.unpack(layout, "a query")
        return correlation, reader.sized("<Q", "a query", _MOST_TEXT_BYTES).decode(errors="replace")

    return read


def _dicom(reader: Reader) -> tuple[bytes, str]:
    content, name = reader.sized("<I", "a DICOM file"), reader.sized("<Q", "a file name")
    reader.sized("<Q", "a DICOM file's attributes")
    return content, name.decode(errors="replace")


def _waveform(reader: Reader) -> bytes:
    samples, channels = reader.unpack("<28xHH8x", "a waveform's header")
    return reader.take(4 * samples * channels, "a waveform")


def _nd_array(reader: Reader) -> bytes:
    element, _, axes = reader.unpack("<HHH", "an array's header")
    if element not in PIXEL_TYPES or axes > 32:
        raise InputError(
            f"an array message has data type {element} and {axes} axes, which MRD does not allow"
        )
    size = PIXEL_TYPES[element].itemsize
    for length in reader.unpack(f"<{axes}Q", "an array's shape"):
        size *= length
    return reader.take(size, "an array")


_BODIES: dict[int, Callable[[Reader], Any]] = {
    Id.CONFIG_NAME: _config_name,
    Id.CONFIG_TEXT: _text("a config"),
    Id.HEADER: _text("the header"),
    Id.CLOSE: lambda reader: None,
    Id.TEXT: _text("a text message"),
    Id.QUERY: _correlated("<8xQ"),
    Id.RESPONSE: _correlated("<Q"),
    Id.ACQUISITION: read_acquisition,
    Id.DICOM: _dicom,
    Id.DEPENDENCY: lambda reader: reader.sized("<Q", "a dependency reply"),
    Id.IMAGE: read_image,
    Id.WAVEFORM: _waveform,
    Id.ND_ARRAY: _nd_array,
    Id.ARRAYS: read_arrays,
}


def read_message(reader: Reader) -> tuple[Id, Any]:
    (number,) = reader.unpack("<H", "the next message (no close message came)")
    if number not in _BODIES:
        raise InputError(f"not an MRD stream: unknown message ID {number} at byte {reader.position - 2}")
    return Id(number), _BODIES[number](reader)


def header_from_text(text: str) -> Header:
    """XML is MRI; JSON names its own modality."""
    if not text.lstrip().startswith("{"):
        return Header("mri", text)
    try:
        return Header(str(json.loads(text)["modality"]), text)
    except (ValueError, KeyError, RecursionError):
        raise InputError('a JSON header must be an object with a "modality" key') from None


def encode_text(message: Id, text: str) -> bytes:
    """A config text, header or free text. Never empty and never NUL-terminated: either breaks a peer."""
    raw = (text or " ").encode(errors="replace")
    return struct.pack("<HI", message, len(raw)) + raw


def encode_config_name(name: str) -> bytes:
    return struct.pack(f"<H{_CONFIG_NAME_BYTES - 1}sx", Id.CONFIG_NAME, name.encode())


def encode_response(correlation: int, text: str) -> bytes:
    raw = text.encode()
    return struct.pack("<HQQ", Id.RESPONSE, correlation, len(raw)) + raw


def encode_dicom(content: bytes, name: str) -> bytes:
    raw = name.encode()
    tail = struct.pack(f"<Q{len(raw)}sQ", len(raw), raw, 0)
    return struct.pack("<HI", Id.DICOM, len(content)) + content + tail


def encode_dependency(meta: bytes) -> bytes:
    return struct.pack("<HQ", Id.DEPENDENCY, len(meta)) + meta
