"""K-space stored as a plain array."""
