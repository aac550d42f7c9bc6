"""Where work units run: a pool of threads, or a cluster."""
