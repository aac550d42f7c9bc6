"""Microwave imaging: raster scans, in the near field or focused at a depth."""
