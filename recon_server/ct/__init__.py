"""Computed tomography: parallel and flat-detector fan beam, a slice for each detector row."""
