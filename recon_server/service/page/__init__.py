"""What an operator sees: the status page and the metrics."""
