"""What `inspect` says of an MRI scan."""

from collections import Counter, defaultdict

from recon_server.core.scan import Scan
from recon_server.mrd.header import MrdHeader
from recon_server.mrd.layout import COUNTERS, READOUTS, Flag, is_reference_only, split_readouts


def describe(scan: Scan) -> dict[str, str]:
    header = MrdHeader(scan.header.text)
    encoding = header.encodings[0]
    kinds: Counter[str] = Counter()
    values: dict[str, set[int]] = defaultdict(set)
    lines: set[tuple[int, ...]] = set()
    for chunk in (chunk for chunk in scan.chunks() if chunk.kind == READOUTS):
        heads, _, _ = split_readouts(chunk)
        noise, other = heads["flags"] & Flag.NOISE > 0, heads["flags"] & (Flag.NOISE | Flag.NOT_IMAGING) > 0
        reference = ~other & is_reference_only(heads["flags"])
        imaging = heads[~other & ~reference]
        kinds.update(imaging=len(imaging), calibration=int(reference.sum()), noise=int(noise.sum()))
        kinds.update(other=int((other & ~noise).sum()))
        for name in ("active_channels", "number_of_samples"):
            values[name].update(imaging[name].tolist())
        for name in COUNTERS:
            values[name].update(imaging["idx"][name].tolist())
        lines.update(imaging["idx"][["kspace_encode_step_1", "kspace_encode_step_2", *COUNTERS[1:]]].tolist())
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
