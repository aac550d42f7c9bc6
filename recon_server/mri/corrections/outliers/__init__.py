"""Faults of the hardware: broken channels, lost lines and spikes."""
