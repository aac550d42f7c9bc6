"""rtk_peer.py VIEWS.npy SOURCE: replaces a full turn's views by RTK's FDK of them, and prints its seconds.

It runs in a Python that has itk-rtk. Voxels are 1 mm, the magnification is 2, and RTK's axis is its y.
"""

import sys
import time

import itk
import numpy as np
from itk import RTK

path, source = sys.argv[1], float(sys.argv[2])
views = np.load(path)
count, size, _ = views.shape
corner, Image = -(size - 1) / 2, itk.Image[itk.F, 3]

projections = itk.image_from_array(views)
projections.SetSpacing([2.0, 2.0, 1.0])
projections.SetOrigin([2 * corner, 2 * corner, 0.0])
geometry = RTK.ThreeDCircularProjectionGeometry.New()
for view in range(count):
    geometry.AddProjection(source, 2 * source, view * 360 / count)
empty = RTK.ConstantImageSource[Image].New()
empty.SetOrigin([corner] * 3)
empty.SetSpacing([1.0] * 3)
empty.SetSize([size] * 3)

fdk = RTK.FDKConeBeamReconstructionFilter[Image].New()
fdk.SetInput(0, empty.GetOutput())
fdk.SetInput(1, projections)
fdk.SetGeometry(geometry)
started = time.perf_counter()
fdk.Update()
print(time.perf_counter() - started)
np.save(path, itk.array_from_image(fdk.GetOutput()).swapaxes(0, 1))
