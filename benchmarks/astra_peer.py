"""ASTRA's non-negative SIRT on the CPU, run as a script by any Python that has astra-toolbox.

    python astra_peer.py IN.npz OUT.npz

IN holds `sinogram`, `radians`, `offset` (of the axis from the detector's middle) and the `iterations` after
which an image is wanted. OUT holds those `images`, and the `seconds` that each took from the start.
"""

import sys
import time

import astra
import numpy as np

given = np.load(sys.argv[1])
columns = given["sinogram"].shape[1]
volume = astra.create_vol_geom(columns, columns)
rays = astra.create_proj_geom("parallel", 1.0, columns, given["radians"])
rays = astra.geom_postalignment(rays, -float(given["offset"]))
image = astra.data2d.create("-vol", volume, 0)
algorithm = astra.algorithm.create(
    astra.astra_dict("SIRT")
    | {
        "ProjectorId": astra.create_projector("linear", rays, volume),
        "ProjectionDataId": astra.data2d.create("-sino", rays, given["sinogram"]),
        "ReconstructionDataId": image,
        "option": {"MinConstraint": 0},
    }
)
images, seconds, started = [], [], time.process_time()
for more in np.diff(given["iterations"], prepend=0):
    astra.algorithm.run(algorithm, int(more))
    images.append(astra.data2d.get(image))
    seconds.append(time.process_time() - started)
np.savez(sys.argv[2], images=images, seconds=seconds)
