import io
import struct

import numpy as np
import pytest

from recon_server import InputError
from recon_server.mrd import chunks, messages
from recon_server.mrd.layout import ACQUISITION_HEADER, Flag
from recon_server.mrd.stream_file import spooled_protocol
from recon_server.mrd.wire import Reader, StreamEnded


def test_a_waveform_of_several_channels_is_passed_over_whole():
    head = struct.pack("<H28xHH8x", 1026, 5, 3)
    reader = Reader(io.BytesIO(head + bytes(4 * 5 * 3) + messages.CLOSE))
    assert [messages.read_message(reader)[0] for _ in range(2)] == [messages.Id.WAVEFORM, messages.Id.CLOSE]


def test_an_array_that_lacks_its_last_byte_is_truncated():
    with pytest.raises(StreamEnded, match="byte 15"):
        Reader(io.BytesIO(bytes(15))).array("<c8", (2,), "an acquisition")


def test_a_spool_file_of_a_later_release_is_refused(tmp_path):
    opening = messages.encode_text(messages.Id.TEXT, '{"recon_server_spool": 99, "values": {}}')
    (tmp_path / "scan.mrd").write_bytes(opening)
    with pytest.raises(InputError, match="later release"):
        spooled_protocol(tmp_path / "scan.mrd")


def test_a_decompressed_readout_is_spooled_as_a_plain_one(monkeypatch):
    head, samples = np.zeros(1, ACQUISITION_HEADER), np.complex64([[1, 2j]])
    head["flags"], head["active_channels"], head["number_of_samples"] = Flag.NHLBI, 1, 2
    monkeypatch.setattr(chunks, "decode_nhlbi", lambda *_: samples)
    chunk = chunks.read_acquisition(Reader(io.BytesIO(head.tobytes() + bytes(4))))
    monkeypatch.undo()
    _, again = messages.read_message(Reader(io.BytesIO(b"".join(chunks.encode_chunk(chunk)))))
    assert np.array_equal(again.arrays["data"], [samples])
