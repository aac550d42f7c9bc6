import pytest

from recon_server import ReconError
from recon_server.transports import outbound
from recon_server.transports.outbound import Outbound


def test_replies_keep_their_order_when_memory_frees_up_before_the_file_is_read(monkeypatch, tmp_path):
    monkeypatch.setattr(outbound, "MEMORY_BYTES", 200)
    queue = Outbound(10_000, tmp_path)
    replies, sent = iter(queue), [bytes([number]) * 100 for number in range(3)]
    queue.put(sent[0])
    queue.put(sent[1])
    first = next(replies)
    queue.put(sent[2])
    queue.close(b"end")
    assert [first, *replies] == [*sent, b"end"]


def test_only_unread_replies_count_towards_the_limit_and_a_loss_is_known():
    queue = Outbound(500)
    replies = iter(queue)
    for _ in range(10):
        queue.put(bytes(300))
        next(replies)
    assert queue.is_whole
    with pytest.raises(ReconError, match="unread_bytes"):
        queue.put(bytes(300), bytes(300))
    assert not queue.is_whole
