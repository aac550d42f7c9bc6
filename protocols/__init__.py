"""The contracts: the gRPC definition, and the named reconstruction protocols."""
