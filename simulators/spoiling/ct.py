"""CT's designs and trials for the benchmark of spoiled scans; see `cases`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.simulators.spoiling import ct_session as session
from recon_server.simulators.spoiling.cases import Trial, error_against
from recon_server.simulators.spoiling.ct_session import Bench
from recon_server.simulators.spoiling.ct_traits import TRAITS

DESIGNS: list[dict[str, Any]] = [
    {"size": 96, "views": 120, "phantom": "foam"},
    {"size": 160, "views": 180, "photons": 4e4, "phantom": "foam"},
    {"size": 128, "views": 40, "photons": 4e4},
    {"size": 96, "views": 200, "arc": 360, "phantom": "foam"},
    {"size": 96, "views": 220, "arc": 360, "source": 4.0, "phantom": "foam"},
    {"size": 96, "views": 140, "arc": 215, "source": 4.0, "phantom": "foam"},
    {"size": 64, "views": 72, "rows": 32, "phantom": "foam"},
    {"size": 96, "views": 120, "photons": 1e3, "phantom": "foam"},
]
REAL_SCANS = {
    "ct/tooth.h5": {},
    "ct/htc2022_ta_full.mat": {},
    "ct/sinogram_360_neutron_image.tif": {"angle_range": [0, 360]},
}
TRUE_WARNINGS = ("there are no flats",)


def trial(design: dict[str, Any], traits: Sequence[str], seed: int, folder: Path) -> Trial | None:
    chosen = [trait for name, trait in TRAITS.items() if name in traits]
    if len(chosen) > 1 and frozenset.intersection(*(trait.groups for trait in chosen)):
        return None
    photons, chance = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    bench = Bench.of(design, seed)

    def spoil(stage: str, *parts: Any) -> bool:
        return all(trait.act(*parts, chance) is not False for trait in chosen if trait.stage == stage)

    if not spoil("bench", bench):
        return None
    seen, flat = session.exposure(bench, photons)
    if not spoil("exposure", seen):
        return None
    record = session.recorded(bench, seen, flat, photons)
    if not (spoil("frames", record) and spoil("file", record, bench)):
        return None
    if bench.columns != bench.size:
        record.keys["size"] = bench.size
    source = record.write(record, folder)
    allowance = float(np.prod([trait.allowance for trait in chosen]))
    return Trial(source, error_against(bench.truth() / session.PIXEL_MM), record.keys, allowance)
