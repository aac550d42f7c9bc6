"""Sends a scan over gRPC and takes DICOM back."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import grpc

from recon_server.core.errors import DeliveryError
from recon_server.core.scan import Chunk, Header
from recon_server.protocols import recon_v1_pb2 as pb
from recon_server.service.events import Summary
from recon_server.transports import grpc_codec
from recon_server.transports.replies import Reply


def exchange(
    host: str, port: int, header: Header, protocol: str, overrides: Mapping[str, Any], chunks: Iterator[Chunk]
) -> Iterator[Reply]:
    start = pb.Start(header=header.text, protocol=protocol, overrides=dict(_as_text(overrides)))

    def requests() -> Iterator[bytes]:
        yield from grpc_codec.serialised(pb.Request(start=start))
        try:
            for chunk in chunks:
                yield from grpc_codec.serialised(grpc_codec.chunk_request(chunk))
        except Exception:  # cancelling the call instead would lose the images that are on their way
            yield pb.Request(cut_short=True).SerializeToString()

    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    reply = None
    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        call: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream(grpc_codec.METHOD)
        try:
            for message in grpc_codec.parsed(call(requests()), pb.Reply):
                if (reply := grpc_codec.reply_of(message)) is not None:
                    yield reply
        except grpc.RpcError as error:
            if isinstance(reply, Summary):  # the status only repeats it
                return
            if error.code() == grpc.StatusCode.UNAVAILABLE:
                raise DeliveryError(f"cannot reach a gRPC server at {address}; is it running?") from None
            raise DeliveryError(f"the call failed ({error.code().name}): {error.details()}") from None


def _as_text(overrides: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in overrides.items():
        if isinstance(value, Mapping):
            yield from _as_text(value, f"{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False, default=str)
