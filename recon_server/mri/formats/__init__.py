"""A file or a header becomes a scan. One file a format."""
