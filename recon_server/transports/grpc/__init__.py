"""gRPC, server and client side."""
