"""The pipeline behind every door: sessions, their workers and their outputs."""
