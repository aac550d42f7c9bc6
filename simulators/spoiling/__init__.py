"""Scans that are misdescribed or spoiled on purpose, for `benchmarks/spoiled.py` and `--spoil`."""
