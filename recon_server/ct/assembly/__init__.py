"""Chunks become work units: what belongs together, and when it is complete."""
