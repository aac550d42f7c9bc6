"""Calibration, the forward model and the choice of prior."""
