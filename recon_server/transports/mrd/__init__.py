"""MRD over TCP, server and client side."""
