"""MRI's row in the table of modalities."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.hdf5 import is_hdf5, open_hdf5
from recon_server.core.modality import Assembler, Context, Match, Modality
from recon_server.core.records import RecordStore
from recon_server.core.scan import Chunk, Header, Scan
from recon_server.mrd.dataset import raw_data_groups, read_dataset
from recon_server.mrd.layout import ACQUISITION_HEADER, COUNTERS, Flag, readouts_chunk, split_readouts
from recon_server.mri.assembler import MriAssembler
from recon_server.mri.header import MrdHeader
from recon_server.mri.settings import MriSettings

_NOT_AN_IMAGE_LINE = Flag.NOISE | Flag.NOT_IMAGING


class Mri(Modality[MriSettings]):
    name = "mri"
    settings = MriSettings

    def recognise(self, path: Path, values: Mapping[str, Any]) -> Match:
        if not is_hdf5(path):
            return Match.NO
        with open_hdf5(path) as file:
            return Match.CERTAIN if raw_data_groups(file) else Match.NO

    def read(self, path: Path, settings: MriSettings) -> Scan:
        if not is_hdf5(path):
            raise InputError("this is not an ISMRMRD file")
        return read_dataset(path)

    def assembler(self, header: Header, settings: MriSettings, context: Context) -> Assembler:
        return MriAssembler(MrdHeader(header.text), settings, context)

    def describe(self, scan: Scan) -> dict[str, str]:
        header = MrdHeader(scan.header.text)
        encoding = header.encodings[0]
        kinds: Counter[str] = Counter()
        values: dict[str, set[int]] = defaultdict(set)
        lines: set[tuple[int, ...]] = set()
        for chunk in scan.chunks():
            heads, _, _ = split_readouts(chunk)
            noise, other = heads["flags"] & Flag.NOISE > 0, heads["flags"] & _NOT_AN_IMAGE_LINE > 0
            reference = ~other & (heads["flags"] & Flag.CALIBRATION > 0)
            imaging = heads[~other & ~reference]
            kinds.update(imaging=len(imaging), calibration=int(reference.sum()), noise=int(noise.sum()))
            kinds.update(other=int((other & ~noise).sum()))
            for name in ("active_channels", "number_of_samples"):
                values[name].update(imaging[name].tolist())
            for name in COUNTERS:
                values[name].update(imaging["idx"][name].tolist())
            lines.update(
                imaging["idx"][["kspace_encode_step_1", "kspace_encode_step_2", *COUNTERS[1:]]].tolist()
            )
        images = len({line[2:] for line in lines})
        full = encoding.encoded.matrix[1] * encoding.encoded.matrix[2] * images
        return {
            "trajectory": encoding.trajectory,
            **{
                name: "{} x {} x {}, FOV {:g} x {:g} x {:g} mm".format(*space.matrix, *space.fov_mm)
                for name, space in (("encoded", encoding.encoded), ("recon", encoding.recon))
            },
            "readouts": ", ".join(f"{count} {kind}" for kind, count in kinds.items() if count) or "none",
            "coils": ", ".join(map(str, sorted(values["active_channels"]))),
            "samples": ", ".join(map(str, sorted(values["number_of_samples"]))),
            **{f"{name}s": str(len(values[name])) for name in COUNTERS},
            "acceleration": f"{full / len(lines):.2f}" if lines else "-",
            "calibration": encoding.calibration_mode or "not stated",
            "earlier noise scan": "none" if header.noise_dependency is None else "declared",
        }

    def undersample(self, scan: Scan, factor: float, seed: int) -> Scan:
        """Variable-density lines with a full centre, drawn anew for each frame."""
        encoding = MrdHeader(scan.header.text).encodings[0]
        rows, steps = encoding.encoded.matrix[1], encoding.limits.get("kspace_encoding_step_1")
        count = max(steps.maximum + 1 if steps else rows, 1)
        distance = np.abs(np.arange(count) - ((steps and steps.center) or rows // 2) + 0.25) / count
        kept_count = max(round(count / factor), 1)
        central = np.argsort(distance)[: min(24, kept_count * 3 // 8)]

        def kept(phase: int, repetition: int) -> set[int]:
            density = (1.05 - distance / distance.max()) ** 3
            priority = np.random.default_rng([seed, phase, repetition]).exponential(size=count) / density
            priority[central] = -1
            return set(np.argsort(priority)[:kept_count].tolist())

        def chunks() -> Iterator[Chunk]:
            for chunk in scan.chunks():
                heads, data, trajectory = split_readouts(chunk)
                places = heads["idx"][["kspace_encode_step_1", "phase", "repetition"]].tolist()
                patterns = {frame: kept(*frame) for frame in {place[1:] for place in places}}
                keep = np.array([place[0] in patterns[place[1:]] for place in places], bool)
                keep |= heads["flags"] & (_NOT_AN_IMAGE_LINE | Flag.CALIBRATION) > 0
                if keep.any():
                    yield readouts_chunk(
                        heads[keep], data[keep], None if trajectory is None else trajectory[keep]
                    )

        return Scan(scan.header, chunks)

    def warm_up(self) -> None:
        size = 32
        matrix = f"<matrixSize><x>{size}</x><y>{size}</y></matrixSize>"
        header = Header("mri", f"<h><encoding><encodedSpace>{matrix}</encodedSpace></encoding></h>")
        heads = np.zeros(13, ACQUISITION_HEADER)
        heads["idx"]["kspace_encode_step_1"] = [2, *range(10, 22)]
        data = np.random.default_rng(0).standard_normal((len(heads), 2, size))
        context = Context(lambda text: None, lambda text: None, RecordStore())
        assembler = self.assembler(header, MriSettings.parse({"iterations": 2}), context)
        for unit in [*assembler.add(readouts_chunk(heads, data)), *assembler.finish(False)]:
            unit.reconstruct(lambda: False)
