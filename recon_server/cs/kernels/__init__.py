"""Compiled inner loops. Each has a plain NumPy twin in the class that calls it, and a test compares them."""
