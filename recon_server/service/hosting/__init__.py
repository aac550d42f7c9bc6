"""The service as a server runs it: its settings, its log and its clients."""
