"""The circular cone beam: its geometry, FDK, a projector pair, and slabs as work units."""
