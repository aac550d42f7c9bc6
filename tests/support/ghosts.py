import numpy as np
from scipy import ndimage


def ghost_level(image, folds=2, like=None):
    """The mean over the object's copies, outside the object widened by 3 pixels, over the object's mean."""
    like = image if like is None else like
    inside = ndimage.binary_fill_holes(like > 0.25 * np.percentile(like, 99))
    copies = np.any([np.roll(inside, len(image) * n // folds, 0) for n in range(1, folds)], axis=0)
    return image[copies & ~ndimage.binary_dilation(inside, iterations=3)].mean() / image[inside].mean()
