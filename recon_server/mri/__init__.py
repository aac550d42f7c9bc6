"""MRI: file readers, k-space assembly, coil calibration and reconstruction."""
