"""Tracing, batching, compilation and devices. Nothing here knows of equilibria."""
