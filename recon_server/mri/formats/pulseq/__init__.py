"""Pulseq sequences, which say what the readouts of a raw file are."""
