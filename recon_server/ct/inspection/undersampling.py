"""A scan with fewer views, for `compare`."""

from collections.abc import Iterator

import numpy as np

from recon_server.core.scan import Chunk, Scan
from recon_server.ct.formats.header import CtHeader


def undersample(scan: Scan, factor: float, seed: int) -> Scan:
    """Evenly spaced views. `seed` picks the first."""
    header = CtHeader.parse(scan.header.text)
    sent, factor = header.sent, max(factor, 1)
    order = np.arange(len(sent)) if header.angles is None else np.argsort(header.radians(), kind="stable")
    keep = np.zeros(len(sent), bool)
    keep[order[np.arange(seed % int(factor), len(sent), factor).astype(int)]] = True

    def chunks() -> Iterator[Chunk]:
        view = 0
        for chunk in scan.chunks():
            data = chunk.arrays["data"]
            if chunk.kind == "sinograms":
                kept = data.reshape(-1, len(sent), header.columns)[:, keep]
                yield Chunk(chunk.kind, {**chunk.arrays, "data": kept}, len(kept) * int(keep.sum()))
            elif chunk.kind == "projections":
                view = int(chunk.arrays["view"].item()) if "view" in chunk.arrays else view
                frames = data.reshape(-1, header.rows, header.columns)
                kept = frames[keep[view : view + len(frames)]]
                if len(kept):
                    yield Chunk(chunk.kind, {"data": kept, "view": np.array([keep[:view].sum()])}, len(kept))
                view += len(frames)
            else:
                yield chunk

    return Scan(header.model_copy(update={"sent_views": sent[keep].tolist()}).as_header(), chunks)
